"""The meter's readings in C. By NumPy they would cost more than the steps of a short run."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import FIELDS
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.native.compiler import aligned_zeros, pointer
from dolfinx_tamed.native.spectral import spectral_kernels
from dolfinx_tamed.stepping.discretisation import Discretisation
from dolfinx_tamed.stepping.spectral.box import Array
from dolfinx_tamed.stepping.spectral.formulas import formula_for


class CompiledReading:
    """What `ReactionMeter` sums over some nodes, for a state on one rank.

    Args:
        trees: full, tamed, slope, size, g and tamed g, as in `tamed_reading`.
    """

    def __init__(
        self, step: Discretisation, nodes: NDArray[np.int64], tau: float, trees: Sequence[Tree]
    ) -> None:
        self._step, self._tau, self._counted = step, tau, len(nodes)
        self._nodes = np.r_[nodes, 0, 0]  # the last two are for the extremes of u
        self._fields = step.nodal_fields.take(self._nodes, axis=1)
        self._has_fields = any(tree.has(*FIELDS) for tree in trees)
        self._rows, self._moved = aligned_zeros(8, len(self._nodes)), np.empty(len(self._nodes))
        formulas = {tree: formula_for(tree, self._fields) for tree in trees if not tree.is_Number}
        self._jobs = []
        for tree, row in zip([*trees, trees[0]], self._rows[1:], strict=True):
            if tree.is_Number:
                row[:] = float(tree)
            self._jobs.append((formulas.get(tree), row))
        self._sum = spectral_kernels().tamed_reading
        self._arrays = pointer(step.matrices.weights[nodes]), pointer(self._rows)

    def __call__(self, states: Array, t: float) -> Array:
        """A row for each state: the three shares' numerators and denominators, and max τ|f′|."""
        sums, nodes, u = np.empty((len(states), 7)), self._nodes, self._rows[0]
        for z, row in zip(states, sums, strict=True):
            free = z[: self._step.nodes.free]
            nodes[-2:] = free.argmin(), free.argmax()
            if self._has_fields:
                self._fields[:, -2:] = self._step.nodal_fields[:, nodes[-2:]]
            z.take(nodes, out=u, mode="wrap")
            for k, (formula, out) in enumerate(self._jobs):
                if k == 6:
                    np.add(u, np.multiply(self._tau, self._rows[2], self._moved), self._moved)
                if formula:
                    formula(t, {s.u: self._moved if k == 6 else u}, out)
            self._sum(len(nodes), self._counted, self._tau, *self._arrays, pointer(row))
        return sums
