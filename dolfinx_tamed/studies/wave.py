"""Some consecutive samples that advance together, spread over a team's groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.noise.streams import Brownian
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.memory import require_memory
from dolfinx_tamed.stepping.engine import Batch, Engine
from dolfinx_tamed.stepping.start import Start
from dolfinx_tamed.studies.clock import Clock
from dolfinx_tamed.studies.observables import Observables
from dolfinx_tamed.studies.supervisor import State, Supervisor
from dolfinx_tamed.studies.team import Team

_MAX_MARKS = 2048  # between two pauses, which bounds the memory for them


@dataclass(frozen=True)
class Plan:
    """How the paths of a study are made and recorded.

    Attributes:
        starts: Dealt out to the samples in turn.
        stride: The steps between two measurements.
        block: For time averages, the steps in a row. The row holds the sum of the measurements
            in it, beside the last of them. Otherwise each measurement is a row.
    """

    team: Team
    engine: Engine
    brownian: Brownian
    starts: Sequence[Start]
    clock: Clock
    observables: Observables
    stride: int
    block: int | None = None

    @property
    def row_stride(self) -> int:
        return self.block or self.stride

    @property
    def rows(self) -> int:
        return -(-self.clock.steps // self.row_stride) + 1

    @property
    def times(self) -> NDArray[np.float64]:
        return self.clock.times(self.clock.marks(self.row_stride))

    @property
    def wave_size(self) -> int:
        """Enough samples to keep each group busy, in a few megabytes a rank."""
        numbers = self.engine.discretisation.nodes.total + self.rows * len(self.observables.names)
        batches = min(max(2**18 // (numbers * self.engine.width), 1), 16)
        return self.team.size * self.engine.width * batches

    def measure(self, state: NDArray[np.float64]) -> NDArray[np.float64]:
        """The observables of a state that no path need reach, as if it were the last."""
        batch = Batch.start([0], [state])
        probes = self.engine.advance(batch, self.brownian, 0, [0])
        return self.observables.combine(probes, self.times[-1:], batch.state)[0, 0]

    def require_memory(self, paths: int) -> None:
        numbers = self.rows * len(self.observables.names) + self.engine.discretisation.nodes.total
        what = f"Keeping {self.rows} rows for {paths} path(s)"
        require_memory(self.team.comm, 32.0 * paths * numbers, what, "Raise output.every.")


class Wave:
    """Paths at a common step, with what has been recorded of them."""

    def __init__(self, plan: Plan, samples: range, saved: State | None = None) -> None:
        self.plan, self.samples = plan, samples
        self.step = int(saved["step"]) if saved else 0
        self._nodes = plan.engine.discretisation.nodes
        self._measured = self.step if saved else -1
        self.batches: list[Batch] = []
        self._tables: list[NDArray[np.float64]] = []  # [path, last value or sum, row, observable]
        shape = (2 if plan.block else 1, plan.rows, len(plan.observables.names))
        labels = self._nodes.labels if saved else None
        with together(plan.team.comm):
            for share in plan.team.share(samples, plan.engine.width):
                self._tables.append(np.zeros((len(share), *shape)))
                if saved and labels is not None:
                    paths = slice(share.start - samples.start, share.stop - samples.start)
                    z, guess = (saved[name][paths].take(labels, 1) for name in ("state", "guess"))
                    batch = Batch(
                        np.array(share), z, guess, saved["failed"][paths].copy(), self.step
                    )
                    self._restore(self._tables[-1], saved["table"][paths], int(saved["row_stride"]))
                else:
                    starts = (plan.starts[k % len(plan.starts)](plan.brownian, k) for k in share)
                    batch = Batch.start(share, list(starts))
                self.batches.append(batch)

    @classmethod
    def resume(cls, plan: Plan, saved: State) -> "Wave":
        """The wave of a checkpoint, on a plan that may end later."""
        dt = plan.clock.dt
        if saved["step"] > plan.clock.steps:
            raise InputError(
                f"run.t_end = {plan.clock.t_end:g}, but the checkpoint is already at "
                f"t = {saved['step'] * dt:g}. Resume to that time or a later one."
            )
        if plan.row_stride % saved["row_stride"]:
            raise InputError(
                f"output.every gives rows {plan.row_stride * dt:g} apart, but the checkpoint's are "
                f"{saved['row_stride'] * dt:g} apart. Use that, or a multiple of it."
            )
        return cls(plan, range(saved["first"], saved["first"] + len(saved["failed"])), saved)

    @property
    def has_begun(self) -> bool:
        return self._measured >= 0

    def run(
        self,
        supervisor: Supervisor,
        state: Callable[[], State],
        share: tuple[float, float, float] = (0, 1, 1),
        stops: Sequence[int] = (),
        visit: Callable[[], None] = lambda: None,
    ) -> None:
        """Go to the end, with pauses.

        Args:
            state: What a checkpoint holds.
            share: For the progress: the work done before this wave, its own, and the total.
            stops: Strides at whose multiples `visit` must be called. It is called more often too.
        """
        plan, (before, own, total) = self.plan, share
        every = supervisor.store.every if supervisor.store else None
        saves = plan.clock.stride(every, "output.checkpoint_every", 0)
        strides = [*stops, saves, plan.stride if plan.observables.calls_python else 0]
        while self._measured < plan.clock.steps:
            first = self.step
            span = min(supervisor.span, _MAX_MARKS * plan.stride) if self.has_begun else 0
            ends = [(first // stride + 1) * stride for stride in strides if stride]
            self._advance(min(first + span, plan.clock.steps, *ends))
            visit()
            supervisor.path_steps += (self.step - first) * len(self.samples)
            save = bool(saves) and self.step % saves == 0 and self.step < plan.clock.steps
            done = before + own * self.step / plan.clock.steps
            supervisor.pause(self.step - first, done, total, state, save)

    def collect(self) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """On the root, table[path, last value or sum, row, observable], and `failed`."""
        return self._gather(self._tables), self._gather([batch.failed for batch in self.batches])

    def snapshot(self) -> State:
        """On the root, all that `resume` needs, in an order that no partition changes."""
        table, failed = self.collect()
        rows = -(-self.step // self.plan.row_stride) + 1
        state: State = {
            "first": self.samples.start,
            "step": self.step,
            "row_stride": self.plan.row_stride,
        }
        for name in ("state", "guess"):
            state[name] = self._gather([self._nodes.gather(getattr(b, name)) for b in self.batches])
        return state | {"failed": failed, "table": table[:, :, :rows]} if table.size else {}

    def _gather(self, arrays: Sequence[NDArray | None]) -> NDArray:
        team = self.plan.team
        starts = [int(batch.samples[0]) for batch in self.batches]
        pieces = {
            k: a for group in team.gather(list(zip(starts, arrays, strict=True))) for k, a in group
        }
        return (
            np.concatenate([pieces[start] for start in sorted(pieces)]) if pieces else np.empty(0)
        )

    def _advance(self, last: int) -> None:
        plan = self.plan
        marks = plan.clock.marks(plan.stride, self._measured + 1, last)
        rows, times = -(-marks // plan.row_stride), plan.clock.times(marks)
        ends = np.flatnonzero(np.diff(rows, append=-1))
        counted = (marks % plan.stride == 0)[:, None]
        with together(plan.team.comm), np.errstate(all="ignore"):
            for batch, table in zip(self.batches, self._tables, strict=True):
                probes = plan.engine.advance(batch, plan.brownian, last, marks.tolist())
                values = plan.observables.combine(probes, times, batch.state)
                table[:, 0, rows[ends]] = values[:, ends]
                if plan.block and len(marks):
                    firsts = np.r_[0, ends[:-1] + 1]
                    table[:, 1, rows[ends]] += np.add.reduceat(values * counted, firsts, axis=1)
        self.step = self._measured = last

    def _restore(self, table: NDArray[np.float64], old: NDArray[np.float64], stride: int) -> None:
        """Fill a table from one whose rows may be closer together."""
        rows = -(-np.arange(old.shape[2]) // (self.plan.row_stride // stride))
        ends = np.flatnonzero(np.diff(rows, append=-1))
        table[:, 0, : len(ends)] = old[:, 0, ends]
        if self.plan.block:
            table[:, 1, : len(ends)] = np.add.reduceat(old[:, 1], np.r_[0, ends[:-1] + 1], axis=1)
