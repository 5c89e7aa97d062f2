"""Repeats of splitting in which each replica has a twin, which branches off when it does.

The weighted replicas are an unbiased sample of all cycles, those that fail included. So they also
give the chance that a cycle's twin arrives, with nearly the same error as their own.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.backends.runs import TIME_UP, Runs
from dolfinx_tamed.sampling.control import State
from dolfinx_tamed.sampling.tasks import TaskQueue
from dolfinx_tamed.statistics.lateness import Lateness
from dolfinx_tamed.statistics.splitting import Repeats
from dolfinx_tamed.studies.passage.course import Course
from dolfinx_tamed.studies.passage.halving import Effort
from dolfinx_tamed.studies.passage.repeat import Repeat, Setting, Tally
from dolfinx_tamed.studies.passage.twins import Twins

_REACH = 64  # a cycle gets a twin's trial if it is at most so much likelier than one that arrives
_FEWEST_REPEATS, _FEWEST_TWINS = 4, 512
_OTHER_REPEATS = 2**32  # the first number of those at dt/2 and dt/4


@dataclass(frozen=True)
class PairedRepeats:
    """A `Pairing`.

    Attributes:
        chance: About what a repeat finds.
        first: The number of the first repeat.
    """

    setting: Setting
    half: Course
    chance: float
    first: int = 0
    end: int = 0  # there is none

    @property
    def course(self) -> Course:
        return self.setting.course

    def effort(self, count: int, is_whole: bool) -> Effort:
        """For a study of so many repeats."""
        modest = min(max(_FEWEST_REPEATS, _FEWEST_TWINS // self.setting.replicas), count)
        return Effort(count if is_whole else modest, modest, count)

    def finer(self, quarter: Course) -> PairedRepeats:
        old = self.setting
        basin = old.basin._replace(steps=2 * old.basin.steps)
        setting = replace(old, course=self.half, basin=basin, patience=2 * old.patience)
        return PairedRepeats(setting, quarter, self.chance, _OTHER_REPEATS)

    def tasks(self, numbers: list[int]) -> Iterator[_Paired]:
        for number in numbers:
            own = Repeat.start(self.setting, self.first + number)
            yield _Paired(self, own.tally, own.anchors, own.trials)

    def resume(self, queue: TaskQueue, saved: State) -> _Paired:
        runs = (queue.runs_of(saved, name) for name in ("anchors", "trials"))
        own = Repeat.resume(self.setting, saved, *runs)
        task = _Paired(self, own.tally, own.anchors, own.trials)
        task.twins, task.out = (Twins.resume(queue, saved, name) for name in ("twins", "out"))
        task.sums, task.stage = saved["sums"].copy(), saved["stage"]
        return task

    def compare(self, rows: Array, orders: tuple[float, ...]) -> dict[str, Lateness]:
        dt, exact = self.course.discr.dt, np.zeros(len(rows))
        plain, whole, each = (
            Repeats(wait * dt, settled, chance, cycle * dt, exact).terms()
            for wait, settled, chance, cycle in rows.T.reshape(3, 4, -1)
        )
        with np.errstate(invalid="ignore"):
            parts = plain - each + dt / 4, exact + dt / 2, plain - whole, whole - each
        return {"time": Lateness(plain, *parts, orders)}


class _Paired(Repeat):
    """Whenever the replicas wait for the next leg, the twins that it needs catch up first.

    Attributes:
        twins: One for each anchor, at or before its step.
        out: Those on their way.
        stage: 1 while they catch up, and 2 while those above the rim then go on.
        sums: `wait`, `settled`, `weight` and `cycle` as in the `Tally`, for the twins' arrivals
            and for their touches. Of `cycle`, only what it has beyond the replicas'.
    """

    def __init__(self, pairing: PairedRepeats, tally: Tally, anchors: Runs, trials: Runs) -> None:
        super().__init__(pairing.setting, tally, anchors, trials)
        self._pairing, self._number = pairing, tally.number - pairing.first
        self.twins = Twins.of(anchors)
        self.out, self.stage, self.sums = self.twins[np.arange(0)], 0, np.zeros((2, 4))

    def snapshot(self) -> State:
        own = {"numbers": np.array([self._number]), "sums": self.sums, "stage": self.stage}
        return super().snapshot() | own | self.twins.snapshot("twins") | self.out.snapshot("out")

    def advance(self, budget: int) -> int:
        if not self.stage:
            return super().advance(budget)
        out, setting, leg = self.out, self.setting, self.tally.leg
        spent = out.advance(self._pairing.half, replace(self.brownian, split=True), budget)
        if not out.runs.is_over:
            return spent
        which, ends = self._wanted()
        if self.stage == 1 and leg != "after_replay":  # a twin above the rim may yet arrive
            left, self.stage = out.runs.having(TIME_UP), 2
            out.runs.paths["low"] = setting.basin.rim
            out.launch(left, ends[left] + setting.patience, setting.course.target)
            return spent
        if leg == "after_replay":
            self.twins[which] = out
        else:
            self._count(ends)
        self.out, self.stage = out[np.arange(0)], 0
        super()._go_on()
        return spent

    def _go_on(self) -> None:
        which, ends = self._wanted()
        if not which.size:
            super()._go_on()
            return
        self.out, self.stage = self.twins[which], 1
        self.out.runs.paths["low"] = math.nan
        self.out.launch(np.arange(len(which)), ends, self.setting.course.target)

    def _wanted(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The replicas whose twins the next leg needs, and their steps."""
        tally, paths = self.tally, self.anchors.paths
        wanted = np.full(len(paths), tally.leg == "after_fall" and self._is_past_the_start())
        if tally.leg == "after_replay":
            wanted = paths["value"] > tally.level
        elif tally.leg == "after_trials":
            paths, level = self.trials.paths, self._next_level()
            is_near = tally.weight <= _REACH * self._pairing.chance or level == math.inf
            wanted = (paths["peak"] <= level) & is_near
        return np.flatnonzero(wanted), paths["step"][wanted]

    def _count(self, ends: NDArray[np.int64]) -> None:
        """Of the twins that are `out`, whose first cycles or whose trials are over."""
        out, count = self.out, len(self.anchors)
        last = np.ceil(out.runs.paths["step"] / 2)
        steps = np.array([last, np.minimum(np.ceil(out.notes["touch"] / 2), last)])
        done = np.array([out.arrived, out.touched])
        if self.tally.leg == "after_trials":
            self.sums[:, 2] += self.tally.weight * done.sum(axis=1) / count
            self.sums[:, 3] += self.tally.weight * (steps - ends).sum(axis=1) / count
            return
        self.sums[:, 0], self.sums[:, 1] = steps.mean(axis=1), 1 - done.mean(axis=1)
        self.twins = Twins.of(self.anchors)  # the next cycle needs a twin in the basin for each
        alongside = np.flatnonzero((last == ends) & ~out.touched)
        self.twins[alongside] = out[alongside]

    def _branch(self, kept: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        free, parents = super()._branch(kept)
        self.twins[free] = self.twins[parents]
        self.twins.runs.paths["sample"] = self.anchors.paths["sample"]
        return free, parents

    def _warn_if_far(self, level: float) -> None:
        """The repeat has done so already."""

    def _finish(self, runs: Runs) -> None:
        tally = self.tally
        own = tally.wait, tally.settled, tally.weight, tally.cycle
        row = np.r_[self._number, own, (self.sums + np.array([0, 0, 0, tally.cycle])).ravel()]
        self.report = {"rows": row[None], "extent": self.setting.course.extent(self.anchors)}
