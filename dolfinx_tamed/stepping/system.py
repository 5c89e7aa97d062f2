"""A stage's solve on a partitioned mesh."""

from collections.abc import Callable, Sequence

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.model.schemes.stages import Solve
from dolfinx_tamed.space.solver import LinearSolver
from dolfinx_tamed.space.tolerance import norms
from dolfinx_tamed.stepping.baseline import baseline
from dolfinx_tamed.stepping.flux_shift import FluxShift, needs_shift
from dolfinx_tamed.stepping.linear_part import LinearPart
from dolfinx_tamed.stepping.newton import NewtonSolver


class StageSolver:
    """The solves with one matrix M + θτκK."""

    def __init__(self, step: LinearPart, stages: Sequence[Solve]) -> None:
        theta, implicit = stages[0].theta, stages[0].implicit
        self._step, nodes, matrix = step, step.nodes, step.system(theta)
        self.solver: LinearSolver | NewtonSolver
        self._span, sums = theta * step.dt, step.row_sums(theta)
        if implicit is None:
            self.solver = LinearSolver(
                step.matrices.layout, matrix, True, step.petsc_options, row_sums=sums
            )
        else:
            self.solver = NewtonSolver(step, matrix, implicit, sums)
        self._shifts = {k: FluxShift(step, k) for k in stages if needs_shift(step, k)}
        self._new, self._move = np.empty((2, nodes.free))
        # The columns of the Dirichlet nodes, unless their values are all zero.
        self._coupling = None
        values = [v for v in step.field.conditions.parts.values() if v is not None]
        is_shifted = any(stage.shift is not None for stage in stages)
        if is_shifted or not all(
            k.boundary.xreplace({s.u: v}).is_zero for v in values for k in stages
        ):
            is_fixed = step.matrices.extend((np.arange(nodes.count) >= nodes.free).astype(float))
            self._coupling = matrix[: nodes.free].multiply(is_fixed).tocsr()
            self._coupling.eliminate_zeros()

    def solve(
        self, stage: Solve, r: Array | Callable[[float], Array], z: Array, guess: Array, number: int
    ) -> None:
        """Overwrite the free part of z, which holds the state after `number` steps. Overwrites r.

        Where r has no nodal values, it is a function that gives the load of r less a constant.
        """
        step, free = self._step, self._step.nodes.free
        level = 0.0 if step.is_grounded else baseline(step.comm, z)
        if level and not callable(r):
            r -= level
        b = r(level) if callable(r) else step.load(r)
        if fluxes := step.fluxes:
            inflow = fluxes.load((number + stage.time) * step.dt) - level * fluxes.leak
            if stage in self._shifts:
                inflow += self._shifts[stage](number * step.dt, z)
            b += self._span * inflow[:free]
        if self._coupling is not None:
            b -= self._coupling @ step.matrices.extend(z - level)
        if isinstance(self.solver, NewtonSolver):
            self.solver.solve(b, z, level, number * step.dt, guess)
            return
        old = z[:free] - level if level else z[:free]
        # Diffusion changes r by nearly the same amount at each step. Where r has no nodal values,
        # the last step's change is the guess.
        start = old if callable(r) else r[:free]
        new = np.add(start, guess[:free], out=self._new)
        move = np.subtract(new, old, out=self._move)
        (change,) = norms(step.comm, np.multiply(step.matrices.weights[:free], move, out=move))
        self.solver.solve(b, new, change)
        np.subtract(new, start, out=guess[:free])
        np.add(new, level, out=z[:free])
