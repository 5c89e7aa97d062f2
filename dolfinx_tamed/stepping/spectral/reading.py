"""The meter's readings in C. By NumPy they would cost more than the steps of a short run."""

from collections.abc import Callable, Sequence
from functools import partial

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
        self._step, self._tau = step, tau
        self._nodes = np.r_[nodes, 0, 0]  # the last two are for the extremes of u
        self._fields = step.nodal_fields.take(self._nodes, axis=1)
        self._has_fields = any(tree.has(*FIELDS) for tree in trees)
        self._rows, self._moved = aligned_zeros(8, len(self._nodes)), np.empty(len(self._nodes))
        formulas = {tree: formula_for(tree, self._fields) for tree in trees if not tree.is_Number}

        def job(tree: Tree, u: Array, out: Array) -> Callable[[float], object]:
            if tree in formulas:
                return formulas[tree].bind({s.u: u}, out)
            out[:] = float(tree)
            return float  # nothing is left to do

        u, *rows, last = self._rows
        self._jobs = [job(tree, u, row) for tree, row in zip(trees, rows, strict=True)]
        self._after_the_move = job(trees[0], self._moved, last)
        rests = step.taming.kind == "slope" and step.noise is None
        arrays = pointer(step.matrices.weights[nodes]), pointer(self._rows)
        self._sum = partial(
            spectral_kernels().tamed_reading, len(u), len(nodes), tau, rests, *arrays
        )

    def __call__(self, states: Array, t: float) -> Array:
        """A row for each state: the three shares' numerators and denominators, and max τ|f′|."""
        sums, nodes, u = np.empty((len(states), 7)), self._nodes, self._rows[0]
        for z, row in zip(states, sums, strict=True):
            free = z[: self._step.nodes.free]
            nodes[-2], nodes[-1] = free.argmin(), free.argmax()
            if self._has_fields:
                self._fields[:, -2:] = self._step.nodal_fields[:, nodes[-2:]]
            z.take(nodes, out=u, mode="clip")
            for job in self._jobs:
                job(t)
            np.add(u, self._tau * self._rows[2], self._moved)
            self._after_the_move(t)
            self._sum(pointer(row))
        return sums
