"""Run the chains of a time average, and keep their sums over blocks of time."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.stepping.gauge import Reaction
from dolfinx_tamed.studies.estimates import warn_of_failures
from dolfinx_tamed.studies.results import Timing
from dolfinx_tamed.studies.supervisor import State, Supervisor
from dolfinx_tamed.studies.wave import Plan, Wave


@dataclass(frozen=True)
class Chains:
    """What was recorded of the chains. Only the root has the table.

    Attributes:
        table: [chain, last value or sum, row, observable]. Row 0 is the start, and each later
            row is the block of time that ends at `times[row]`.
        sizes: How many measurements each row sums. The last block may be short.
        extent: The greatest |u| in the last states, on every rank.
    """

    names: list[str]
    times: NDArray[np.float64]
    table: NDArray[np.float64]
    sizes: NDArray[np.int64]
    count: int
    failed: list[int]
    timing: Timing
    extent: float
    taming: str
    reaction: Reaction

    def without(self, failed: list[int]) -> "Chains":
        return replace(self, failed=sorted({*self.failed, *failed}))

    def trace(self, name: str) -> NDArray[np.float64]:
        return self._column(0, name)

    def means(self, name: str) -> NDArray[np.float64]:
        """The means over the whole blocks."""
        whole = np.flatnonzero(self.sizes[1:] == self.sizes[1]) + 1
        return self._column(1, name)[:, whole] / self.sizes[1]

    def average(self, name: str, dropped: int) -> float:
        """Over all chains, and all measurements after the first `dropped` blocks."""
        sums = self._column(1, name)[:, dropped + 1 :]
        return float(sums.sum() / (len(sums) * self.sizes[dropped + 1 :].sum()))

    def _column(self, layer: int, name: str) -> NDArray[np.float64]:
        return np.delete(self.table[:, layer, :, self.names.index(name)], self.failed, axis=0)


def run_chains(plan: Plan, supervisor: Supervisor, count: int, quiet: bool) -> Chains:
    """Chains 0 … `count` − 1, from the supervisor's checkpoint if it has one.

    Chains that are added on resuming form a wave of their own.
    """
    plan.require_memory(count)
    waves = [Wave.resume(plan, saved) for saved in (supervisor.saved or {}).values()]
    if (begun := sum(len(wave.samples) for wave in waves)) > count:
        raise InputError(
            f"ergodic.chains = {count}, but the checkpoint holds {begun}. Resume with at least "
            "that many."
        )
    if begun < count:
        waves.append(Wave(plan, range(begun, count)))

    def state() -> State:
        return {str(k): wave.snapshot() for k, wave in enumerate(waves) if wave.has_begun}

    with supervisor.open():
        supervisor.start_clock()
        for wave in waves:
            wave.run(supervisor, state, (wave.samples.start, len(wave.samples), count))
        supervisor.save(state)
    table, steps = (
        np.concatenate(parts) for parts in zip(*(w.collect() for w in waves), strict=True)
    )
    steps = plan.team.comm.bcast(steps)
    if failed := np.flatnonzero(steps).tolist():
        failure = plan.engine.discretisation.failure(
            int(steps[failed[0]]), failed[0], f"Chain {failed[0]}", plan.team.comm
        )
        if len(failed) == count:
            raise failure
        warn_of_failures(failed, count, "chains", failure)
    sizes = np.diff(plan.clock.marks(plan.row_stride) // plan.stride, prepend=-1)
    ends = [abs(b.state[b.failed == 0]).max(initial=0) for w in waves for b in w.batches]
    extent = max(plan.team.comm.allgather(float(max(ends, default=0))))
    return Chains(
        plan.observables.names,
        plan.times,
        table,
        sizes,
        count,
        failed,
        supervisor.timing(),
        extent,
        plan.engine.discretisation.taming.kind,
        supervisor.reaction(quiet),
    )
