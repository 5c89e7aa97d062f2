"""Measure the step's bias in a passage, on as many twins as it takes to say whether it matters."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import NumericalError, warn
from dolfinx_tamed.parallel import together
from dolfinx_tamed.sampling.control import RunControl, State
from dolfinx_tamed.sampling.passes import FINER, HALF, Pass
from dolfinx_tamed.sampling.results import Timing
from dolfinx_tamed.sampling.tasks import Task, TaskQueue
from dolfinx_tamed.statistics.bias import warn_of_bias
from dolfinx_tamed.statistics.lateness import Lateness, warn_of_lateness
from dolfinx_tamed.studies.passage.course import Course
from dolfinx_tamed.studies.passage.results import Passage
from dolfinx_tamed.theory.weak_order import bias_orders


class Pairing(Protocol):
    """A method's samples or repeats, by number, each with its twins on the course `half`.

    A task reports `rows`, each of which begins with its number, and the `extent` of its states.
    Its snapshot has its `numbers`.
    """

    @property
    def course(self) -> Course: ...
    @property
    def half(self) -> Course: ...
    @property
    def end(self) -> int: ...
    def finer(self, quarter: Course) -> Self: ...
    def tasks(self, numbers: list[int]) -> Iterable[Task]: ...
    def resume(self, queue: TaskQueue, saved: State) -> Task: ...
    def compare(self, rows: Array, orders: tuple[float, ...]) -> dict[str, Lateness]: ...


@dataclass(frozen=True)
class Effort:
    """How many samples or repeats to pair: `first`, and then twice as many each time.

    Attributes:
        modest: From here on, only a bias that may well matter is worth more.
    """

    first: int
    modest: int
    most: int


class _Twinning:
    """One pass, with a checkpoint of its own."""

    def __init__(self, pairing: Pairing, control: RunControl) -> None:
        self._pairing, self._control, saved = pairing, control, control.saved or {}
        if saved.get("end") != pairing.end:  # the study has been resumed to another t_end
            saved = {}
        self._rows: list[Array] = [saved["rows"]] if len(saved.get("rows", ())) else []
        self._extent: float = saved.get("extent", 0.0)
        stoppers = pairing.course.stopper, pairing.half.stopper
        self._queue = TaskQueue(control, stoppers, self._absorb, self._snapshot)
        self._begun = list(saved.get("tasks", {}).values())

    @contextmanager
    def open(self) -> Iterator[Self]:
        control, groups = self._control, self._control.groups
        with together(groups.comm):
            mine = self._begun[groups.index :: groups.size]
            self._queue.begun.extend(self._pairing.resume(self._queue, saved) for saved in mine)
        with control.open():
            control.start_clock()
            yield self
            control.save(self._queue.snapshot)

    def upto(self, count: int) -> dict[str, Lateness]:
        groups, discr = self._control.groups, self._pairing.course.discr
        known = [rows[:, 0] for rows in self._rows] + [saved["numbers"] for saved in self._begun]
        new = np.setdiff1d(np.arange(count), np.concatenate([[], *known]))
        fresh = self._pairing.tasks(new[groups.index :: groups.size].tolist())
        self._queue.run(fresh, lambda: (min(sum(map(len, self._rows)), count), count))
        with together(groups.comm):
            orders = bias_orders(discr, self._extent, False)
        rows = np.concatenate(self._rows)
        return self._pairing.compare(rows[np.argsort(rows[:, 0])[:count], 1:], orders)

    def _absorb(self, report: State) -> None:
        self._rows.append(report["rows"])
        self._extent = max(self._extent, report["extent"])

    def _snapshot(self) -> State:
        rows = np.concatenate(self._rows) if self._rows else np.empty(0)
        return {"rows": rows, "extent": self._extent, "end": self._pairing.end}


@dataclass(frozen=True)
class Halving:
    """The passes at shorter steps, with what they borrow from the study.

    Attributes:
        course_at: The course at dt over a factor.
        control_of: That of a later pass.
    """

    course_at: Callable[[int], Course]
    control_of: Callable[[Pass], RunControl]

    def check[T: Passage](self, result: T, pairing: Pairing, effort: Effort, bias: bool) -> T:
        """Warn if the bias matters. With `bias`, give it to each of the result's estimates."""
        try:
            first, timing = self._pair(pairing, HALF, effort)
            second: dict[str, Lateness] = {}
            if bias and len(first["time"].orders) > 1:
                finer = pairing.finer(self.course_at(FINER[1].factor))
                second, more = self._pair(finer, FINER[1], effort)
                timing += more
        except NumericalError as error:
            warn(f"The step's bias is unknown, since a path at a shorter step failed. {error}")
            return result
        found: dict[str, Any] = {}
        with np.errstate(all="ignore"):
            for name in first if bias else ():
                plain = getattr(result, name)
                found[name] = replace(plain, bias=first[name].bias(plain.mean, second.get(name)))
            if not warn_of_lateness(first, pairing.course.discr.dt):
                warn_of_bias(found, {name: own.of(own.change) for name, own in first.items()})
        return replace(result, **found | {"timing": vars(result)["timing"] + timing})

    def _pair(
        self, pairing: Pairing, which: Pass, effort: Effort
    ) -> tuple[dict[str, Lateness], Timing]:
        control, count = self.control_of(which), effort.first
        with _Twinning(pairing, control).open() as twinning:
            while True:
                found, is_costly = twinning.upto(count), count >= effort.modest
                if count == effort.most or all(k.is_settled(is_costly) for k in found.values()):
                    return found, control.timing()
                count = min(2 * count, effort.most if is_costly else effort.modest)
