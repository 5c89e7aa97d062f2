"""The L² projection of initial data, which is Z₀ under assembly = "quadrature"."""

import functools
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.baseline import baseline
from dolfinx_tamed.discretisation.field import DiscreteField, not_finite
from dolfinx_tamed.discretisation.integral import blocks_for
from dolfinx_tamed.errors import shorten
from dolfinx_tamed.expressions.printing import at_points, evaluate
from dolfinx_tamed.linalg.solver import LinearSolver
from dolfinx_tamed.model.initial import Initial
from dolfinx_tamed.model.inputs.stored import Stored
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.quadrature import Quadrature


class Projection:
    def __init__(self, field: DiscreteField, rule: Quadrature, initial: Initial) -> None:
        self._field, self._rule, self._initial = field, rule, initial
        self._blocks = blocks_for(rule, initial.tree)
        self._weights = functools.lru_cache(1)(self._interpolation)
        if initial.draws:
            self._prolongation = field.problem.prolongation(field.problem.root)

    def __call__(self, draws: dict[str, Array]) -> Array:
        """`draws` are normals at the user's own nodes, with their ghosts."""
        field, rule, free = self._field, self._rule, self._field.nodes.free
        state, ends = np.zeros(field.nodes.count), []
        if isinstance(self._initial.value, Stored) and self._initial.function is not None:
            # A file's field is known at the nodes alone. Left as it is, a run goes on exactly.
            state[:] = field.nodes.from_function(self._initial.function)
            with together(field.comm):
                state[free:] = field.boundary_values(0)
            return state
        values = functools.lru_cache(1)(lambda block: self._values(block, draws))

        def less(level: float) -> Iterator[tuple[slice, Array]]:
            for block, cells in enumerate(self._blocks):
                if len(r := values(block)):
                    ends.extend([r.min(), r.max()])
                yield cells, r - level

        with together(field.comm):
            load = rule.own_load(less(0.0))
            state[free:] = field.boundary_values(0)
        if level := baseline(field.comm, np.r_[ends, state[free:]]):
            with together(field.comm):
                load = rule.own_load(less(level))
        lifted = np.r_[np.zeros(free), state[free:] - level]
        load = field.nodes.sum_ghosts(load) - field.mass @ field.matrices.extend(lifted)
        solver = LinearSolver(
            field.matrices.layout, field.mass, True, rtol=1e-13, accelerate=field.scheme.accelerate
        )
        solver.solve(load[:free], state[:free])
        solver.close()
        state[:free] += level
        return state

    def _values(self, block: int, draws: dict[str, Array]) -> Array:
        initial, problem, cells = self._initial, self._field.problem, self._blocks[block]
        x = self._rule.x(cells)
        if draws:
            # The formula's values are interpolated, not the normals, whose law that would narrow.
            # x is the point's own, so that the smooth part converges.
            w = self._weights(block)
            at_nodes = {name: normals[w.col] for name, normals in draws.items()}
            terms = evaluate(initial.tree, **at_points(x[:, w.row]), **at_nodes)
            values = np.bincount(w.row, w.data * terms, x.shape[1])
        elif initial.function is not None and problem.root is problem:
            values = self._rule.sample(initial.function, cells)
        else:
            values = evaluate(initial.tree, **at_points(x))
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            raise not_finite(f"{initial.key} = {shorten(initial.value)}", x[:, bad[0]], problem)
        return values

    def _interpolation(self, block: int) -> sp.coo_array:
        """From the user's nodes to a block's points."""
        return sp.coo_array(self._rule.interpolation(self._blocks[block]) @ self._prolongation)
