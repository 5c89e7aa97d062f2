"""Paths at half the step, on the Brownian motions of others."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.backends.runs import FAILED, HIGH, TIME_UP, Runs
from dolfinx_tamed.noise.streams import Brownian
from dolfinx_tamed.sampling.control import State
from dolfinx_tamed.sampling.tasks import TaskQueue
from dolfinx_tamed.studies.passage.course import Course

_NOTES = np.dtype([("touch", "<f8"), ("early", "<f8"), ("end", "<i8")])


@dataclass
class Twins:
    """A twin touches the target at any of its steps, and arrives only at an even one.

    Attributes:
        notes: For each, the step of its first `touch` (or inf), by what share of a step it crossed
            `early`, and the step at which it is to `end`.
    """

    runs: Runs
    notes: NDArray[np.void]

    @classmethod
    def of(cls, runs: Runs) -> Self:
        """Of paths that are where these are, and have not touched."""
        twins = cls(runs[np.arange(len(runs))], np.zeros(len(runs), _NOTES))
        twins.runs.paths["step"] *= 2
        twins.runs.paths["status"], twins.notes["touch"] = TIME_UP, math.inf
        return twins

    @classmethod
    def resume(cls, queue: TaskQueue, saved: State, name: str) -> Self:
        return cls(queue.runs_of(saved, name), saved[f"{name}_notes"].copy())

    def snapshot(self, name: str) -> State:
        return {name: self.runs, f"{name}_notes": self.notes}

    def __getitem__(self, which: NDArray[np.int64]) -> Twins:
        return Twins(self.runs[which], self.notes[which])

    def __setitem__(self, which: NDArray[np.int64], other: Twins) -> None:
        self.runs[which], self.notes[which] = other.runs, other.notes

    @property
    def touched(self) -> NDArray[np.bool_]:
        return np.isfinite(self.notes["touch"])

    @property
    def arrived(self) -> NDArray[np.bool_]:
        """A path may blow up once it is past the target."""
        status = self.runs.paths["status"]
        return np.asarray((status == HIGH) | ((status == FAILED) & self.touched))

    def launch(
        self, which: NDArray[np.int64], ends: NDArray[np.int64] | int, target: float
    ) -> None:
        """Up to these steps of the full dt, but for those that have arrived or failed."""
        paths = self.runs.paths
        self.notes["end"][which] = 2 * ends
        which = which[~np.isin(paths["status"][which], (HIGH, FAILED))]
        self.runs.launch(which, until=self.notes["end"][which], high=paths["sign"][which] * target)

    def advance(self, course: Course, brownian: Brownian, budget: int) -> int:
        """With the course and the motions at half the step. They are done when `runs.is_over`."""
        runs, paths, notes = self.runs, self.runs.paths, self.notes
        spent = course.stopper.run(runs, brownian, budget)
        hit, waiting = runs.having(HIGH), runs.having(TIME_UP)
        new = hit[~self.touched[hit]]
        notes["touch"][new] = paths["step"][new]
        notes["early"][new] = earliness(course, brownian, runs[new])
        odd, even = hit[paths["step"][hit] % 2 == 1], waiting[np.isnan(paths["high"][waiting])]
        runs.launch(odd, high=math.nan, until=paths["step"][odd] + 1)
        runs.launch(even, high=paths["sign"][even] * course.target, until=notes["end"][even])
        return spent


def earliness(course: Course, brownian: Brownian, runs: Runs) -> NDArray[np.float64]:
    """By what share of a step these paths crossed before they arrived, from one more step.

    None goes past its end, where the problem's data may end too.
    """
    paths = runs.paths
    value, beyond = paths["value"].copy(), paths["value"] - paths["high"]
    runs.launch(
        slice(None),
        high=math.nan,
        low=math.nan,
        until=np.minimum(paths["step"] + 1, paths["until"]),
    )
    course.stopper.finish(runs, brownian)
    with np.errstate(all="ignore"):
        share = np.nan_to_num(beyond / abs(paths["value"] - value), nan=0.5, posinf=0.5)
    return np.asarray(np.minimum(share, 0.999))  # so that it stays within its own step
