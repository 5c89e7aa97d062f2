"""Take a meter's readings of a study's first paths as they advance."""

import math
from bisect import bisect_right
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.backends.interface import Backend, Batch
from dolfinx_tamed.backends.runs import Runs
from dolfinx_tamed.diagnostics.reaction import COMMON, Reaction, ReactionMeter, next_reading
from dolfinx_tamed.diagnostics.repairs import emptied
from dolfinx_tamed.noise.streams import Brownian

PATHS = 16


class MeteredStepper:
    """A stepper that stops the first `PATHS` samples for each reading, up to step `end`.

    Args:
        first: The study's first sample.
        paths: How many samples it has.

    Attributes:
        tries_steps: Whether the paths advance by other means, so that a reading must try a step to
            see how much a step repairs.
    """

    def __init__(self, stepper: Backend, end: int, first: int = 0, paths: int = PATHS) -> None:
        self.name, self.width = stepper.name, stepper.width
        self.discretisation, self.tallies = stepper.discretisation, stepper.tallies
        self.stepper, self._end, self._metered = stepper, end, range(first, first + PATHS)
        self._meter = ReactionMeter(
            stepper.discretisation, 1 if paths == 1 else PATHS, stepper.meter_rows
        )
        self._readings: dict[tuple[int, int], list[float]] = {}  # by step and sample
        self._repaired: dict[int, NDArray[np.float64]] = {}  # the steps and tallies since the last
        self.tries_steps = False

    def advance(
        self, batch: Batch, brownian: Brownian, last: int, marks: Sequence[int] = ()
    ) -> NDArray[np.float64]:
        if batch.samples[0] not in self._metered:
            return self.stepper.advance(batch, brownian, last, marks)
        records = []
        while True:
            self.read(batch)
            stop = min(next_reading(batch.step), last)
            count = bisect_right(marks, stop)
            records.append(self._tallied(batch, brownian, stop, marks[:count]))
            if stop == last:
                self.read(batch)
                return np.concatenate(records, axis=-1)
            marks = marks[count:]

    def read_runs(self, runs: Runs, which: NDArray[np.int64]) -> None:
        """The same for some paths that may be at different steps."""
        self.tries_steps = True
        which = which[runs.paths["sample"][which] < self._metered.stop]
        for step in np.unique(steps := runs.paths["step"][which]).tolist():
            some = runs[which[steps == step]]
            sound = np.zeros(len(some), np.int64)
            self.read(Batch(some.paths["sample"], some.state, some.guess, sound, step))

    def snapshot(self, comm: MPI.Comm) -> NDArray[np.float64]:
        """The readings of all ranks, as rows that begin with the step and the sample."""
        own = {} if self.discretisation.comm.rank else self._readings  # its ranks have the same
        merged = {key: row for part in comm.allgather(own) for key, row in part.items()}
        rows = [[*key, *merged[key]] for key in sorted(merged)]
        return np.array(rows).reshape(-1, 2 + self._meter.width)

    def restore(self, rows: NDArray[np.float64]) -> None:
        for step, sample, *reading in rows.tolist():
            if len(reading) != (width := self._meter.width):
                reading = reading[:COMMON] + [math.nan] * (width - COMMON)
            if self._is_due(int(step)):
                self._readings[int(step), int(sample)] = reading

    def judge(self, comm: MPI.Comm, quiet: bool = False) -> Reaction:
        """On all ranks of the study."""
        rows = self.snapshot(comm)
        readings = {int(n): rows[rows[:, 0] == n, 2:] for n in np.unique(rows[:, 0])}
        return self._meter.judge(readings, quiet)

    def _is_due(self, step: int) -> bool:
        return step in (0, self._end) or next_reading(step - 1) == step

    def read(self, batch: Batch) -> None:
        """Take the reading of a batch's metered paths, if one is due at its step."""
        if not self._is_due(batch.step):
            return
        samples, failed = batch.samples.tolist(), batch.failed.tolist()
        wanted = [
            k for k, sample in enumerate(samples) if sample in self._metered and not failed[k]
        ]
        keys = [(batch.step, samples[k]) for k in wanted]
        if not all(key in self._readings for key in keys):
            states = batch.state if len(wanted) == len(samples) else batch.state[wanted]
            repaired = (
                np.array([self._per_step(batch, k) for k in wanted]) if self.tallies else None
            )
            readings = self._meter.read(states, batch.step, repaired)
            self._readings |= zip(keys, readings.tolist(), strict=True)
            if batch.step == 0:
                self._meter.warn_of_start(readings)

    def _tallied(
        self, batch: Batch, brownian: Brownian, last: int, marks: Sequence[int] = ()
    ) -> NDArray[np.float64]:
        """`advance`, with a note of what the steps repaired."""
        if not self.tallies:
            return self.stepper.advance(batch, brownian, last, marks)
        emptied(self.tallies, 1)  # of the paths that went before
        steps, records = last - batch.step, self.stepper.advance(batch, brownian, last, marks)
        shares = emptied(self.tallies, len(batch.samples))
        for sample, own in zip(batch.samples.tolist(), shares, strict=True):
            self._repaired[sample] = self._repaired.get(sample, 0) + np.r_[steps, own]
        return records

    def _per_step(self, batch: Batch, path: int) -> NDArray[np.float64]:
        """The mean share that one path's steps repaired since its last reading."""
        if self.tries_steps and batch.step != self._end:
            one = [path]
            trial = Batch(batch.samples[one], batch.state[one], batch.guess[one], batch.failed[one])
            trial.step = batch.step
            self._tallied(trial, Brownian(), batch.step + 1)
        found = self._repaired.pop(int(batch.samples[path]), np.zeros(1 + len(self.tallies)))
        return found[1:] / max(found[0], 1)


type PathStepper = Backend | MeteredStepper
