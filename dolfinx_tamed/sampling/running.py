"""Some consecutive samples that advance together, dealt out to the groups of ranks."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.backends.interface import Batch
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.parallel import together
from dolfinx_tamed.sampling.control import RunControl, State
from dolfinx_tamed.sampling.nodal import Saved, Spread
from dolfinx_tamed.sampling.plan import SamplingPlan
from dolfinx_tamed.sampling.records import Records

_MAX_MARKS = 2048  # between two pauses, which bounds the memory for them


class Work(NamedTuple):
    """Where some samples stand in all of a study's work, for the progress."""

    before: float = 0
    own: float = 1
    total: float = 1


_ALL = Work()


class RunningSamples:
    """Paths at a common step, with what has been recorded of them."""

    def __init__(self, plan: SamplingPlan, samples: range, saved: State | None = None) -> None:
        self.plan, self.samples = plan, samples
        self.step = int(saved["step"]) if saved else 0
        self._problem = plan.stepper.discretisation.problem
        self._nodes = self._problem.nodes
        self._measured = self.step if saved else -1
        self.batches: list[Batch] = []
        self._records: list[Records] = []
        with together(plan.groups.comm):
            for share in plan.groups.share(samples, plan.stepper.width):
                shape = len(share), plan.rows, len(plan.observables.names)
                self._records.append(Records.empty(*shape, summed=bool(plan.block)))
                if saved:
                    paths = slice(share.start - samples.start, share.stop - samples.start)
                    self.batches.append(self._restore(share, saved, paths))
                else:
                    starts = [plan.starts[k % len(plan.starts)](plan.brownian, k) for k in share]
                    self.batches.append(Batch.start(plan.stepper.discretisation, share, starts))

    @classmethod
    def resume(cls, plan: SamplingPlan, saved: State) -> Self:
        """The samples of a checkpoint, on a plan that may end later."""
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

    @property
    def has_ended(self) -> bool:
        return self._measured >= self.plan.clock.steps

    def run(
        self,
        control: RunControl,
        state: Callable[[], State],
        work: Work = _ALL,
        stops: Sequence[int] = (),
        visit: Callable[[], None] = lambda: None,
    ) -> None:
        """Go to the end, with pauses.

        Args:
            state: What a checkpoint holds.
            stops: Strides at whose multiples `visit` must be called. It is called more often too.
        """
        plan = self.plan
        every = control.store.every if control.store else None
        saves = plan.clock.stride(every, "output.checkpoint_every", 0)
        strides = [*stops, saves, plan.stride if plan.observables.calls_python else 0]
        while not self.has_ended:
            first = self.step
            span = min(control.span, _MAX_MARKS * plan.stride) if self.has_begun else 0
            ends = [(first // stride + 1) * stride for stride in strides if stride]
            self._advance(min(first + span, plan.clock.steps, *ends))
            visit()
            control.path_steps += (self.step - first) * len(self.samples)
            save = bool(saves) and self.step % saves == 0 and not self.has_ended
            done = work.before + work.own * (1 if self.has_ended else self.step / plan.clock.steps)
            control.pause(self.step - first, done, work.total, state, save)

    def measure_again(self) -> None:
        """After the states have been changed from outside. Not for time averages."""
        self._measured = self.step - 1
        self._advance(self.step)

    def records(self) -> Records:
        """On the root, those of all the paths. Elsewhere, of none."""
        table = self._gather([records.stack() for records in self._records])
        return Records.unstack(table) if table.size else Records.empty(0, 0, 0, False)

    def failed(self) -> NDArray[np.int64]:
        """On the root, the step at which each path failed, or 0."""
        return self._gather([batch.failed for batch in self.batches])

    def snapshot(self) -> State:
        """All that `resume` needs, in an order that no partition changes."""
        table, stride = self.records().stack(), self.plan.row_stride
        state: State = {"first": self.samples.start, "step": self.step, "row_stride": stride}
        state |= {name: self._spread(name) for name in ("state", "guess")}
        return state | {
            "failed": self.failed(),
            "table": table[:, :, : -(-self.step // stride) + 1],
        }

    def _spread(self, name: str) -> Spread:
        """An array of the batches, over all the paths. A group keeps its own."""
        blocks, first = self._nodes.blocks, self.samples.start
        arrays = {int(batch.samples[0]) - first: getattr(batch, name) for batch in self.batches}
        shaped = self._problem.as_saved if name == "state" else np.asarray
        pieces = {k: blocks.collect(shaped(array)) for k, array in arrays.items()}
        inner = self.plan.groups.comm.bcast(pieces[0].shape[1:-1] if 0 in pieces else None)
        return Spread((len(self.samples), *inner, blocks.total), blocks.own, pieces)

    def _gather(self, arrays: Sequence[NDArray]) -> NDArray:
        groups = self.plan.groups
        starts = [int(batch.samples[0]) for batch in self.batches]
        pieces = {
            k: a
            for group in groups.gather(list(zip(starts, arrays, strict=True)))
            for k, a in group
        }
        return (
            np.concatenate([pieces[start] for start in sorted(pieces)]) if pieces else np.empty(0)
        )

    def _advance(self, last: int) -> None:
        plan = self.plan
        marks = plan.clock.marks(plan.stride, self._measured + 1, last)
        rows, times = -(-marks // plan.row_stride), plan.clock.times(marks)
        counted = (marks % plan.stride == 0)[:, None]
        with together(plan.groups.comm), np.errstate(all="ignore"):
            for batch, records in zip(self.batches, self._records, strict=True):
                probes = plan.stepper.advance(batch, plan.brownian, last, marks.tolist())
                if len(marks):
                    values = plan.observables.combine(probes, times, batch.state)
                    records.add(rows, values, values * counted if plan.block else None)
        self.step = self._measured = last

    def _restore(self, share: range, saved: State, paths: slice) -> Batch:
        """Some paths of a checkpoint, whose rows may be closer together than the plan's."""
        old = Records.unstack(saved["table"][paths])
        merged = self.plan.row_stride // int(saved["row_stride"])
        self._records[-1].add(-(-np.arange(old.last.shape[1]) // merged), old.last, old.sums)
        z, guess = (self._read(saved[name], paths) for name in ("state", "guess"))
        z = z.reshape(len(z), len(self._problem.fields) * self._nodes.count)
        if guess.ndim == z.ndim:  # format 1 has no axis for a single solve
            guess = guess[:, None]
        return Batch(np.array(share), z, guess, saved["failed"][paths].copy(), self.step)

    def _read(self, array: Saved, paths: slice) -> NDArray[np.float64]:
        blocks = self._nodes.blocks
        with together(blocks.comm):
            block = array.read(blocks.own, paths)
        return blocks.fetch(block)
