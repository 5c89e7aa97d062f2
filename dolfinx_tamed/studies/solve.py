"""One path."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, ClassVar

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_tamed.backends.interface import Watched
from dolfinx_tamed.diagnostics.failure import failure_of
from dolfinx_tamed.diagnostics.reaction import Reaction
from dolfinx_tamed.errors import InputError, shorten, warn
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.values import whole
from dolfinx_tamed.noise.streams import MAX_SAMPLE
from dolfinx_tamed.observables.observables import Wanted
from dolfinx_tamed.parallel import on_root, together
from dolfinx_tamed.sampling.changes import Changes
from dolfinx_tamed.sampling.control import Progress, RunControl, State, Store
from dolfinx_tamed.sampling.increments import Increments
from dolfinx_tamed.sampling.mirror import Mirror
from dolfinx_tamed.sampling.nodal import CommonBlocks
from dolfinx_tamed.sampling.observers import Observer, writes
from dolfinx_tamed.sampling.plan import SamplingPlan
from dolfinx_tamed.sampling.results import Result, Solver, Timing
from dolfinx_tamed.sampling.running import RunningSamples
from dolfinx_tamed.sampling.stopped_path import StoppedPath
from dolfinx_tamed.sampling.watching import condition
from dolfinx_tamed.statistics.correlation import Correlations, lengths_of, summary_of, tables_of
from dolfinx_tamed.statistics.delta import independent_error
from dolfinx_tamed.studies.correlating import Correlator, is_wanted
from dolfinx_tamed.studies.setup import Study
from dolfinx_tamed.tables import Table, as_text


@dataclass(frozen=True, repr=False, eq=False)
class PathResult(Result):
    """One path.

    Attributes:
        u: The state at the end: a `fem.Function`, or for a system one for each field's name.
        t: The end.
        dt: The step that was taken.
        times: When the observables were recorded.
        series: Each observable at those times.
        stopped: Whether `stop` held at the end. None if none was given.
        correlation: That of the last state, if asked for. For a system, each field's by name.
    """

    command: ClassVar[str] = "run"
    u: Any
    t: float
    dt: float
    times: NDArray[np.float64]
    series: dict[str, NDArray[np.float64]]
    timing: Timing
    taming: str
    reaction: Reaction
    solver: Solver | None = field(default=None, kw_only=True)
    stopped: bool | None = None
    correlation: Correlations = None

    @property
    def observables(self) -> dict[str, float]:
        """Each observable at the end."""
        return {name: float(values[-1]) for name, values in self.series.items()}

    def summary(self) -> dict[str, Any]:
        own = {"t": self.t, "dt": self.dt, "observables": self.observables}
        own |= {} if self.stopped is None else {"stopped": self.stopped}
        return own | summary_of(self.correlation) | self._of_the_steps()

    def tables(self) -> dict[str, Table]:
        return {"series": {"t": self.times, **self.series}} | tables_of(self.correlation)

    def __str__(self) -> str:
        values = self.observables | {k: v.mean for k, v in lengths_of(self.correlation).items()}
        table = as_text({"observable": list(values), f"at t = {self.t:g}": list(values.values())})
        verdicts = {True: "\nThe run stopped there, as its condition holds.", None: ""}
        return table + verdicts.get(self.stopped, "\nThe condition to stop never held.")


def solve(
    problem: Problem,
    scheme: Scheme,
    t_end: float,
    *,
    seed: int = 0,
    sample: int = 0,
    observables: Wanted = None,
    every: float | None = None,
    stop: str | Callable[..., object] | None = None,
    correlation: bool = False,
    observers: Sequence[Observer | Callable[[float, fem.Function], object]] = (),
    checkpoints: Store | None = None,
    progress: Progress | None = None,
    comm: MPI.Comm | None = None,
) -> PathResult:
    """Follow one path from 0 to `t_end`.

    Args:
        seed: With `sample`, fixes the path on any number of ranks.
        sample: Which path of an `ensemble` with this seed.
        observables: Expressions, or callables of u, by name.
        every: The time between records of them. By default there are up to 250.
        stop: A condition such as `"mean(u) > 0.8"`, or a callable of u. The path ends at the first
            step where it holds. It may use the names of the `observables`.
        correlation: Also take the two-point function, and on a box the structure factor.
        observers: Each is an `Observer`, or a function `(t, u)` to call at each record. The
            path goes on from what they write to u.
        checkpoints: A `Checkpoints`, to save the run and to resume it.
        progress: Called on rank 0 with the work done and the total, like a `ProgressBar`.
        comm: Ranks that each hold a copy of the mesh, as for `ensemble`. The first follows the
            path and calls the observers, and all get the result.

    Raises:
        InputError: The input cannot be used.
        NumericalError: The state stopped being finite, or a solver diverged.
    """
    study = Study("run", problem, scheme, t_end, seed, comm, checkpoints, progress)
    clock, sample = study.clock, whole(sample, "run.sample", 0, MAX_SAMPLE)
    stride = clock.stride(every, "output.every", clock.row_stride)
    watchers = [o if hasattr(o, "handle") else Observer(o, stride * clock.dt) for o in observers]
    samples, own = range(sample, sample + 1), {"run__sample": sample}
    correlation = is_wanted(correlation)
    with study:
        with together(study.groups.comm):
            watched = None if stop is None else condition(problem, stop, "run.stop", observables)
        with study.sampling(samples, observables, stride, own=own.copy, watched=watched) as run:
            plan, control = run
            plan.require_memory(1)
            running = _start(plan, control, samples, watched, stop)
            u = _follow(running, control, watchers, watched.text if watched else None)
            plan = running.plan
            rows = study.groups.comm.bcast(running.records().last)[0, : plan.rows]
            plan.observables.warn_if_not_finite(rows)
            series = dict(zip(plan.observables.names, rows.T, strict=True))
            found = _correlation(running) if correlation else None
            ending: dict[str, Any] = {
                "stopped": getattr(running, "has_stopped", None),
                "correlation": found,
            }
            ending |= control.outcome()._asdict()
            return PathResult(u, plan.clock.t_end, clock.dt, plan.times, series, **ending)


def _start(
    plan: SamplingPlan, control: RunControl, samples: range, watched: Watched | None, stop: Any
) -> RunningSamples:
    kind, saved = StoppedPath if watched else RunningSamples, control.saved
    running = kind.resume(plan, saved) if saved else kind(plan, samples)
    if watched and isinstance(running, StoppedPath):
        running.watch(watched)
        if saved and saved.get("stop") != watched.text:
            warn(
                f"run.stop = {shorten(stop)} is new, so it is tested only from the checkpoint at "
                f"t = {running.step * plan.clock.dt:g} on. To test it from 0, use --overwrite."
            )
    return running


def _correlation(running: RunningSamples) -> Correlations:
    correlator = Correlator(running)
    taken = np.array([correlator(batch.state[0]) for batch in running.batches])
    return correlator.result(lambda: taken, independent_error)


def _takes_noise(observer: Any) -> bool:
    """A user's own observer may have an attribute of that name for another purpose."""
    return getattr(observer, "increments", False) is True


