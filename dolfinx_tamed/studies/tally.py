"""Run an ensemble wave by wave, and keep only its statistics."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError, warn
from dolfinx_tamed.studies.statistics import BLOCK, Distribution, Moments
from dolfinx_tamed.studies.supervisor import State, Supervisor
from dolfinx_tamed.studies.wave import Plan, Wave


@dataclass
class Tally:
    """The finished samples. Only the root's is filled.

    Attributes:
        series: Of the table [row, observable].
        ends: Blocks of [sample, observable] at the end.
        field: Of the last state, with the nodes in the order of their labels.
    """

    series: Distribution
    ends: list[NDArray[np.float64]] = field(default_factory=list)
    failed: list[int] = field(default_factory=list)
    failed_at: list[int] = field(default_factory=list)
    field: Moments = field(default_factory=Moments)

    @property
    def values(self) -> NDArray[np.float64]:
        return np.concatenate([self.series.waiting[:0, -1], *self.ends])

    def absorb(self, wave: Wave) -> None:
        nodes, (table, failed) = wave.plan.engine.discretisation.nodes, wave.collect()
        local = sum((Moments.of(b.state[b.failed == 0]) for b in wave.batches), Moments())
        if local.count:
            local = Moments(local.count, nodes.gather(local.mean), nodes.gather(local.squares))
        self.field = sum(wave.plan.team.gather(local), self.field)
        if wave.plan.team.is_root:
            self.series.add(table[failed == 0, 0])
            self.ends.append(np.where(failed[:, None] == 0, table[:, 0, -1], np.nan))
            self.failed += (wave.samples.start + np.flatnonzero(failed)).tolist()
            self.failed_at += failed[failed > 0].tolist()

    def snapshot(self) -> State:
        series: Any = self.series
        state = {"sketch": series.sketch, "waiting": series.waiting, "values": self.values}
        state |= {"failed": self.failed, "failed_at": self.failed_at}
        return state | {"absorbed": vars(series.absorbed), "field": vars(self.field)}

    @classmethod
    def restore(cls, state: State) -> "Tally":
        series = Distribution(Moments(**state["absorbed"]), state["sketch"], state["waiting"])
        failures = list(state["failed"]), list(state["failed_at"])
        return cls(series, [state["values"]], *failures, Moments(**state["field"]))


def take_samples(plan: Plan, supervisor: Supervisor, samples: int) -> Tally:
    """Samples 0 … `samples` − 1, less those that the supervisor's checkpoint holds."""
    plan.require_memory(min(samples, plan.wave_size + 2 * BLOCK))
    tally = Tally(Distribution.empty(plan.rows, len(plan.observables.names)))
    if saved := _usable(plan, supervisor.saved, samples):
        wave = Wave.resume(plan, saved["wave"])
        tally = Tally.restore(saved["tally"]) if wave.samples.start else tally
    else:
        wave = Wave(plan, range(min(plan.wave_size, samples)))

    def state() -> State:
        return {"wave": wave.snapshot(), "tally": tally.snapshot(), "steps": plan.clock.steps}

    with supervisor.open():
        supervisor.start_clock()
        while True:
            wave.run(supervisor, state, (wave.samples.start, len(wave.samples), samples))
            last = wave.samples.stop == samples
            if last or (supervisor.store and supervisor.store.every):
                supervisor.save(state)
            tally.absorb(wave)
            if last:
                return tally
            wave = Wave(plan, range(samples)[wave.samples.stop :][: plan.wave_size])


def _usable(plan: Plan, saved: State | None, samples: int) -> State | None:
    if saved is None:
        return None
    wave = saved["wave"]
    if (begun := wave["first"] + len(wave["failed"])) > samples:
        raise InputError(
            f"ensemble.samples = {samples}, but the checkpoint holds {begun}. Resume with at "
            "least that many."
        )
    if wave["first"] == 0 or (saved["steps"], wave["row_stride"]) == (
        plan.clock.steps,
        plan.stride,
    ):
        return saved
    if saved["steps"] >= plan.clock.steps:
        raise InputError(
            f"run.t_end or output.every has changed: the checkpoint's samples end at "
            f"{saved['steps'] * plan.clock.dt:g}, with rows {wave['row_stride'] * plan.clock.dt:g} "
            "apart. Resume with those, or to a later t_end."
        )
    warn(
        f"A checkpoint keeps the statistics of finished samples and not their states, so all "
        f"{begun} are run again from t = 0 to reach the later t_end."
    )
    return None
