"""Z₀: the initial data, interpolated or projected, with the boundary's values on the boundary."""

import functools
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.baseline import baseline
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.field import DiscreteField
from dolfinx_tamed.discretisation.in_range import inside
from dolfinx_tamed.discretisation.integral import blocks_for
from dolfinx_tamed.discretisation.places import finite
from dolfinx_tamed.errors import shorten, warn
from dolfinx_tamed.expressions.printing import at_points, evaluate
from dolfinx_tamed.linalg.solver import LinearSolver
from dolfinx_tamed.model.initial import Initial
from dolfinx_tamed.model.inputs.stored import Stored
from dolfinx_tamed.noise.streams import Brownian, Normals
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.quadrature import Quadrature


class Start:
    """The first state of each sample."""

    def __init__(self, discr: Discretisation, initial: Initial | None = None) -> None:
        self._discr, initial, self._fields = discr, initial or discr.problem.start, []
        for field, own in zip(discr.fields, initial.parts, strict=True):
            with field.problem.naming():
                self._fields.append(_FieldStart(field, own))

    def __call__(self, brownian: Brownian, sample: int) -> Array:
        state = np.empty((len(self._fields), self._discr.nodes.count))
        for k, (field, start) in enumerate(zip(self._discr.fields, self._fields, strict=True)):
            with field.problem.naming():
                state[k, field.own] = start(brownian.of_field(k), sample)
        return state.ravel()


class _FieldStart:
    """Random data are drawn at the user's own nodes, so that refined meshes share them."""

    def __init__(self, field: DiscreteField, initial: Initial) -> None:
        self._field, self._initial = field, initial
        field.problem.admit(initial.value, initial.tree, initial.key)
        self._label = f"{initial.key} = {shorten(initial.value)}"
        self._blocks = blocks_for(field.quadrature, initial.tree) if field.quadrature else []
        self._weights = dict[int | None, sp.coo_array]()  # those of the last block
        self._first = None if initial.draws else self._discretise({})
        self._calls = 0
        if initial.draws:
            self._normals = Normals(field.problem.root.nodes.labels)
            self._prolongation = field.problem.prolongation(field.problem.root)

    def __call__(self, brownian: Brownian, sample: int) -> Array:
        initial, self._calls = self._initial, self._calls + 1
        if self._first is None:
            nodes, stream = self._field.problem.root.nodes, brownian.for_initial_data
            draws = {
                symbol.name: nodes.with_ghosts(self._normals.draw(stream, sample, k)).copy()
                for k, symbol in enumerate(initial.draws)
            }
            return self._discretise(draws)
        if self._calls == 1 or not initial.draws_by_itself:
            return self._first
        if self._calls == 2:
            warn(
                f"{initial.key} draws random numbers of its own. Each sample gets a new draw, but "
                "seed does not fix it, ranks may repeat it, and the levels or passes of a study do "
                'not share it. Write it as text, such as "0.1*randn()" or "2*rand() - 1".'
            )
        return self._discretise({})

    def _discretise(self, draws: dict[str, Array]) -> Array:
        """`draws` are normals at the user's own nodes, with their ghosts."""
        field, initial, nodes = self._field, self._initial, self._field.nodes
        state, function = np.zeros(nodes.count), initial.function
        # A file's field is known at the nodes alone. Left as it is, a run goes on exactly.
        is_stored = isinstance(initial.value, Stored) and function is not None
        if field.quadrature and not is_stored:
            return self._projected(field.quadrature, draws)
        given = None if function is None else field.problem.nodal_values(function, initial.key)
        with together(field.comm):
            values = self._formula(nodes.x, None, draws) if given is None else given
            values = finite(values[: nodes.free], self._label, nodes.x, field.problem)
            state[nodes.free :] = field.boundary_values(0)
        state[: nodes.free] = inside(field, values, self._label)
        return state

    def _projected(self, rule: Quadrature, draws: dict[str, Array]) -> Array:
        """In L², which is Z₀ under assembly = "quadrature"."""
        field, function, free = self._field, self._initial.function, self._field.nodes.free
        state, ends = np.zeros(field.nodes.count), []

        @functools.lru_cache(1)
        def values(block: int) -> Array:
            x = rule.x(cells := self._blocks[block])
            is_own = function is not None and field.problem.root is field.problem
            r = rule.sample(function, cells) if is_own else self._formula(x, block, draws)
            return finite(r, self._label, x, field.problem)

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

    def _formula(self, x: Array, block: int | None, draws: dict[str, Array]) -> Array:
        """At the points x of a block of cells, or with None at the nodes."""
        if not draws:
            return evaluate(self._initial.tree, **at_points(x))
        # The formula's values are interpolated, not the normals, whose law that would narrow.
        # x is the point's own, so that the smooth part converges.
        if block not in self._weights:
            self._weights = {block: self._interpolation(block)}
        w = self._weights[block]
        at_nodes = {name: normals[w.col] for name, normals in draws.items()}
        terms = evaluate(self._initial.tree, **at_points(x[:, w.row]), **at_nodes)
        return np.bincount(w.row, w.data * terms, x.shape[1])

    def _interpolation(self, block: int | None) -> sp.coo_array:
        """From the user's nodes to those points."""
        if block is None or (rule := self._field.quadrature) is None:
            return sp.coo_array(self._prolongation[: self._field.nodes.count])
        return sp.coo_array(rule.interpolation(self._blocks[block]) @ self._prolongation)
