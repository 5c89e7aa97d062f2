"""One path."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any, ClassVar

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.scheme import Scheme
from dolfinx_tamed.model.values import whole
from dolfinx_tamed.noise.streams import MAX_SAMPLE, Brownian
from dolfinx_tamed.parallel import on_root, together
from dolfinx_tamed.stepping.changes import Changes
from dolfinx_tamed.stepping.choice import make_engine
from dolfinx_tamed.stepping.gauge import Reaction
from dolfinx_tamed.stepping.start import Start
from dolfinx_tamed.studies.clock import Clock
from dolfinx_tamed.studies.identity import identity
from dolfinx_tamed.studies.observables import Observables, Wanted
from dolfinx_tamed.studies.observers import Observer
from dolfinx_tamed.studies.results import Result, Table, Timing, as_text
from dolfinx_tamed.studies.setup import coarsest
from dolfinx_tamed.studies.supervisor import Progress, State, Store, Supervisor
from dolfinx_tamed.studies.team import Team
from dolfinx_tamed.studies.wave import Plan, Wave


@dataclass(frozen=True, repr=False, eq=False)
class PathResult(Result):
    """One path.

    Attributes:
        u: The state at the end.
        t: The end.
        dt: The step that was taken.
        times: When the observables were recorded.
        series: Each observable at those times.
    """

    command: ClassVar[str] = "run"
    u: fem.Function
    t: float
    dt: float
    times: NDArray[np.float64]
    series: dict[str, NDArray[np.float64]]
    timing: Timing
    taming: str
    reaction: Reaction

    @property
    def observables(self) -> dict[str, float]:
        """Each observable at the end."""
        return {name: float(values[-1]) for name, values in self.series.items()}

    def summary(self) -> dict[str, Any]:
        return {"t": self.t, "dt": self.dt, "observables": self.observables} | self._of_the_steps()

    def tables(self) -> dict[str, Table]:
        return {"series": {"t": self.times, **self.series}}

    def __str__(self) -> str:
        values = self.observables
        return as_text({"observable": list(values), f"at t = {self.t:g}": list(values.values())})


def solve(
    problem: Problem,
    scheme: Scheme,
    t_end: float,
    *,
    seed: int = 0,
    sample: int = 0,
    observables: Wanted = None,
    every: float | None = None,
    observers: Sequence[Observer | Callable[[float, fem.Function], object]] = (),
    checkpoints: Store | None = None,
    progress: Progress | None = None,
) -> PathResult:
    """Follow one path from 0 to `t_end`.

    Args:
        seed: With `sample`, fixes the path on any number of ranks.
        sample: Which path of an `ensemble` with this seed.
        observables: Expressions, or callables of u, by name.
        every: The time between records of them. By default there are up to 250.
        observers: Each is an `Observer`, or a function `(t, u)` to call at each record.
        checkpoints: A `Checkpoints`, to save the run and to resume it.
        progress: Called on rank 0 with the work done and the total, like a `ProgressBar`.

    Raises:
        InputError: The input cannot be used.
        NumericalError: The state stopped being finite, or a solver diverged.
    """
    began = time.perf_counter()
    clock, scheme = Clock.fit(scheme, t_end)
    brownian, sample = Brownian(seed), whole(sample, "run.sample", 0, MAX_SAMPLE)
    step = coarsest(
        problem, scheme, clock.t_end, checkpoints, "run", getattr(problem, "comm", MPI.COMM_SELF)
    )
    recorded, start = Observables(problem, observables), Start(step)
    stride = clock.stride(every, "output.every", clock.row_stride)
    watchers = [o if hasattr(o, "handle") else Observer(o, stride * clock.dt) for o in observers]

    def describe() -> State:
        return identity(step, brownian.seed, run__sample=sample) | recorded.identity()

    with Team(problem.comm, None) as team, closing(make_engine(step, recorded.probes)) as engine:
        supervisor = Supervisor(team, checkpoints, progress, "run", describe, began)
        watched = supervisor.watch(engine, clock.steps, range(sample, sample + 1))
        plan = Plan(team, watched, brownian, [start], clock, recorded, stride)
        plan.require_memory(1)
        saved = supervisor.saved
        wave = Wave.resume(plan, saved) if saved else Wave(plan, range(sample, sample + 1))
        u = _follow(wave, supervisor, watchers)
        table = team.comm.bcast(wave.collect()[0])[0, 0]
        recorded.warn_if_not_finite(table)
        series = dict(zip(recorded.names, table.T, strict=True))
        steps = supervisor.timing(), step.taming.kind, supervisor.reaction()
        return PathResult(u, clock.t_end, clock.dt, plan.times, series, *steps)


def _follow(wave: Wave, supervisor: Supervisor, observers: Sequence[Any]) -> fem.Function:
    plan, batch = wave.plan, wave.batches[0]
    clock, step = plan.clock, plan.engine.discretisation
    strides = [clock.stride(o.every, "output.fields_every", clock.frame_stride) for o in observers]
    u, changes = fem.Function(step.problem.V, name="u"), Changes(step)

    def preview(last: int) -> None:
        """Show the rows up to a step, while there is no result yet."""
        if store := supervisor.store:
            table, times = wave.collect()[0], clock.times(clock.marks(plan.stride, 0, last))
            names = ["t", *plan.observables.names]
            columns = [times, *table[0, 0, : len(times)].T] if table.size else []
            on_root(step.comm, lambda: store.preview(dict(zip(names, columns, strict=True))))

    def state() -> State:
        preview(wave.step)
        return wave.snapshot()

    def visit() -> None:
        if failed := int(batch.failed[0]):
            preview(failed - 1)
            raise step.failure(failed, int(batch.samples[0]))
        for observer, stride in zip(observers, strides, strict=True):
            if wave.step % stride == 0 or wave.step == clock.steps:
                step.nodes.to_function(batch.state[0], u)
                with together(step.comm):
                    observer.handle(float(clock.times(wave.step)), u)
                changes.refuse()

    with supervisor.open(), ExitStack() as finishing:
        for observer, stride in zip(observers, strides, strict=True):
            with together(step.comm):
                observer.start(step.problem)
                finishing.callback(observer.finish)
                if supervisor.store:
                    past = clock.marks(stride, 0, wave.step)[: None if supervisor.saved else 0]
                    observer.resume(clock.times(past).tolist())
        supervisor.start_clock()
        wave.run(supervisor, state, stops=strides, visit=visit)
        supervisor.save(wave.snapshot)
    return step.nodes.to_function(batch.state[0], u)
