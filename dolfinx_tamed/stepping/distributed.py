"""One path on a partitioned mesh."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.errors import NumericalError
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.model.schemes.stages import Solve, Stage
from dolfinx_tamed.noise.streams import Brownian, Normals
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.tolerance import norms
from dolfinx_tamed.stepping.discretisation import Discretisation
from dolfinx_tamed.stepping.formula import Array, Formula
from dolfinx_tamed.stepping.integral import Integral
from dolfinx_tamed.stepping.interface import Batch, Probe
from dolfinx_tamed.stepping.probes import Probes
from dolfinx_tamed.stepping.system import System


class DistributedStepper:
    """Runs the stages on arrays, and solves by PETSc with each matrix set up once."""

    name = "distributed"
    width = 1

    def __init__(self, discretisation: Discretisation, probes: Sequence[Probe] = ()) -> None:
        self.discretisation = step = discretisation
        self._probes = Probes(step, probes)
        systems = dict.fromkeys((stage.theta, stage.implicit) for stage in step.solves)
        self._systems = {key: System(step, *key) for key in systems}
        self.solvers = [system.solver for system in self._systems.values()]
        self._formulas: list[Formula | Integral] = []
        for stage in step.stages:
            if step.quadrature and isinstance(stage, Solve):
                self._formulas.append(Integral(step.quadrature, stage.formula, step.nodal_fields))
                continue
            with together(step.comm):
                self._formulas.append(Formula(stage.formula, step.nodal_fields))
        values = [tree for tree in step.problem.conditions.parts.values() if tree is not None]
        in_python = any(formula.in_python for formula in self._formulas)
        self._calls_python = in_python or any(map(s.uses_python, values))
        self._arrays = {stage.target: np.empty(step.nodes.count) for stage in step.stages[:-1]}
        self._before, self._scratch = np.empty((2, step.nodes.count))
        self._normals = Normals(step.noise.indices) if step.noise else None
        self._drawn: tuple[object, NDArray[np.float64]] = (None, np.empty(0))

    def advance(
        self, batch: Batch, brownian: Brownian, last: int, marks: Sequence[int] = ()
    ) -> NDArray[np.float64]:
        records = np.full((self._probes.count, 1, len(marks)), np.nan)
        z, sample, mark = batch.state[0], int(batch.samples[0]), 0
        while not batch.failed[0]:
            if mark < len(marks) and marks[mark] == batch.step:
                records[:, 0, mark] = self._probes(batch.step * self.discretisation.dt, z)
                mark += 1
            if batch.step == last:
                break
            self.step(batch, self.increment(brownian, sample, batch.step))
        batch.step = last
        return records

    def increment(self, brownian: Brownian, sample: int, step: int) -> NDArray[np.float64]:
        """ΔW/√τ at the nodes, in an array that the caller may overwrite."""
        noise = self.discretisation.noise
        if noise is None or self._normals is None:
            return np.zeros(self.discretisation.nodes.count)
        if noise.steps_at_once == 1:
            return noise.fields(self._normals.draw(brownian, sample, step)[None])[0]
        row = step % noise.steps_at_once
        if self._drawn[0] != (key := (brownian, sample, step - row)):
            steps = range(step - row, step - row + noise.steps_at_once)
            normals = np.array([self._normals.draw(brownian, sample, n) for n in steps])
            self._drawn = key, noise.fields(normals)
        return self._drawn[1][row].copy()

    def step(self, batch: Batch, w: NDArray[np.float64]) -> None:
        """One step with the increment √τ w. Overwrites w."""
        step, z = self.discretisation, batch.state[0]
        self._before[:] = z
        arrays, guesses = self._arrays | {s.u: z, s.dW: w}, iter(batch.guess[0])
        number, batch.step = batch.step, batch.step + 1
        for stage, formula in zip(step.stages, self._formulas, strict=True):
            target = arrays[stage.target]
            if not isinstance(stage, Solve):
                self._evaluate(stage, formula, number, arrays, target, target)
                continue
            r: Any = w if stage is step.stages[-1] else self._scratch
            if target is not z:
                target[:] = z
            self._evaluate(stage, formula, number, arrays, r, target)
            if isinstance(formula, Integral):  # z may have its new boundary values by now
                r = partial(formula, number * step.dt, arrays | {s.u: self._before})
            try:
                with np.errstate(all="ignore"):
                    self._systems[stage.theta, stage.implicit].solve(r, target, next(guesses))
            except NumericalError as error:
                error.args = (f"At step {batch.step} (t = {batch.step * step.dt:g}): {error}",)
                raise
        if not norms(step.comm, z)[0] < step.taming.overflow:
            batch.failed[0] = batch.step
            if step.wants_cause(sample := int(batch.samples[0])):
                step.note_failure(sample, self._arrays | {s.u: self._before}, batch.step)

    def close(self) -> None:
        for solver in self.solvers:
            solver.close()
        if self.discretisation.noise:
            self.discretisation.noise.close()

    def _evaluate(
        self,
        stage: Stage,
        formula: Formula | Integral,
        number: int,
        inputs: Any,
        out: Array,
        target: Array,
    ) -> None:
        """All that may call the user's code: a formula at the nodes, and a boundary."""
        step = self.discretisation
        with together(step.comm) if self._calls_python else nullcontext():
            if isinstance(formula, Formula):
                formula(number * step.dt, inputs, out)
            if step.sets_boundary(stage):
                target[step.nodes.free :] = step.boundary_of(stage, number, 1)[0]
