"""Run the chains of a time average, and keep their sums over blocks of time."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.diagnostics.failure import failure_of
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.sampling.control import RunControl, State
from dolfinx_tamed.sampling.plan import SamplingPlan
from dolfinx_tamed.sampling.results import Outcome
from dolfinx_tamed.sampling.running import RunningSamples, Work
from dolfinx_tamed.statistics.estimates import warn_of_failures
from dolfinx_tamed.studies.ergodic.pair_sums import PairSums


@dataclass(frozen=True)
class Chains:
    """What was recorded of the chains. Only the root has `last` and `sums`.

    Attributes:
        last: [chain, row, observable] at `times`. Row 0 is the start.
        sums: The same for the sums over the blocks of time that end there.
        sizes: How many measurements each row sums. The last block may be short.
        extents: The greatest size of each field in the last states, on this rank.
    """

    names: list[str]
    times: NDArray[np.float64]
    last: NDArray[np.float64]
    sums: NDArray[np.float64]
    sizes: NDArray[np.int64]
    count: int
    failed: list[int]
    extents: NDArray[np.float64]
    outcome: Outcome
    pairs: PairSums | None

    def without(self, failed: list[int]) -> Chains:
        return replace(self, failed=sorted({*self.failed, *failed}))

    def trace(self, name: str) -> NDArray[np.float64]:
        return self._column(self.last, name)

    def means(self, name: str) -> NDArray[np.float64]:
        """The means over the whole blocks."""
        whole = np.flatnonzero(self.sizes[1:] == self.sizes[1]) + 1
        return self._column(self.sums, name)[:, whole] / self.sizes[1]

    def average(self, name: str, dropped: int) -> float:
        """Over all chains, and all measurements after the first `dropped` blocks."""
        sums = self._column(self.sums, name)[:, dropped + 1 :]
        return float(sums.sum() / (len(sums) * self.sizes[dropped + 1 :].sum()))

    def samples(self, dropped: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """After the burn-in: the means [chain, block, observable], and each one's average."""
        means = np.stack([self.means(name)[:, dropped:] for name in self.names], axis=-1)
        return means, np.array([self.average(name, dropped) for name in self.names])

    def _column(self, table: NDArray[np.float64], name: str) -> NDArray[np.float64]:
        return np.delete(table[:, :, self.names.index(name)], self.failed, axis=0)


def run_chains(
    plan: SamplingPlan, control: RunControl, count: int, quiet: bool, correlation: bool
) -> Chains:
    """Chains 0 … `count` − 1, from the checkpoint if it has one.

    Chains that are added on resuming run as a set of their own.
    """
    plan.require_memory(count)
    saved = dict(control.saved or {})
    saved_pairs = saved.pop("pairs", None)
    sets = [RunningSamples.resume(plan, one) for one in saved.values()]
    if (begun := sum(len(running.samples) for running in sets)) > count:
        raise InputError(
            f"ergodic.chains = {count}, but the checkpoint holds {begun}. Resume with at least "
            "that many."
        )
    if begun < count:
        sets.append(RunningSamples(plan, range(begun, count)))
    pairs = PairSums(sets[0], count, saved_pairs) if correlation else None

    def state() -> State:
        begun = {str(k): running.snapshot() for k, running in enumerate(sets) if running.has_begun}
        return begun | ({"pairs": pairs.snapshot()} if pairs else {})

    with control.open():
        control.start_clock()
        for running in sets:
            work = Work(running.samples.start, len(running.samples), count)
            if pairs:
                running.run(control, state, work, [plan.row_stride], partial(pairs.take, running))
            else:
                running.run(control, state, work)
        control.save(state)
    records = [running.records() for running in sets]
    last = np.concatenate([part.last for part in records])
    sums = np.concatenate([part.last if part.sums is None else part.sums for part in records])
    steps = plan.groups.comm.bcast(np.concatenate([running.failed() for running in sets]))
    if failed := np.flatnonzero(steps).tolist():
        failure = failure_of(
            plan.stepper.discretisation,
            int(steps[failed[0]]),
            failed[0],
            f"Chain {failed[0]}",
            plan.groups.comm,
        )
        if len(failed) == count:
            raise failure
        warn_of_failures(failed, count, "chains", failure)
    sizes = np.diff(plan.clock.marks(plan.row_stride) // plan.stride, prepend=-1)
    problem = plan.stepper.discretisation.problem
    ends = (problem.split(b.state[b.failed == 0]) for running in sets for b in running.batches)
    extents = np.zeros(len(problem.fields))
    for states in ends:
        extents = np.maximum(extents, abs(states).max(axis=(0, 2), initial=0))
    names, outcome = plan.observables.names, control.outcome(quiet)
    return Chains(names, plan.times, last, sums, sizes, count, failed, extents, outcome, pairs)
