"""Z₀: the initial data, interpolated or projected, with the boundary's values on the boundary."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.errors import shorten
from dolfinx_tamed.model.initial import GIVEN, Initial
from dolfinx_tamed.model.printing import at_points, evaluate
from dolfinx_tamed.noise.streams import Brownian, Normals
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.solver import LinearSolver
from dolfinx_tamed.stepping.discretisation import Discretisation, not_finite


class Start:
    """The first state of each sample.

    Random data are drawn on the user's own mesh, so that refined meshes share them.
    """

    def __init__(self, step: Discretisation, initial: Initial | None = None) -> None:
        self._step, self._initial = step, initial or step.problem.start
        self._fixed = None if self._initial.draws else self._discretise({})
        if self._initial.draws:
            self._normals = Normals(step.problem.root.nodes.labels)

    def __call__(self, brownian: Brownian, sample: int) -> NDArray[np.float64]:
        if self._fixed is not None:
            return self._fixed
        problem, stream = self._step.problem, brownian.for_initial_data
        draws = {
            symbol.name: problem.prolong(problem.root, self._normals.draw(stream, sample, k))
            for k, symbol in enumerate(self._initial.draws)
        }
        return self._discretise(draws)

    def _discretise(self, fields: dict[str, NDArray[np.float64]]) -> NDArray[np.float64]:
        step, initial = self._step, self._initial
        problem, nodes, rule = step.problem, step.nodes, step.quadrature
        if initial.function is not None:
            fields[GIVEN.name] = problem.nodal_values(initial.function, initial.key)
        x = nodes.x if rule is None else rule.x()
        if rule is not None:
            fields = {name: rule.interpolate(values) for name, values in fields.items()}
            if initial.function is not None and problem.root is problem:
                fields[GIVEN.name] = rule.sample(initial.function)
        state = np.zeros(nodes.count)
        with together(step.comm):
            values = evaluate(initial.tree, **at_points(x), **fields)
            values = values[: nodes.free] if rule is None else values
            if (bad := np.flatnonzero(~np.isfinite(values))).size:
                raise not_finite(f"{initial.key} = {shorten(initial.value)}", x[:, bad[0]], problem)
            state[nodes.free :] = step.boundary_values(0, 0)[0]
        if rule is None:
            state[: nodes.free] = values
            return state
        load = rule.load(values) - step.mass @ step.matrices.extend(state)
        solver = LinearSolver(step.matrices, step.mass, free=True, rtol=1e-13)
        solver.solve(load[: nodes.free], state[: nodes.free])
        solver.close()
        return state
