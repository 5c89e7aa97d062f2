"""Z₀: the initial data, interpolated or projected, with the boundary's values on the boundary."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.field import DiscreteField, not_finite
from dolfinx_tamed.discretisation.in_range import inside
from dolfinx_tamed.discretisation.projection import Projection
from dolfinx_tamed.errors import shorten, warn
from dolfinx_tamed.expressions.printing import at_points, evaluate
from dolfinx_tamed.model.initial import Initial
from dolfinx_tamed.noise.streams import Brownian, Normals
from dolfinx_tamed.parallel import together


class Start:
    """The first state of each sample."""

    def __init__(self, discr: Discretisation, initial: Initial | None = None) -> None:
        self._discr, initial, self._fields = discr, initial or discr.problem.start, []
        for field, own in zip(discr.fields, initial.parts, strict=True):
            with field.problem.naming():
                self._fields.append(_FieldStart(field, own))

    def __call__(self, brownian: Brownian, sample: int) -> NDArray[np.float64]:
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
        self._projection = field.quadrature and Projection(field, field.quadrature, initial)
        self._first = None if initial.draws else self._discretise({})
        self._calls = 0
        if initial.draws:
            self._normals = Normals(field.problem.root.nodes.labels)

    def __call__(self, brownian: Brownian, sample: int) -> NDArray[np.float64]:
        initial, self._calls = self._initial, self._calls + 1
        if self._first is None:
            nodes, stream = self._field.problem.root.nodes, brownian.for_initial_data
            return self._discretise(
                {
                    symbol.name: nodes.with_ghosts(self._normals.draw(stream, sample, k)).copy()
                    for k, symbol in enumerate(initial.draws)
                }
            )
        if self._calls == 1 or not initial.draws_by_itself:
            return self._first
        if self._calls == 2:
            warn(
                f"{initial.key} draws random numbers of its own. Each sample gets a new draw, but "
                "seed does not fix it, ranks may repeat it, and the levels or passes of a study do "
                'not share it. Write it as text, such as "0.1*randn()" or "2*rand() - 1".'
            )
        return self._discretise({})

    @cached_property
    def _weights(self) -> sp.coo_array:
        """The interpolation from the user's nodes to this problem's."""
        problem = self._field.problem
        return sp.coo_array(problem.prolongation(problem.root)[: problem.nodes.count])

    def _discretise(self, draws: dict[str, NDArray[np.float64]]) -> NDArray[np.float64]:
        if self._projection:
            return self._projection(draws)
        field, initial = self._field, self._initial
        problem, nodes = field.problem, field.nodes
        x, function = nodes.x, initial.function
        values = None if function is None else problem.nodal_values(function, initial.key)
        state = np.zeros(nodes.count)
        with together(field.comm):
            if draws:
                # The formula's values are interpolated, not the normals, whose law that would
                # narrow. x is the point's own, so that the smooth part converges.
                w = self._weights
                at_nodes = {name: normals[w.col] for name, normals in draws.items()}
                terms = evaluate(initial.tree, **at_points(x[:, w.row]), **at_nodes)
                values = np.bincount(w.row, w.data * terms, x.shape[1])
            elif values is None:
                values = evaluate(initial.tree, **at_points(x))
            values = values[: nodes.free]
            if (bad := np.flatnonzero(~np.isfinite(values))).size:
                raise not_finite(f"{initial.key} = {shorten(initial.value)}", x[:, bad[0]], problem)
            state[nodes.free :] = field.boundary_values(0)
        state[: nodes.free] = inside(field, values, f"{initial.key} = {shorten(initial.value)}")
        return state
