"""One path on a partitioned mesh."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import NumericalError
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.model.schemes.stages import Integrate, Solve, Stage
from dolfinx_tamed.noise.streams import Brownian, Normals
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.tolerance import norms
from dolfinx_tamed.stepping.discretisation import Discretisation
from dolfinx_tamed.stepping.drivers import Driver, named
from dolfinx_tamed.stepping.formula import Formula, inputs_of
from dolfinx_tamed.stepping.in_range import check_boundary
from dolfinx_tamed.stepping.integral import Integral
from dolfinx_tamed.stepping.interface import Backend, Batch, Probe, Watched
from dolfinx_tamed.stepping.linear_part import LinearPart
from dolfinx_tamed.stepping.needs import Needs
from dolfinx_tamed.stepping.probes import Probes
from dolfinx_tamed.stepping.roots import NoRoot
from dolfinx_tamed.stepping.system import StageSolver


class DistributedStepper(Backend):
    """The engine: runs the stages on arrays, and solves by PETSc with each matrix set up once."""

    name, is_compiled, iterates = "distributed", False, True

    def _set_up(
        self, step: Discretisation, probes: Sequence[Probe], watched: Watched | None
    ) -> None:
        self._probes = Probes(step, probes)
        alike: dict[Any, list[Solve]] = {}
        for solve in step.solves:
            alike.setdefault((solve.field, solve.theta, solve.implicit), []).append(solve)
        solvers = {key: StageSolver(step.parts[key[0]], stages) for key, stages in alike.items()}
        self._solvers = {stage: solvers[key] for key, stages in alike.items() for stage in stages}
        self.solvers = [solver.solver for solver in solvers.values()]
        self._formulas: list[Formula | Integral] = []
        for stage in step.stages:
            part = step.parts[stage.field if isinstance(stage, Solve) else 0]
            if part.quadrature and isinstance(stage, Solve):
                self._formulas.append(Integral(part.quadrature, stage.formula, part.nodal_fields))
                continue
            with together(step.comm):
                self._formulas.append(Formula(stage.formula, part.nodal_fields))
        values = [tree for part in step.parts for tree in part.field.conditions.parts.values()]
        in_python = any(formula.in_python for formula in self._formulas)
        self._calls_python = in_python or any(k is not None and s.uses_python(k) for k in values)
        count, targets = step.nodes.count, (stage.target for stage in step.stages)
        self._arrays = {k: np.zeros(count) for k in targets if k not in step.states}
        self.tallies = [self._arrays[symbol][:, None] for symbol in step.tallies.values()]
        self._arrays |= step.constants
        self._before, self._scratch = np.empty(len(step.states) * count), np.empty(count)
        self._spent = {stage: step.spent_increment(stage) for stage in step.solves}
        self._increments = [_Increments(driver, count) for driver in step.drivers]
        self._watched = [
            (k, part)
            for k, part in enumerate(step.parts)
            if part.field.equation.bounds and not part.field.conditions.is_steady
        ]

    @staticmethod
    def memory(needs: Needs) -> float:
        jacobian = 40 * needs.size.nonzeros * ("implicit" in needs.kinds)
        return Backend.memory(needs) + jacobian

    @classmethod
    def gauge(cls, step: Discretisation, probes: Sequence[Probe]) -> Probes:
        return Probes(step, probes)

    def advance(
        self, batch: Batch, brownian: Brownian, last: int, marks: Sequence[int] = ()
    ) -> NDArray[np.float64]:
        records = np.full((self._probes.count, 1, len(marks)), np.nan)
        z, mark = batch.state[0], 0
        while not batch.failed[0]:
            if mark < len(marks) and marks[mark] == batch.step:
                records[:, 0, mark] = self._probes(batch.step * self.discretisation.dt, z)
                mark += 1
            if batch.step == last:
                break
            self.once(batch, brownian)
        batch.step = last
        return records

    def once(self, batch: Batch, brownian: Brownian) -> None:
        sample = int(batch.samples[0])
        self.step(batch, [draw(brownian, sample, batch.step) for draw in self._increments])

    def step(self, batch: Batch, w: Sequence[Array]) -> None:
        step, z = self.discretisation, batch.state[0]
        for k, part in self._watched:  # whose boundary values may have been changed from outside
            with named(step.problem, k):
                check_boundary(part, np.array([(batch.step + 1) * step.dt]))
        self._before[:] = z
        arrays, guesses = self._arrays | step.by_symbol(z), iter(batch.guess[0])
        arrays |= zip((driver.symbol for driver in step.drivers), w, strict=True)
        number, batch.step, unsolved = batch.step, batch.step + 1, None
        for stage, formula in zip(step.stages, self._formulas, strict=True):
            part, target = step.parts[stage.field], arrays[stage.target]
            if not isinstance(stage, Solve):
                self._evaluate(part, stage, formula, number, arrays, target, target)
                if isinstance(stage, Integrate):
                    target[:] = step.comm.allreduce(step.matrices.integrals @ target)
                continue
            r = arrays.get(self._spent[stage], self._scratch)
            try:
                self._solve(stage, formula, number, arrays, r, next(guesses))
            except NoRoot as error:
                z[:], unsolved = np.nan, error
                break
            except NumericalError as error:
                error.args = (f"At step {batch.step} (t = {batch.step * step.dt:g}): {error}",)
                raise
        if not norms(step.comm, z)[0] < step.taming.overflow:
            batch.failed[0] = batch.step
            if step.wants_cause(sample := int(batch.samples[0])):
                arrays = self._arrays | step.by_symbol(self._before)
                step.note_failure(sample, arrays, batch.step, unsolved)

    def report(self) -> tuple[str, list[dict[str, Any]]]:
        return "engine", [solver.report() for solver in self.solvers if hasattr(solver, "report")]

    def close(self) -> None:
        for solver in self.solvers:
            solver.close()
        super().close()

    def _solve(
        self,
        stage: Solve,
        formula: Formula | Integral,
        number: int,
        arrays: Any,
        r: Any,
        guess: Array,
    ) -> None:
        step, part = self.discretisation, self.discretisation.parts[stage.field]
        target = whole = arrays[stage.target]
        if stage.target != part.state:
            target[:] = arrays[part.state]
        if isinstance(formula, Integral):  # the state will have its new boundary values by then
            arrays = arrays | {part.state: step.by_symbol(self._before)[part.state]}
        if part.order is not None:
            used = [*inputs_of(stage.formula), *([] if stage.shift is None else [stage.shift])]
            arrays, target = {k: arrays[k][part.order] for k in used}, whole[part.order]
        self._evaluate(part, stage, formula, number, arrays, r, target)
        if isinstance(formula, Integral):
            r = partial(formula, number * step.dt, arrays)
        with np.errstate(all="ignore"):
            self._solvers[stage].solve(stage, r, target, guess, number)
        if part.order is not None:
            whole[part.order] = target

    def _evaluate(
        self,
        part: LinearPart,
        stage: Stage,
        formula: Formula | Integral,
        number: int,
        inputs: Any,
        out: Array,
        target: Array,
    ) -> None:
        """All that may call the user's code: a formula at the nodes, and a boundary."""
        fixed: Any = slice(part.nodes.free, None)
        with together(part.comm) if self._calls_python else nullcontext():
            if isinstance(formula, Formula):
                formula(number * part.dt, inputs, out)
            if part.sets_boundary(stage):
                values = part.boundary_of(stage, number, 1)[0]
                if not isinstance(stage, Solve):
                    fixed = fixed if part.order is None else part.order[fixed]
                elif stage.shift is not None:
                    values = values + inputs[stage.shift][fixed]
                target[fixed] = values


class _Increments:
    """Those of one driver, some steps of which may be worth making at once."""

    def __init__(self, driver: Driver, count: int) -> None:
        self._driver, self._count = driver, count
        self._normals = Normals(driver.noise.indices) if driver.noise else None
        self._drawn: tuple[object, Array] = (None, np.empty(0))

    def __call__(self, brownian: Brownian, sample: int, step: int) -> Array:
        noise, brownian = self._driver.noise, brownian.of_field(self._driver.number)
        if noise is None or self._normals is None:
            return np.zeros(self._count)
        if noise.steps_at_once == 1:
            return self._driver.placed(
                noise.fields(self._normals.draw(brownian, sample, step)[None])[0]
            )
        row = step % noise.steps_at_once
        if self._drawn[0] != (key := (brownian, sample, step - row)):
            steps = range(step - row, step - row + noise.steps_at_once)
            normals = np.array([self._normals.draw(brownian, sample, n) for n in steps])
            self._drawn = key, noise.fields(normals)
        return self._driver.placed(self._drawn[1][row].copy())
