"""The meter's formulas in C. By NumPy they would cost more than the steps of a short run."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.formula import formula_for
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import FIELDS
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.native.compiler import aligned_zeros, pointer


class CompiledRows:
    """The rows that `TamingLoss` sums, at some nodes and then at the two extremes of u."""

    def __init__(
        self, discr: Discretisation, nodes: NDArray[np.int64], tau: float, trees: Sequence[Tree]
    ) -> None:
        self._discr, self._tau, self._nodes = discr, tau, np.r_[nodes, 0, 0]
        self._fields = discr.nodal_fields.take(self._nodes, axis=1)
        self._has_fields = any(tree.has(*FIELDS) for tree in trees)
        self._rows = aligned_zeros(len(trees) + 2, len(self._nodes))
        self._moved, self._pointer = np.empty(len(self._nodes)), pointer(self._rows)
        formulas = {tree: formula_for(tree, self._fields) for tree in trees if not tree.is_Number}

        def job(tree: Tree, u: Array, out: Array) -> Callable[[float], object]:
            if tree in formulas:
                return formulas[tree].bind({s.u: u}, out)
            number = float(tree)
            return lambda t: out.fill(number)

        u, *rows, last = self._rows
        self._jobs = [job(tree, u, row) for tree, row in zip(trees, rows, strict=True)]
        self._after_the_move = job(trees[0], self._moved, last)

    def __call__(self, z: Array, t: float) -> Any:
        """A pointer to those of one state, on one rank."""
        nodes, u, free = self._nodes, self._rows[0], z[: self._discr.nodes.free]
        nodes[-2], nodes[-1] = free.argmin(), free.argmax()
        if self._has_fields:
            self._fields[:, -2:] = self._discr.nodal_fields[:, nodes[-2:]]
        z.take(nodes, out=u, mode="clip")
        for job in self._jobs:
            job(t)
        np.add(u, self._tau * self._rows[2], self._moved)
        self._after_the_move(t)
        return self._pointer
