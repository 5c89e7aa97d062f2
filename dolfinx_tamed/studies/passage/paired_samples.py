"""The direct method's samples, each beside its twin."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.backends.interface import Watched
from dolfinx_tamed.backends.runs import HIGH, Runs
from dolfinx_tamed.noise.streams import Brownian
from dolfinx_tamed.sampling.control import State
from dolfinx_tamed.sampling.tasks import TaskQueue
from dolfinx_tamed.statistics.lateness import Lateness
from dolfinx_tamed.statistics.survival import Passages
from dolfinx_tamed.studies.passage.course import Course
from dolfinx_tamed.studies.passage.halving import Effort
from dolfinx_tamed.studies.passage.twins import Twins, earliness

_FEWEST, _FIRST = 4, 256  # pairs
# Costs, in steps of one node: what is not worth saving, which is some tenths of a second; and a
# step's calls of Python, or a path's start.
_CHEAP, _PYTHON = 5e7, 3e4


@dataclass(frozen=True)
class PairedSamples:
    """A `Pairing`, for paths of up to `end` steps."""

    course: Course
    half: Course
    brownian: Brownian
    end: int

    def effort(self, times: Array, watched: Watched, is_whole: bool) -> Effort:
        """For a study with these times. A modest one costs what that did, or next to nothing."""
        discr, stepper = self.course.discr, self.course.stopper.stepper
        if not discr.problem.is_random:
            return Effort(1, 1, 1)
        in_python = not stepper.is_compiled or discr.uses_python or watched.tree is None
        work = self.course.state_size + _PYTHON * in_python + stepper.overhead
        cheap = int(_CHEAP / (_PYTHON + 3 * times.mean() / discr.dt * work))
        modest = max(len(times) // 3, cheap, _FEWEST)
        first = len(times) if is_whole else min(modest, _FIRST)
        return Effort(first, modest, max(len(times), modest))

    def finer(self, quarter: Course) -> PairedSamples:
        return PairedSamples(self.half, quarter, replace(self.brownian, stream=1), 2 * self.end)

    def tasks(self, numbers: list[int]) -> Iterator[_Pairs]:
        for some in self.course.in_lots(numbers):
            runs = self.course.runs(self.brownian, some)
            twins = Twins.of(runs)
            runs.launch(slice(None), until=self.end)
            twins.launch(np.arange(len(some)), self.end, self.course.target)
            yield _Pairs(self, runs, twins)

    def resume(self, queue: TaskQueue, saved: State) -> _Pairs:
        return _Pairs(self, queue.runs_of(saved, "runs"), Twins.resume(queue, saved, "twins"))

    def compare(self, rows: Array, orders: tuple[float, ...]) -> dict[str, Lateness]:
        step, arrived, early, last, twin_arrived, touch, twin_early = rows.T
        touched, dt = np.isfinite(touch), self.course.discr.dt
        touch = np.where(touched, touch, last)
        crossing = touch - twin_early / 2
        # As tested at each step, at dt and at dt/2. Then less the wait for the step's end: at dt,
        # at dt/2 with the tests of dt, and at dt/2.
        passages = [
            Passages(steps * dt, flags > 0)
            for steps, flags in [
                (step, arrived),
                (touch, touched),
                (step - early, arrived),
                (np.ceil(last) - twin_arrived * (np.ceil(touch) - crossing), twin_arrived),
                (crossing, touched),
            ]
        ]

        def lateness(plain: Array, half: Array, own: Array, whole: Array, each: Array) -> Lateness:
            return Lateness(plain, plain - half, plain - own, own - whole, whole - each, orders)

        with np.errstate(all="ignore"):
            return {
                "time": lateness(*(k.terms(passages[0].late) for k in passages)),
                "probability": lateness(*(k.arrived.astype(float) for k in passages)),
            }


@dataclass
class _Pairs:
    pairing: PairedSamples
    runs: Runs
    twins: Twins
    report: State | None = None

    def advance(self, budget: int) -> int:
        runs, twins = self.runs, self.twins
        course, brownian = self.pairing.course, self.pairing.brownian
        if not runs.is_over:
            return course.stopper.run(runs, brownian, budget)
        spent = twins.advance(self.pairing.half, replace(brownian, split=True), budget)
        if twins.runs.is_over:
            early, hit = np.zeros(len(runs)), runs.having(HIGH)
            early[hit] = earliness(course, brownian, runs[hit])
            own = runs.paths["step"], runs.paths["status"] == HIGH, early
            theirs = twins.runs.paths["step"] / 2, twins.arrived, twins.notes["touch"] / 2
            rows = np.column_stack([runs.paths["sample"], *own, *theirs, twins.notes["early"]])
            self.report = {"rows": rows, "extent": course.extent(runs)}
        return spent

    def done(self) -> float:
        ended = (np.count_nonzero(k.paths["status"]) for k in (self.runs, self.twins.runs))
        return float(sum(ended) / 2)

    def snapshot(self) -> State:
        own = {"numbers": self.runs.paths["sample"].copy(), "runs": self.runs}
        return own | self.twins.snapshot("twins")