def _follow(
    running: RunningSamples, control: RunControl, observers: Sequence[Any], stop: str | None
) -> Any:
    plan, groups = running.plan, control.groups
    batch = running.batches[0] if running.batches else None  # the first group has the path
    clock, discr = plan.clock, plan.stepper.discretisation
    strides = [clock.stride(o.every, "output.fields_every", clock.frame_stride) for o in observers]
    problem, changes = discr.problem, Changes(discr)
    u = problem.to_functions(zeros := np.zeros(len(discr.states) * discr.nodes.count))
    mirror = Mirror(discr, u, "An observer's u")
    wants_noise = any(map(_takes_noise, observers))
    noise = Increments(discr, plan.brownian, running.samples[0]) if wants_noise else None

    def preview(last: int) -> None:
        """Show the rows up to a step, while there is no result yet."""
        if store := control.store:
            times = clock.times(running.plan.clock.marks(plan.stride, 0, last))
            table = running.records().last
            names = ["t", *plan.observables.names]
            columns = [times, *table[0, : len(times)].T] if table.size else []
            on_root(groups.comm, lambda: store.preview(dict(zip(names, columns, strict=True))))

    def state() -> State:
        preview(running.step)
        return snapshot()

    def snapshot() -> State:
        return running.snapshot() | ({"stop": stop} if stop else {})

    def show(observer: Any, stride: int, number: int) -> bool:
        """The present state, or the increments of any step. Returns whether the state changed."""
        assert batch
        t, z = float(clock.times(number)), batch.state[0]
        if noise and _takes_noise(observer):
            observer.handle(t, noise.between(max(number - 1, 0) // stride * stride, number))
            return False
        if not writes(observer, t, problem.to_functions(z, u), problem):
            return False
        mirror.read(u, z)
        if not np.isfinite(z).all():
            raise InputError(f"An observer wrote values to u at t = {t:g} that are not finite.")
        return True

    def visit() -> None:
        failed = int(batch.failed[0]) if batch else 0
        if failed := groups.comm.bcast(failed) if groups.size > 1 else failed:
            preview(failed - 1)
            raise failure_of(discr, failed, running.samples[0], comm=groups.comm)
        waiting = list(range(len(observers)))  # a write may end the path, which all then see
        while due := [k for k in waiting if running.step % strides[k] == 0 or running.has_ended]:
            waiting.remove(k := due[0])
            with together(groups.comm):
                has_written = bool(batch) and show(observers[k], strides[k], running.step)
            with together(groups.comm):
                changes.refuse()
            if groups.comm.bcast(has_written) if groups.size > 1 else has_written:
                running.measure_again()

    with control.open(), ExitStack() as finishing:
        for observer, stride in zip(observers, strides, strict=True):
            with together(groups.comm):
                if not batch:
                    continue
                observer.start(discr.problem)
                finishing.callback(observer.finish)
                if control.store:
                    past = running.plan.clock.marks(stride, 0, running.step)
                    past = past[: None if control.saved else 0]
                    if observer.resume(clock.times(past).tolist()) and _takes_noise(observer):
                        for number in past.tolist():
                            show(observer, stride, number)
        control.start_clock()
        running.run(control, state, stops=strides, visit=visit)
        control.save(snapshot)
    if batch and groups.size == 1:
        return problem.to_functions(batch.state[0], u)
    blocks = CommonBlocks(groups, discr.nodes)
    last = blocks.collect(problem.split(batch.state[0] if batch else zeros))[0]
    return problem.to_functions(blocks.fetch(last).ravel(), u)
