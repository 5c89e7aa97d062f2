"""The further weak terms of a block, compiled by FFCx and assembled by DOLFINx."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.backends.forms.block import Block, Piece
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.space.forms import compile_form


class WeakTerms:
    """Each is multiplied by `span`, which is θτ.

    Attributes:
        changes: Whether a matrix follows the state or the time.
    """

    def __init__(self, discr: Discretisation, block: Block, span: float) -> None:
        self._discr, self._block, self.changes = discr, block, False
        self._z = {name: fem.Function(discr.problem.V) for name in discr.problem.fields}
        self._t = fem.Constant(discr.problem.mesh, 0.0)
        self._matrices, self._loads = list[Any](), list[Any]()
        names = [field.problem.name for field in block.fields]
        hidden = iter(range(len(names), len(block.owners)))
        for field, term in [(k, own) for k in block.fields for own in k.terms]:
            unknowns = [*map(names.index, (field.problem.name, *term.partners))]
            unknowns += [next(hidden) for _ in range(term.hidden)]
            for place, form in term.blocks(field.nodes.space, self._z, self._t).items():
                entry = field, *(unknowns[k] for k in place), span * term.factor
                (self._matrices if place[1:] else self._loads).append(
                    (*entry, compile_form(form, discr.comm))
                )
                data = {*map(id, form.coefficients()), *map(id, form.constants())}
                self.changes |= bool(place[1:] and data & {*map(id, [self._t, *self._z.values()])})

    def move_to(self, t: float, arrays: Mapping[Tree, Array]) -> None:
        """Give the forms this time, and the state in these arrays."""
        self._t.value = t
        for symbol, function in zip(self._discr.states, self._z.values(), strict=True):
            self._discr.nodes.to_function(arrays[symbol], function)

    def pieces(self) -> list[Piece]:
        return [
            (field, i, j, sp.csr_array(factor * field.matrices.assemble(form)))
            for field, i, j, factor, form in self._matrices
        ]

    def load(self) -> Array:
        """At the free nodes of the block."""
        total, values = np.zeros(self._block.layout.free), np.empty(self._discr.nodes.count)
        for field, i, factor, form in self._loads:
            values[field.own] = factor * field.nodes.sum_ghosts(fem.assemble_vector(form).array)
            piece = self._block.slices[i]
            total[piece] += values[self._block.owners[i].own][: piece.stop - piece.start]
        return total
