"""Find the basin that the paths wait in, by watching a few until their coordinate is stationary."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.backends.runs import TIME_UP, Runs
from dolfinx_tamed.errors import InputError, warn
from dolfinx_tamed.noise.streams import Brownian
from dolfinx_tamed.sampling.control import State
from dolfinx_tamed.sampling.metering import PATHS, MeteredStepper
from dolfinx_tamed.studies.passage.course import Course

_POINTS = 128  # in a window. Each window is as long as all before it.
_SLOW_STEPS, _MAX_STEPS = 2**21, 2**24
_MAX_STILL = 2**14  # steps in which the coordinate does not move at all


class Basin(NamedTuple):
    """Levels of `sign` times the coordinate, which rises towards the target.

    Attributes:
        floor: The median. A path at or below it is in the basin. It is -inf if there is none,
            because every path arrives before it has forgotten its start.
        rim: A cycle ends when a path that has passed this is back in the basin.
        steps: How long a path takes to forget its start.
    """

    sign: float
    floor: float
    rim: float
    steps: int


def require_one_side(course: Course, runs: Runs, sign: float) -> None:
    if np.any(runs.paths["sign"] != sign) or np.any(runs.paths["value"] == runs.paths["high"]):
        raise InputError(
            f"passage.target = {course.target:g}, but {course.name} does not always start on one "
            'side of it. Move the target, or use method = "direct".'
        )


class BasinSearch:
    """A task whose report holds the members of a `Basin`. A resumed study begins it again.

    Args:
        more: How many paths to try if all the first arrive, since a few may still fall in a basin.
    """

    def __init__(
        self, course: Course, brownian: Brownian, meter: MeteredStepper, more: int
    ) -> None:
        self._course, self._brownian, self._meter, self._more = course, brownian, meter, more
        self._runs = course.runs(brownian, range(PATHS))
        self._sign = float(self._runs.paths["sign"][0])
        self._begin()
        self.report: State | None = None

    def _begin(self) -> None:
        require_one_side(self._course, self._runs, self._sign)
        self._step, self._apart, self._window = 0, 0, list[NDArray[np.float64]]()

    def advance(self, budget: int) -> int:
        runs = self._runs
        spent = self._course.stopper.run(runs, self._brownian, budget)
        if not runs.is_over:
            return spent
        self._course.require_finite(runs)
        self._meter.read_runs(runs, left := runs.having(TIME_UP))
        basin = None
        if not left.size and self._more:
            self._runs = self._course.runs(self._brownian, range(PATHS, PATHS + self._more))
            self._more = 0
            self._begin()
            return spent
        if not left.size:
            basin = Basin(self._sign, -math.inf, -math.inf, self._step)
        elif self._step > _POINTS:
            self._window.append(runs.paths["value"].copy())
        if basin is None and len(self._window) == _POINTS:
            basin = self._judge(np.array(self._window).T[left])
            self._window.clear()
        self.report = None if basin is None else {"basin": list(basin)}
        self._step += max(1 << self._step.bit_length() >> 1, _POINTS) // _POINTS
        runs.launch(left, until=self._step)
        return spent

    def done(self) -> float:
        return 0

    def snapshot(self) -> State:
        return {}

    def _judge(self, values: NDArray[np.float64]) -> Basin | None:
        """From [path, time] in one window, if that is some forty correlation times long."""
        course, sign, floor = self._course, self._sign, float(np.median(values))
        where = f"passage.coordinate = {course.name}"
        if np.ptp(values) <= 1e-11 * max(abs(floor), abs(course.target)):
            if self._step < _MAX_STILL:
                return None
            raise InputError(
                f"{where} stays at {sign * floor:g}, so it cannot tell which paths are nearer the "
                "target. Choose one that varies smoothly under the noise."
            )
        if _is_stationary(values - floor, values.mean() - floor):
            rim = max(np.quantile(values, 0.84), np.nextafter(floor, math.inf))
            return Basin(sign, floor, float(rim), self._step // 2)
        means = values.mean(axis=1, keepdims=True)
        self._apart = self._apart + 1 if len(values) > 1 and _is_stationary(values, means) else 0
        if self._apart == 4:
            raise InputError(
                f"{where} settles at different values on different paths, from "
                f"{(sign * means).min():.4g} to {(sign * means).max():.4g}, and splitting needs "
                "one basin. Start inside one."
            )
        if self._step == _SLOW_STEPS:
            warn(
                f"{where} has not settled by t = {self._step * course.discr.dt:g}, as when paths "
                "hop between basins short of the target. Every replica must run as long as that "
                "takes, so this will be slow. Time the passages between those basins apart."
            )
        if self._step >= _MAX_STEPS:
            raise InputError(
                f"{where} has not settled by t = {self._step * course.discr.dt:g}, and splitting "
                'needs a basin that the paths wait in. Raise scheme.dt, or use method = "direct".'
            )
        return None


def _is_stationary(values: NDArray[np.float64], centre: float | NDArray[np.float64]) -> bool:
    """Whether the means over halves and over eighths of the window keep little of the variance."""
    gaps = values - centre
    halves, eighths = (np.mean(gaps.reshape(len(gaps), k, -1).mean(axis=2) ** 2) for k in (2, 8))
    return bool(max(halves / 0.1, eighths / 0.35) <= np.mean(gaps**2))
