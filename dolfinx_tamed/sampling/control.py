"""The pauses in a long study, at which it reports progress, saves its state, or stops."""

import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np

from dolfinx_tamed.backends.interface import Backend
from dolfinx_tamed.errors import Interrupted
from dolfinx_tamed.sampling.groups import RankGroups
from dolfinx_tamed.sampling.identity_details import settled
from dolfinx_tamed.sampling.metering import MeteredStepper
from dolfinx_tamed.sampling.results import Outcome, Solver, Timing
from dolfinx_tamed.tables import Table

type Progress = Callable[[float, float], None]
type State = dict[str, Any]

_SECONDS_BETWEEN_PAUSES = 0.25
_SECONDS_AT_SHORT_NOTICE = 0.05


def is_at_short_notice() -> bool:
    """Open MPI's mpirun ends a job by SIGCONT, SIGTERM and SIGKILL, with 0.25 s between them."""
    return "OMPI_COMM_WORLD_SIZE" in os.environ


class Store(Protocol):
    """Where a study's state is kept. `io.checkpoints.Checkpoints` is one.

    `is_due` and `preview` are called on the root, and the others on all ranks. Of a state to save,
    the root's values count, and every rank's part of a `Spread`. That is loaded as a `Saved`.
    """

    every: float | None
    signal: int

    def load(self, comm: MPI.Comm, name: str, identity: State) -> State | None: ...
    def taming(self, comm: MPI.Comm, name: str) -> str | None: ...
    def open(self, comm: MPI.Comm) -> AbstractContextManager[None]: ...
    def is_due(self) -> bool: ...
    def save(self, name: str, identity: State, state: State) -> None: ...
    def preview(self, series: Table) -> None: ...


class RunControl:
    """Pauses one pass of a study on all its ranks.

    Args:
        name: Tells this pass's checkpoints from those of another pass.
        identity: Gives what must not change between a checkpoint and its use.
        began: When the study's set-up began, by `time.perf_counter`.

    Attributes:
        saved: The state to resume from, if there is one.
        span: How many steps to take before the next pause.
    """

    def __init__(
        self,
        groups: RankGroups,
        store: Store | None,
        progress: Progress | None,
        name: str,
        identity: Callable[[], State],
        began: float,
    ) -> None:
        self.groups, self.store, self._progress, self._name = groups, store, progress, name
        self._identity = identity() if store else {}
        self.saved = store.load(groups.comm, name, settled(self._identity)) if store else None
        self.lacks_readings = bool(self.saved and "readings" not in self.saved)
        self._readings = self.saved.pop("readings", {}) if self.saved else {}
        self._metered: dict[int, MeteredStepper] = {}
        self.span, self.path_steps = 1, 0
        is_hurried = store and is_at_short_notice()
        self._interval = _SECONDS_AT_SHORT_NOTICE if is_hurried else _SECONDS_BETWEEN_PAUSES
        self._share = 1.0
        self._began = self._started = self._paused = began

    @contextmanager
    def open(self) -> Iterator[None]:
        """Take over the store. Until here a study has changed nothing that it found."""
        with self.store.open(self.groups.comm) if self.store else nullcontext():
            yield
        # One that came after the last pause. A pass ends with a checkpoint.
        if self.store and (stop := self.groups.comm.allreduce(int(self.store.signal), MPI.MAX)):
            raise self._interruption(stop)

    def meter(
        self, stepper: Backend, end: int, samples: range = range(2), level: int = 0
    ) -> MeteredStepper:
        """The stepper with a meter on its first samples, whose readings go in the checkpoint."""
        metered = self._metered[level] = MeteredStepper(stepper, end, samples.start, len(samples))
        metered.restore(self._readings.get(str(level), np.empty((0, 6))))
        return metered

    def outcome(self, quiet: bool = False) -> Outcome:
        """With the verdict on the finest level that has a meter."""
        finest = self._metered[max(self._metered)]
        reaction = finest.judge(self.groups.comm, quiet)
        backend, own = finest.stepper.report()
        each = self.groups.comm.allgather([] if finest.discretisation.comm.rank else own)
        solver = Solver.of(backend, [report for reports in each for report in reports])
        return Outcome(self.timing(), finest.discretisation.taming.kind, reaction, solver)

    def start_clock(self) -> None:
        """End the set-up."""
        self.groups.comm.Barrier()
        self._started = self._paused = time.perf_counter()

    def timing(self) -> Timing:
        timing = Timing(self._started - self._began, self._paused - self._started, self.path_steps)
        return self.groups.comm.bcast(timing)

    def pause(
        self, taken: int, done: float, total: float, state: Callable[[], State], save: bool = False
    ) -> None:
        """Pause on all ranks, after `taken` steps. `state` is called on all of them, or on none."""
        due = bool(self.store and self.groups.is_root and self.store.is_due())
        news = np.array(
            [time.perf_counter() - self._paused, due, self.store.signal if self.store else 0]
        )
        self.groups.comm.Allreduce(MPI.IN_PLACE, news, MPI.MAX)
        seconds, due, stop = news[0], bool(news[1]), int(news[2])
        if taken:
            fitting = int(taken * self._interval / max(seconds, 1e-6))
            self.span = max(1, min(fitting, 16 * self.span))
        if self._progress and self.groups.is_root:
            self._progress(done, total)
        if save or due or stop:
            self.save(state)
        self._paused, self._share = time.perf_counter(), done / total
        if stop:
            raise self._interruption(stop)

    def save(self, state: Callable[[], State]) -> None:
        if store := self.store:
            readings = {str(k): w.snapshot(self.groups.comm) for k, w in self._metered.items()}
            contents = state() | {"readings": readings}
            store.save(self._name, settled(self._identity), contents)

    def _interruption(self, number: int) -> Interrupted:
        return Interrupted(
            f"Stopped by {signal.Signals(number).name} at {100 * self._share:.0f}%, with a "
            "checkpoint. Go on with --resume.",
            number,
        )
