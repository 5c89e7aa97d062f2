"""Pieces of work of unknown length, which each group of ranks takes in turn, between pauses."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from dolfinx_tamed.backends.runs import Runs
from dolfinx_tamed.backends.stopping import Stopper
from dolfinx_tamed.parallel import together
from dolfinx_tamed.sampling.control import RunControl, State
from dolfinx_tamed.sampling.nodal import Spread


class Task(Protocol):
    """Work for one group of ranks, on which it must go alike.

    Attributes:
        report: What it found, in plain values and small arrays. None until it is done.
    """

    report: State | None

    def advance(self, budget: int) -> int:
        """Take at most about so many steps, and return how many: at least 1."""

    def done(self) -> float:
        """The work so far, in the study's units."""

    def snapshot(self) -> State:
        """Plain values, small arrays and `Runs`."""


class TaskQueue:
    """This group's tasks. The methods are collective over all groups.

    Args:
        stoppers: All that the tasks use, with steppers of one kind.
        absorb: Gets each report, on every rank.
        own: The study's own part of a checkpoint.
    """

    def __init__(
        self,
        control: RunControl,
        stoppers: Sequence[Stopper],
        absorb: Callable[[State], None],
        own: Callable[[], State],
    ) -> None:
        self._control, self._stoppers, self._absorb, self._own = control, stoppers, absorb, own
        self._stepper, self._before = stoppers[0].stepper, sum(k.path_steps for k in stoppers)
        self._problem = self._stepper.discretisation.problem
        self.begun: deque[Task] = deque()

    def run(self, fresh: Iterable[Task], progress: Callable[[], tuple[float, float]]) -> None:
        """Finish the `begun` tasks and then these. `progress` counts only those reported."""
        control, groups, waiting = self._control, self._control.groups, iter(fresh)
        while True:
            with together(groups.comm):
                spent, reports = self._work(waiting, control.span)
            done = sum(task.done() for task in self.begun)
            taken = sum(stopper.path_steps for stopper in self._stoppers) - self._before
            own = spent, reports, len(self.begun), done, taken
            news = groups.comm.bcast(groups.gather(own))
            spents, reported, busy, dones, path_steps = zip(*news, strict=True)
            for report in (report for some in reported for report in some):
                self._absorb(report)
            control.path_steps, (before, total) = sum(path_steps), progress()
            control.pause(max(spents), before + sum(dones), total, self.snapshot)
            if not any(busy):
                return

    def snapshot(self) -> State:
        groups, tasks = self._control.groups, dict[str, State]()
        mine = {f"{groups.index}.{k}": self._spread(t.snapshot()) for k, t in enumerate(self.begun)}
        outlines = {
            name: {
                k: Spread(v.shape, range(0), {}) if isinstance(v, Spread) else v for k, v in items
            }
            for name, items in ((name, state.items()) for name, state in mine.items())
        }
        for theirs in groups.comm.bcast(groups.gather(outlines)):
            tasks |= theirs
        return self._own() | {"tasks": tasks | mine}

    def runs_of(self, saved: State, name: str, some: slice = slice(None)) -> Runs:
        """Some paths of the `Runs` of this name in a task's snapshot. On this group alone."""
        paths, blocks = saved[f"{name}.paths"][some].copy(), self._problem.nodes.blocks
        with together(blocks.comm):
            state, guess = (saved[f"{name}.{k}"].read(blocks.own, some) for k in ("state", "guess"))
        runs = Runs.start(self._stepper, paths["sample"], blocks.fetch(state))
        if guess.shape[1] == runs.guess.shape[1] > 0:  # unless the stepper is now another
            runs.guess[:] = blocks.fetch(guess)
        runs.paths[:] = paths
        return runs

    def _work(self, waiting: Iterator[Task], budget: int) -> tuple[int, list[State]]:
        """Leaves a task in `begun` unless there are no more."""
        spent, reports = 0, list[State]()
        while True:
            if not self.begun and (task := next(waiting, None)):
                self.begun.append(task)
            if not self.begun or spent >= budget:
                return spent, reports
            spent += self.begun[0].advance(budget - spent)
            if (report := self.begun[0].report) is not None:
                self.begun.popleft()
                reports.append(report)

    def _spread(self, state: State) -> State:
        blocks, flat = self._problem.nodes.blocks, dict[str, Any]()
        for name, value in state.items():
            if not isinstance(value, Runs):
                flat[name] = value
                continue
            flat[f"{name}.paths"] = value.paths
            for kind, array in ("state", self._problem.split(value.state)), ("guess", value.guess):
                pieces = {0: blocks.collect(np.asarray(array))} if array.shape[1] else {}
                flat[f"{name}.{kind}"] = Spread(
                    (*array.shape[:2], blocks.total), blocks.own, pieces
                )
        return flat
