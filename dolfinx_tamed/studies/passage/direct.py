"""Run each sample until it arrives, or until the time is up."""

from dataclasses import dataclass

import numpy as np

from dolfinx_tamed.backends.runs import FAILED, HIGH, RUNNING, TIME_UP, Runs
from dolfinx_tamed.diagnostics.failure import failure_of
from dolfinx_tamed.diagnostics.reaction import next_reading
from dolfinx_tamed.errors import InputError, warn
from dolfinx_tamed.noise.streams import Brownian
from dolfinx_tamed.sampling.clock import Clock
from dolfinx_tamed.sampling.control import RunControl, State
from dolfinx_tamed.sampling.metering import PATHS, MeteredStepper
from dolfinx_tamed.sampling.tasks import TaskQueue
from dolfinx_tamed.statistics.estimates import Estimate
from dolfinx_tamed.statistics.survival import Passages
from dolfinx_tamed.studies.passage.course import Course
from dolfinx_tamed.studies.passage.results import DirectPassage

MIN_ARRIVALS = 20
_MAX_OVERDUE, _MAX_CHANGE = 10, 3.5  # which a constant rate passes once in a thousand studies
_POINTS = 257  # of the survival curve


@dataclass
class _Samples:
    """Some paths on their way. Those that are metered wait at each reading."""

    course: Course
    brownian: Brownian
    meter: MeteredStepper
    end: int
    runs: Runs
    report: State | None = None

    def advance(self, budget: int) -> int:
        runs, paths = self.runs, self.runs.paths
        spent = self.course.stopper.run(runs, self.brownian, budget)
        if runs.is_over:
            self.meter.read_runs(runs, waiting := runs.having(TIME_UP))
            waiting = waiting[paths["step"][waiting] < self.end]
            runs.launch(waiting, until=self.end)
            for k in waiting[paths["sample"][waiting] < PATHS]:
                paths["until"][k] = min(next_reading(int(paths["step"][k])), self.end)
            self.report = None if waiting.size else {"paths": paths}
        return spent

    def done(self) -> float:
        paths = self.runs.paths
        return float(
            np.where(paths["status"] == HIGH, 1, paths["step"] / self.end).clip(0, 1).sum()
        )

    def snapshot(self) -> State:
        return {"runs": self.runs}


def run_directly(
    course: Course, control: RunControl, brownian: Brownian, clock: Clock, samples: int
) -> DirectPassage:
    """Samples 0 … `samples` − 1, less those that the checkpoint holds."""
    groups, stepper = control.groups, course.stopper.stepper
    steps, status = _finished(control.saved, clock, samples)
    meter = control.meter(stepper, clock.steps, range(samples))

    def absorb(report: State) -> None:
        paths = report["paths"]
        steps[paths["sample"]], status[paths["sample"]] = paths["step"], paths["status"]

    queue = TaskQueue(control, [course.stopper], absorb, lambda: {"steps": steps, "status": status})
    is_new = status == RUNNING
    for saved in control.saved["tasks"].values() if control.saved else ():
        is_new[saved["runs.paths"]["sample"]] = False
        if len(runs := queue.runs_of(saved, "runs", slice(groups.index, None, groups.size))):
            runs.paths["until"] = np.minimum(runs.paths["until"], clock.steps)
            queue.begun.append(_Samples(course, brownian, meter, clock.steps, runs))
    mine = np.flatnonzero(is_new)[groups.index :: groups.size].tolist()

    def start(some: list[int]) -> _Samples:
        runs = course.runs(brownian, some)
        runs.launch(slice(None))  # so that a path which starts on the target has arrived
        return _Samples(course, brownian, meter, clock.steps, runs)

    with control.open():
        control.start_clock()
        fresh = map(start, course.in_lots(mine))
        queue.run(fresh, lambda: (int(np.count_nonzero(status)), samples))
        control.save(queue.snapshot)
    status, steps = np.where(steps > clock.steps, TIME_UP, status), np.minimum(steps, clock.steps)
    passages = Passages(clock.times(steps), status == HIGH)
    if failed := np.flatnonzero(status == FAILED).tolist():
        who = f"Sample {failed[0]}, or its coordinate,"
        failure = failure_of(course.discr, int(steps[failed[0]]), failed[0], who, groups.comm)
        if len(failed) == samples:
            raise failure
        warn(
            f"{len(failed)} of {samples} samples failed, and count as censored from then on, which "
            f"may bias the time. {failure}"
        )
    times = np.linspace(0, passages.times.max(), _POINTS)
    survival, stderr = passages.survival(times)
    outcome, time = control.outcome(), passages.mean()
    _warn_of_censoring(course, passages, time, clock.t_end)
    return DirectPassage(
        course.name,
        course.target,
        time,
        Estimate(float(1 - survival[-1]), float(stderr[-1])),
        clock.t_end,
        passages.times,
        passages.arrived,
        failed,
        {"t": times, "survival": survival, "stderr": stderr},
        **outcome._asdict(),
    )


def _finished(saved: State | None, clock: Clock, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's last step and status, which is RUNNING if it is still to do."""
    steps, status = np.zeros(samples, np.int64), np.full(samples, RUNNING)
    if saved is None:
        return steps, status
    if (count := len(saved["steps"])) > samples:
        raise InputError(
            f"passage.samples = {samples}, but the checkpoint has {count}. Resume with at least "
            "that many."
        )
    steps[:count], status[:count] = saved["steps"], saved["status"]
    if (again := (status == TIME_UP) & (steps < clock.steps)).any():
        warn(
            f"A checkpoint does not keep the states of censored paths, so {again.sum()} are run "
            "again from t = 0 to reach the later t_end."
        )
    return steps, np.where(again, RUNNING, status)


def _warn_of_censoring(course: Course, passages: Passages, time: Estimate, t_end: float) -> None:
    count, samples = int(passages.arrived.sum()), len(passages.times)
    remedy = 'Raise run.t_end, or set passage.method = "splitting".'
    if not passages.times.any():
        warn(
            f"passage.coordinate = {course.name} starts at the target, {course.target:g}, so the "
            "time is 0. Move the target."
        )
    elif count == 0:
        warn(
            f"None of the {samples} paths arrived by t = {t_end:g}, so the mean time is unknown. "
            f"At a constant rate it would be above {passages.times.sum() / 3:.2g}. {remedy}"
        )
    elif count < samples and count < max(MIN_ARRIVALS, samples / 2):
        warn(
            f"Only {count} of {samples} paths arrived by t = {t_end:g}, so the mean time rests on "
            f"the rate of a few staying constant, which its error bar does not cover. {remedy}"
        )
    elif count < samples and passages.overdue() > _MAX_OVERDUE:
        warn(
            f"{samples - count} of {samples} paths had not arrived by t = {t_end:g}, long after "
            f"the last that did, at t = {passages.times[passages.arrived].max():g}. They may "
            f"sit in a deep basin, and the mean time may then be far longer. {remedy}"
        )
    elif count < samples and abs(z := passages.change_of_rate()) > _MAX_CHANGE:
        # A falling rate makes the censored paths' wait longer than the estimate takes it to be.
        if (time.mean - passages.times.mean()) * (10 if z < 0 else 1) <= time.stderr:
            return
        way, wrong = ("rises", "long") if z > 0 else ("falls", "short")
        warn(
            f"{samples - count} of {samples} paths had not arrived by t = {t_end:g}, and the rate "
            f"of arrival still {way} there, so the mean time is likely too {wrong}. Raise t_end."
        )
