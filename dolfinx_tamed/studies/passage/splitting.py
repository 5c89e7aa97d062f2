"""The mean time of a rare passage, from independent repeats of splitting."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import NumericalError, warn
from dolfinx_tamed.noise.streams import Brownian
from dolfinx_tamed.observables.observables import Observables
from dolfinx_tamed.parallel import together
from dolfinx_tamed.sampling.control import RunControl, State
from dolfinx_tamed.sampling.metering import PATHS
from dolfinx_tamed.sampling.tasks import TaskQueue
from dolfinx_tamed.space.memory import require_memory
from dolfinx_tamed.statistics.splitting import Repeats
from dolfinx_tamed.studies.passage.basin import Basin, BasinSearch
from dolfinx_tamed.studies.passage.course import Course
from dolfinx_tamed.studies.passage.repeat import Repeat, Setting
from dolfinx_tamed.studies.passage.results import SplitPassage
from dolfinx_tamed.studies.passage.transitions import replay

MIN_REPEATS = 16
KEPT_PATHS = 6
_NUMBERS_IN_SEARCH = 2**22
_PATIENCE = 1000  # times the time to forget the start


class Splitting:
    """Which repeats are run depends on their results alone, and so not on the ranks."""

    def __init__(self, course: Course, control: RunControl, seed: int, replicas: int) -> None:
        self._course, self._control, self._seed, self._replicas = course, control, seed, replicas
        groups, saved = control.groups, control.saved or {}
        require_memory(
            groups.comm,
            64.0 * groups.size * replicas * course.state_size,
            f"Keeping {replicas} replicas on each of {groups.size} group(s) of ranks",
            "Lower passage.replicas, or raise run.ranks_per_path.",
        )
        self._basin: list[Any] = saved.get("basin", [])
        self._reports: dict[int, State] = {int(k): v for k, v in saved.get("reports", {}).items()}
        self._queue = TaskQueue(control, [course.stopper], self._absorb, self._snapshot)
        self._meter = control.meter(course.stopper.stepper, -1, range(PATHS))

    def run(self, rtol: float, wait: float) -> tuple[SplitPassage, Setting]:
        """`wait` is a time for which any path may stay away from the basin."""
        control, course = self._control, self._course
        with control.open():
            control.start_clock()
            if not self._basin:
                once = [course] if control.groups.index == 0 else []
                fitting = max(2 * self._replicas, _NUMBERS_IN_SEARCH // course.state_size)
                more = min(MIN_REPEATS * self._replicas, fitting)
                searches = (BasinSearch(k, Brownian(self._seed), self._meter, more) for k in once)
                self._queue.run(searches, lambda: (0, 1))
            basin = Basin(*self._basin)
            patience = max(_PATIENCE * basin.steps, min(math.ceil(wait / course.discr.dt), 2**46))
            setting = Setting(course, basin, self._seed, self._replicas, patience)
            repeats = self._repeat(setting, rtol)
            control.save(self._queue.snapshot)
        return self._result(setting, repeats, rtol), setting

    def transitions(
        self, setting: Setting, count: int, recorded: Observables, observers: Sequence[Any]
    ) -> list[dict[str, Array]]:
        """Of the first of so many repeats. Call it last, since each pass clears the folder."""
        groups, reports = self._control.groups, (self._reports[k] for k in range(count))
        kept = [report for report in reports if report["legs"]][:KEPT_PATHS]
        with self._control.open(), together(groups.comm):
            mine = {
                k: replay(setting, kept[k], recorded, () if k else observers)
                for k in range(len(kept))[groups.index :: groups.size]
            }
        paths = {k: v for some in groups.comm.bcast(groups.gather(mine)) for k, v in some.items()}
        return [paths[k] for k in sorted(paths)]

    def _absorb(self, report: State) -> None:
        if "basin" in report:
            self._basin = report["basin"]
        else:
            self._reports[report["number"]] = report

    def _snapshot(self) -> State:
        return {"basin": self._basin, "reports": {str(k): v for k, v in self._reports.items()}}

    def _repeat(self, setting: Setting, rtol: float) -> Repeats:
        """In rounds, each of which at most doubles their number."""
        groups, queue, dt = self._control.groups, self._queue, setting.course.discr.dt
        tasks = self._control.saved["tasks"].values() if self._control.saved else ()
        begun = {saved["number"]: saved for saved in tasks if saved}

        def task(number: int) -> Repeat:
            if not (saved := begun.get(number)):
                return Repeat.start(setting, number)
            runs = (queue.runs_of(saved, name) for name in ("anchors", "trials"))
            return Repeat.resume(setting, saved, *runs)

        count, most = MIN_REPEATS, max(4 * MIN_REPEATS, math.ceil(4 / rtol**2))
        while True:
            mine = [k for k in range(count) if k not in self._reports][groups.index :: groups.size]
            queue.begun.extend(task(k) for k in mine if k in begun)
            if not self._reports.keys() >= set(range(count)):
                fresh = (task(k) for k in mine if k not in begun)
                queue.run(fresh, lambda total=count: (len(self._reports), total))  # type: ignore[misc]
            columns = {k: np.array([self._reports[n][k] for n in range(count)]) for k in _COLUMNS}
            wait, settled, chance, cycle, variance = columns.values()
            repeats = Repeats(wait * dt, settled, chance, cycle * dt, variance)
            time = repeats.time()
            if time.stderr <= rtol * time.mean or count >= most or not math.isfinite(time.mean):
                return repeats
            needed = min(1.1 * count * (time.stderr / time.mean / rtol) ** 2, 2 * count, most)
            count = 8 * math.ceil(needed / 8)

    def _result(self, setting: Setting, repeats: Repeats, rtol: float) -> SplitPassage:
        course, basin, time = setting.course, setting.basin, repeats.time()
        outcome, levels = self._control.outcome(), basin.sign * setting.levels
        reach = np.array([self._reports[k]["reach"] for k in range(len(repeats))])
        if not math.isfinite(time.mean):
            raise NumericalError(
                f"No repeat got {course.name} beyond {levels[reach.any(axis=0)][-1]:.4g}, where "
                f"all replicas were level. Check that the target, {course.target:g}, can be "
                "reached, and choose a coordinate that varies smoothly."
            )
        converged = time.stderr <= rtol * time.mean
        if complaint := repeats.complaint():
            warn(
                f"{complaint} So the time may be too long, by more than its error bar. "
                + (
                    f"{course.name} is a poor coordinate: choose one that tells how near a path is "
                    "to the point of no return, or raise passage.replicas."
                    if repeats.is_poor
                    else "Raise passage.replicas."
                )
            )
        elif not converged:
            warn(
                f"After {len(repeats)} repeats the error is {time.stderr / time.mean:.2g} of "
                f"the time, "
                f"above passage.rtol = {rtol:g}. Raise passage.replicas, or rtol."
            )
        reach /= repeats.settled.mean() or 1
        has_basin = bool(len(levels))
        return SplitPassage(
            course.name,
            course.target,
            time,
            converged,
            setting.replicas,
            (basin.sign * basin.floor, basin.sign * basin.rim) if has_basin else None,
            repeats,
            {"level": levels, "chance": reach.mean(axis=0), "stderr": _errors(reach)},
            [],
            **outcome._asdict(),
        )


_COLUMNS = ("wait", "settled", "weight", "cycle", "variance")


def _errors(rows: Array) -> Array:
    """Of the columns' means, whose squares may underflow."""
    scale = np.maximum(rows.max(axis=0), 1e-300)
    return scale * (rows / scale).std(axis=0, ddof=1) / math.sqrt(len(rows))
