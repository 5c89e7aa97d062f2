"""One run of adaptive multilevel splitting, from the start to the target.

A cycle leaves the basin, passes its rim, and ends back in the basin or at the target. The replicas
first go through cycles until they have forgotten the start. In the next cycle the half whose
peaks are lowest is replaced, again and again, by copies of the others that branch off where those
first pass that level. A path is a function of its sample number, so that place is found by running
it again, and no trajectory is stored.
"""

import hashlib
import math
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.backends.runs import HIGH, LOW, TIME_UP, Runs
from dolfinx_tamed.errors import NumericalError, warn
from dolfinx_tamed.noise.streams import Brownian, Normals
from dolfinx_tamed.sampling.control import State
from dolfinx_tamed.studies.passage.basin import Basin, require_one_side
from dolfinx_tamed.studies.passage.course import Course

LEVELS = 65  # at which the chance to get that far is noted
_MIN_CYCLES = 4
_SELECTION = 1  # the stream that picks the parents


def brownian_of(seed: int, repeat: int) -> Brownian:
    """Stored seeds depend on this."""
    digest = hashlib.sha256(f"splitting {seed} {repeat}".encode()).digest()
    return Brownian(int.from_bytes(digest[:8], "little"))


@dataclass(frozen=True)
class Setting:
    """What all repeats share.

    Attributes:
        patience: The most steps that a path may take between the basin and the target.
    """

    course: Course
    basin: Basin
    seed: int
    replicas: int
    patience: int

    @property
    def target(self) -> float:
        return self.basin.sign * self.course.target

    @property
    def levels(self) -> NDArray[np.float64]:
        has_basin = math.isfinite(self.basin.rim)
        return np.linspace(self.basin.rim, self.target, LEVELS) if has_basin else np.empty(0)


@dataclass
class Tally:
    """All of a repeat but its paths' states. Times are in steps.

    Attributes:
        leg: The method of `Repeat` that follows when the paths under way have stopped.
        wait: The mean time until a replica has forgotten its start, or has arrived.
        settled: The share that had not arrived by then.
        weight: The chance that a path is settled, and passes `level` in its next cycle.
        last_weight: That of the level before.
        cycle: The mean length of that cycle, times `settled`.
        variance: What the relative variance of `weight` would be with a perfect coordinate.
        reach: The chance for each of the setting's `levels`.
        origins: When each replica's last cycle began.
        births: By sample number, its parent's number and the step at which it branched off.
    """

    number: int
    reach: NDArray[np.float64]
    origins: NDArray[np.int64]
    births: NDArray[np.int64]
    leg: str = "after_fall"
    cycles: int = 0
    wait: float = 0.0
    settled: float = 0.0
    weight: float = 1.0
    last_weight: float = 1.0
    level: float = -math.inf
    cycle: float = 0.0
    variance: float = 0.0


