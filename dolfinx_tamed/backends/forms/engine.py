"""One path on a partitioned mesh."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.backends.forms.block_solve import BlockSolver
from dolfinx_tamed.backends.forms.nodal import NodalStage
from dolfinx_tamed.backends.forms.probes import Probes
from dolfinx_tamed.backends.interface import Backend, Batch, Marks, Probe, Watched
from dolfinx_tamed.backends.needs import Needs
from dolfinx_tamed.diagnostics.failure import NoRoot, note_failure, wants_cause
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.drivers import Driver
from dolfinx_tamed.discretisation.in_range import check_boundary
from dolfinx_tamed.errors import NumericalError
from dolfinx_tamed.linalg.tolerance import norms
from dolfinx_tamed.model.schemes.stages import Solve
from dolfinx_tamed.noise.streams import Brownian, Normals


class Engine(Backend):
    """The engine: runs the stages on arrays, and solves by PETSc with each matrix set up once."""

    name, is_compiled, iterates = "distributed", False, True

    def _make(
        self, discr: Discretisation, probes: Sequence[Probe], watched: Watched | None
    ) -> None:
        self._probes = Probes(discr, probes)
        self._stages, self.solvers = _compiled(discr)
        count, targets = discr.nodes.count, (stage.target for stage in discr.stages)
        self._arrays = {k: np.zeros(count) for k in targets if k not in discr.states}
        self.tallies = [self._arrays[symbol][:, None] for symbol in discr.tallies.values()]
        self._arrays |= discr.constants
        self._before = np.empty(len(discr.states) * count)
        self._increments = [_Increments(driver, count) for driver in discr.drivers]
        bounded = [field for field in discr.fields if field.problem.equation.bounds]
        self._watched = [field for field in bounded if not field.problem.conditions.is_steady]

    @staticmethod
    def memory(needs: Needs) -> float:
        """A nonzero takes more in PETSc's own matrices than in ours, and most with a Jacobian."""
        each = 75 if "implicit" in needs.kinds else 12 if needs.scheme.accelerate else 40
        return Backend.memory(needs) + each * needs.size.nonzeros

    @classmethod
    def gauge(cls, discr: Discretisation, probes: Sequence[Probe]) -> Probes:
        return Probes(discr, probes)

    def advance(self, batch: Batch, brownian: Brownian, last: int, marks: Marks = ()) -> Array:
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
        discr, z = self.discretisation, batch.state[0]
        for field in self._watched:  # whose boundary values may have been changed from outside
            with field.problem.naming():
                check_boundary(field, np.array([(batch.step + 1) * discr.dt]))
        self._before[:] = z
        arrays = self._arrays | discr.by_symbol(z)
        arrays |= zip((driver.symbol for driver in discr.drivers), w, strict=True)
        number, batch.step, unsolved = batch.step, batch.step + 1, None
        last = arrays | discr.by_symbol(self._before)
        try:
            with np.errstate(all="ignore"):  # an overflow shows in the state
                for stage in self._stages:
                    stage(number, arrays, last, batch.guess[0])
        except NoRoot as error:
            z[:], unsolved = np.nan, error
        except NumericalError as error:
            error.args = (f"At step {batch.step} (t = {batch.step * discr.dt:g}): {error}",)
            raise
        if not norms(discr.comm, z)[0] < discr.taming.overflow:
            batch.failed[0] = batch.step
            if wants_cause(discr, sample := int(batch.samples[0])):
                arrays = self._arrays | discr.by_symbol(self._before)
                note_failure(discr, sample, arrays, batch.step, unsolved)

    def report(self) -> tuple[str, list[dict[str, Any]]]:
        return "engine", [solver.report() for solver in self.solvers]

    def close(self) -> None:
        for solver in self.solvers:
            solver.close()
        super().close()


def _compiled(discr: Discretisation) -> tuple[list[Callable[..., None]], list[Any]]:
    """A call for each stage, and the solvers. A block is solved where its last field's is due."""
    stages, waiting, alike = list[Any](), dict[Any, list[Solve]](), dict[Any, list[Any]]()
    for stage in discr.stages:
        if not isinstance(stage, Solve):
            stages.append(NodalStage(discr, stage))
            continue
        is_linear = stage.implicit is None
        block = discr.fields[stage.field].block if is_linear else range(len(discr.fields))
        waiting.setdefault(block, []).append(stage)
        if len(waiting[block]) == len(block):
            stages.append(rows := tuple(waiting.pop(block)))
            key = block, stage.theta, *(row.implicit for row in rows)
            alike.setdefault(key, []).append(rows)
    solvers = [(group, BlockSolver(discr, group)) for group in alike.values()]
    calls = {rows: partial(solver.solve, rows) for group, solver in solvers for rows in group}
    return [calls.get(k, k) for k in stages], [solver.solver for _, solver in solvers]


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
            (w,) = noise.fields(self._normals.draw(brownian, sample, step)[None])
            return self._driver.placed(w)
        row = step % noise.steps_at_once
        if self._drawn[0] != (key := (brownian, sample, step - row)):
            steps = range(step - row, step - row + noise.steps_at_once)
            normals = np.array([self._normals.draw(brownian, sample, n) for n in steps])
            self._drawn = key, noise.fields(normals)
        return self._driver.placed(self._drawn[1][row].copy())
