"""Run an ensemble some samples at a time, and keep only its statistics."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError, warn
from dolfinx_tamed.parallel import together
from dolfinx_tamed.sampling.control import RunControl, State
from dolfinx_tamed.sampling.nodal import CommonBlocks, Spread
from dolfinx_tamed.sampling.plan import SamplingPlan
from dolfinx_tamed.sampling.running import RunningSamples, Work
from dolfinx_tamed.statistics.correlation import Correlations
from dolfinx_tamed.statistics.delta import independent_error
from dolfinx_tamed.statistics.moments import BLOCK, Distribution, Moments
from dolfinx_tamed.studies.correlating import Correlator

_SETS = 128


@dataclass
class EnsembleSums:
    """The finished samples. Only the root's is filled, but for `field`.

    Attributes:
        series: Of the table [row, observable].
        ends: Blocks of [sample, observable] at the end.
        field: Of the last state, at the nodes in this rank's block.
        pairs: What the `correlator` takes of the last states, summed in `_SETS` sets of samples.
    """

    blocks: CommonBlocks
    series: Distribution
    ends: list[NDArray[np.float64]] = field(default_factory=list)
    failed: list[int] = field(default_factory=list)
    failed_at: list[int] = field(default_factory=list)
    field: Moments = field(default_factory=Moments)
    correlator: Correlator | None = None
    pairs: Any = 0.0

    @property
    def values(self) -> NDArray[np.float64]:
        return np.concatenate([self.series.waiting[:0, -1], *self.ends])

    def absorb(self, running: RunningSamples) -> None:
        rows, failed = running.records().last, running.failed()
        self._absorb_field(running)
        if self.correlator:
            self._absorb_pairs(running, self.correlator)
        if running.plan.groups.is_root:
            self.series.add(rows[failed == 0])
            self.ends.append(np.where(failed[:, None] == 0, rows[:, -1], np.nan))
            self.failed += (running.samples.start + np.flatnonzero(failed)).tolist()
            self.failed_at += failed[failed > 0].tolist()

    def snapshot(self) -> State:
        series: Any = self.series
        state = {"sketch": series.sketch, "waiting": series.waiting, "values": self.values}
        state |= {"failed": self.failed, "failed_at": self.failed_at}
        state |= {"pairs": self.pairs, "levels": self.correlator.levels} if self.correlator else {}
        moments = dict(vars(self.field))
        for name in ("mean", "squares") if self.field.count else ():
            shape = *moments[name].shape[:-1], self.blocks.total
            moments[name] = Spread(shape, self.blocks.own, {0: moments[name]})
        return state | {"absorbed": vars(series.absorbed), "field": moments}

    @classmethod
    def restore(cls, blocks: CommonBlocks, state: State) -> EnsembleSums:
        series = Distribution(Moments(**state["absorbed"]), state["sketch"], state["waiting"])
        failures, moments = (list(state["failed"]), list(state["failed_at"])), dict(state["field"])
        for name in ("mean", "squares") if moments["count"] else ():
            moments[name] = moments[name].read(blocks.own)
        return cls(
            blocks,
            series,
            [state["values"]],
            *failures,
            Moments(**moments),
            pairs=state.get("pairs", 0.0),
        )

    def correlation(self) -> Correlations:
        """Collective. The sets are independent, and stand in for the samples."""

        def sets() -> NDArray[np.float64]:
            sound = np.delete(np.arange(len(self.values)), self.failed)
            counts = np.bincount(sound % _SETS, minlength=_SETS)
            sums, sizes = self.pairs[counts > 0], counts[counts > 0, None, None]
            mean = sums.sum(axis=0) / sizes.sum()
            return np.asarray(mean + (sums - sizes * mean) / sizes.mean())

        return self.correlator.result(sets, independent_error) if self.correlator else None

    def _absorb_pairs(self, running: RunningSamples, correlator: Correlator) -> None:
        sums = np.zeros((_SETS, *correlator.shape))
        for batch in running.batches:
            for k in np.flatnonzero(batch.failed == 0):
                sums[batch.samples[k] % _SETS] += correlator(batch.state[k])
        self.pairs = self.pairs + sum(running.plan.groups.gather(sums))

    def _absorb_field(self, running: RunningSamples) -> None:
        groups, problem = running.plan.groups, running.plan.stepper.discretisation.problem
        own = sum((Moments.of(b.state[b.failed == 0]) for b in running.batches), Moments())
        size = len(problem.fields) * problem.nodes.count
        counts = groups.comm.bcast(groups.gather(own.count))
        values = np.array([own.mean, own.squares]) if own.count else np.zeros((2, size))
        values = problem.as_saved(values)
        for count, (mean, squares) in zip(counts, self.blocks.collect(values), strict=True):
            self.field += Moments(count, mean, squares)


def take_samples(
    plan: SamplingPlan, control: RunControl, samples: int, correlation: bool
) -> EnsembleSums:
    """Samples 0 … `samples` − 1, less those that the checkpoint holds."""
    plan.require_memory(min(samples, plan.samples_at_once + 2 * BLOCK))
    blocks = CommonBlocks(plan.groups, plan.stepper.discretisation.nodes)
    sums = EnsembleSums(blocks, Distribution.empty(plan.rows, len(plan.observables.names)))
    if saved := _usable(plan, control.saved, samples):
        running = RunningSamples.resume(plan, saved["wave"])
        with together(plan.groups.comm):
            sums = EnsembleSums.restore(blocks, saved["tally"]) if running.samples.start else sums
    else:
        running = RunningSamples(plan, range(min(plan.samples_at_once, samples)))
    if correlation:
        sums.correlator = Correlator(running, saved["tally"]["levels"] if saved else None)

    def state() -> State:
        return {"wave": running.snapshot(), "tally": sums.snapshot(), "steps": plan.clock.steps}

    with control.open():
        control.start_clock()
        while True:
            running.run(control, state, Work(running.samples.start, len(running.samples), samples))
            last = running.samples.stop == samples
            if last or (control.store and control.store.every):
                control.save(state)
            sums.absorb(running)
            if last:
                return sums
            running = RunningSamples(
                plan, range(samples)[running.samples.stop :][: plan.samples_at_once]
            )


def _usable(plan: SamplingPlan, saved: State | None, samples: int) -> State | None:
    if saved is None:
        return None
    last = saved["wave"]
    if (begun := last["first"] + len(last["failed"])) > samples:
        raise InputError(
            f"ensemble.samples = {samples}, but the checkpoint holds {begun}. Resume with at "
            "least that many."
        )
    if last["first"] == 0 or (saved["steps"], last["row_stride"]) == (
        plan.clock.steps,
        plan.stride,
    ):
        return saved
    if saved["steps"] >= plan.clock.steps:
        raise InputError(
            f"run.t_end or output.every has changed: the checkpoint's samples end at "
            f"{saved['steps'] * plan.clock.dt:g}, with rows {last['row_stride'] * plan.clock.dt:g} "
            "apart. Resume with those, or to a later t_end."
        )
    warn(
        f"A checkpoint keeps the statistics of finished samples and not their states, so all "
        f"{begun} are run again from t = 0 to reach the later t_end."
    )
    return None