@dataclass
class Repeat:
    """A task. A replica's anchor is a state on its path, and its trial is that path's end."""

    setting: Setting
    tally: Tally
    anchors: Runs
    trials: Runs
    report: State | None = None
    brownian: Brownian = field(init=False)

    def __post_init__(self) -> None:
        self.brownian = brownian_of(self.setting.seed, self.tally.number)

    @classmethod
    def start(cls, setting: Setting, number: int) -> Self:
        count, course = setting.replicas, setting.course
        anchors = course.runs(brownian_of(setting.seed, number), range(count))
        require_one_side(course, anchors, setting.basin.sign)
        births = np.full((count, 2), -1)
        tally = Tally(number, np.zeros(len(setting.levels)), np.zeros(count, np.int64), births)
        repeat = cls(setting, tally, anchors, anchors[np.arange(count)])
        repeat._fall(anchors, np.arange(count), "after_fall")
        return repeat

    @classmethod
    def resume(cls, setting: Setting, saved: State, anchors: Runs, trials: Runs) -> Self:
        for runs in (anchors, trials):
            runs.paths["until"] = runs.paths["step"] + setting.patience
        return cls(setting, Tally(*(saved[k.name] for k in fields(Tally))), anchors, trials)

    def snapshot(self) -> State:
        return vars(self.tally) | {"anchors": self.anchors, "trials": self.trials}

    def done(self) -> float:
        return float(np.mean(self.tally.reach > 0)) if self.tally.reach.size else 0

    def advance(self, budget: int) -> int:
        course = self.setting.course
        runs = self.trials if self.tally.leg == "after_trials" else self.anchors
        spent = course.stopper.run(runs, self.brownian, budget)
        if (stuck := runs.having(TIME_UP)).size:
            place = np.median(runs.paths["value"][stuck]) * self.setting.basin.sign
            raise NumericalError(
                f"A path has stayed for t = {self.setting.patience * course.discr.dt:g} with "
                f"{course.name} near {place:.4g}, neither back in its basin nor at the target. It "
                "is likely in a basin of its own: time the passages to and from there apart. To "
                "wait longer, give that time as run.t_end."
            )
        course.require_finite(runs)
        if runs.is_over:
            self._go_on()
        return spent

    def after_fall(self) -> None:
        """Each replica is in the basin, or has arrived."""
        tally, paths, back = self.tally, self.anchors.paths, self.anchors.having(LOW)
        is_past = self._is_past_the_start()
        tally.cycles, tally.wait = tally.cycles + 1, float(paths["step"].mean())
        if not back.size:
            tally.weight = 0
            self._finish(self.anchors)
        elif not is_past:
            self._rise(back, self.setting.basin.rim, "after_rise")
        else:
            tally.origins[:] = paths["step"]
            self._branch(back)
            tally.settled = tally.weight
            self._rise(np.arange(len(paths)), self.setting.basin.rim, "after_last_rise")

    def after_rise(self) -> None:
        self._fall(
            self.anchors,
            np.flatnonzero(self.anchors.paths["value"] < self.setting.target),
            "after_fall",
        )

    def after_last_rise(self) -> None:
        self._try(np.arange(len(self.anchors)))

    def after_trials(self) -> None:
        """Each replica's cycle is over, and has a peak."""
        tally, setting, paths = self.tally, self.setting, self.trials.paths
        peaks, lengths = paths["peak"], paths["step"] - tally.origins
        level = self._next_level()
        new = (setting.levels > tally.level) & (setting.levels <= level)
        tally.reach[new] = tally.weight * np.mean(peaks >= setting.levels[new, None], axis=1)
        tally.cycle += tally.weight * float(np.mean(lengths * (peaks <= level)))
        if level == math.inf:
            self._keep(len(self.trials.having(HIGH)))
            self._finish(self.trials)
        elif tally.weight < 1e-300:
            raise NumericalError(
                f"The chance that a cycle takes {setting.course.name} as far as "
                f"{setting.basin.sign * level:.4g} is below 1e-300, so the target is out of reach. "
                "Move it nearer, or raise the noise."
            )
        else:
            self._warn_if_far(level)
            tally.level = level
            self._rise(
                np.flatnonzero(peaks > level), math.nextafter(level, math.inf), "after_replay"
            )
            self.anchors.paths["low"] = setting.basin.floor

    def after_replay(self) -> None:
        """The better half's anchors are where they first pass the level."""
        has_passed = self.anchors.paths["value"] > self.tally.level
        if not has_passed.any():  # by a solver's tolerance, after a resume on other ranks
            self._keep(0)
            self._finish(self.anchors[:0])
            return
        self._branch(np.flatnonzero(has_passed))
        self._try(np.flatnonzero(~has_passed))

    def _go_on(self) -> None:
        getattr(self, self.tally.leg)()

    def _is_past_the_start(self) -> bool:
        """After a fall, whether each replica has arrived or has forgotten its start."""
        steps = self.anchors.paths["step"][self.anchors.having(LOW)]
        has_cycled = self.tally.cycles >= _MIN_CYCLES
        return not steps.size or (has_cycled and steps.mean() >= self.setting.basin.steps)

    def _next_level(self) -> float:
        """After the trials, the peak up to which replicas are dropped. At the end it is inf."""
        peaks = self.trials.paths["peak"]
        level = float(np.quantile(peaks, 0.5, method="lower"))
        return math.inf if level >= self.setting.target or level == peaks.max() else level

    def _warn_if_far(self, level: float) -> None:
        """Once, since a mistyped target would otherwise show only after a long wait."""
        tally, basin, course = self.tally, self.setting.basin, self.setting.course
        is_far = level - basin.rim < (self.setting.target - basin.rim) / 10
        if is_far and tally.number == 0 and tally.weight < 1e-30 <= tally.last_weight:
            warn(
                f"The chance to take {course.name} to {basin.sign * level:.4g} is already below "
                f"1e-30, and that is not a tenth of the way. Check "
                f"passage.target = {course.target:g}."
            )
        tally.last_weight = tally.weight

    def _launch(self, runs: Runs, which: NDArray[np.int64], leg: str, **members: Any) -> None:
        runs.launch(which, until=runs.paths["step"][which] + self.setting.patience, **members)
        self.tally.leg = leg

    def _rise(self, which: NDArray[np.int64], level: float, leg: str) -> None:
        self._launch(self.anchors, which, leg, low=math.nan, high=level)

    def _fall(self, runs: Runs, which: NDArray[np.int64], leg: str) -> None:
        ends = {"low": self.setting.basin.floor, "high": self.setting.target}
        self._launch(runs, which, leg, peak=-math.inf, **ends)

    def _try(self, which: NDArray[np.int64]) -> None:
        self.trials[which] = self.anchors[which]
        self._fall(self.trials, which, "after_trials")

    def _keep(self, count: int) -> None:
        share = count / len(self.anchors)
        self.tally.weight *= share
        self.tally.variance += (1 - share) / max(count, 1)

    def _branch(self, kept: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Replace the other anchors by copies of these, as evenly as can be, with new noise.

        Returns those others, and their parents.
        """
        tally, anchors = self.tally, self.anchors
        self._keep(len(kept))
        free = np.delete(np.arange(len(anchors)), kept)
        draws = Normals(np.arange(len(kept))).draw(
            Brownian(self.brownian.seed, _SELECTION), 0, len(tally.births)
        )
        parents = np.resize(kept[np.argsort(draws, kind="stable")], len(free))
        anchors[free], tally.origins[free] = anchors[parents], tally.origins[parents]
        births = np.column_stack([anchors.paths[name][free] for name in ("sample", "step")])
        anchors.paths["sample"][free] = len(tally.births) + np.arange(len(free))
        tally.births = np.vstack([tally.births, births])
        return free, parents

    def _finish(self, runs: Runs) -> None:
        """Report, with one path that arrived: the samples that it follows, each up to a step."""
        tally, legs, origin = self.tally, list[list[int]](), 0
        if (arrived := runs.having(HIGH)).size:
            k = arrived[0]
            origin = int(tally.origins[k]) if runs is self.trials else 0
            legs = [[int(runs.paths["sample"][k]), int(runs.paths["step"][k])]]
            while tally.births[legs[0][0], 0] >= 0:
                legs.insert(0, tally.births[legs[0][0]].tolist())
        names = ("number", "wait", "settled", "weight", "cycle", "variance", "reach")
        self.report = {name: getattr(tally, name) for name in names}
        self.report |= {"origin": origin, "legs": legs}
