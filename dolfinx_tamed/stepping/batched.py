"""Many paths on one rank, side by side in SIMD lanes, through one Cholesky factor."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.native.compiler import LANES, kernels, pointer
from dolfinx_tamed.noise.streams import Brownian
from dolfinx_tamed.stepping.batch_program import BatchProgram
from dolfinx_tamed.stepping.discretisation import Discretisation
from dolfinx_tamed.stepping.interface import Batch, Probe, Watched
from dolfinx_tamed.stepping.runs import RUNNING, Runs

_STRETCH = 256  # steps between two packings of paths that must share their time
_UNUSED = Brownian()


class BatchedStepper:
    """Steps in C. A lane's arithmetic never depends on the other lanes.

    Args:
        driven: Whether the increments come through `step`, in place of `advance`.
    """

    name = "batched"
    width = LANES

    def __init__(
        self,
        discretisation: Discretisation,
        probes: Sequence[Probe] = (),
        watched: Watched | None = None,
        driven: bool = False,
    ) -> None:
        self.discretisation, self._given = discretisation, list[NDArray[np.float64]]()
        self._built = built = BatchProgram(discretisation, probes, watched, driven)
        self._c, self._state = built.c, built.state
        self._slots, self._tables = built.slots, built.tables
        firsts = (built.targets[symbol][0] for symbol in discretisation.tallies.values())
        self.tallies = [self._slots[first : first + 1] for first in firsts]
        self._in_step = watched is not None and (discretisation.uses_time or watched.uses_time)

    def advance(
        self, batch: Batch, brownian: Brownian, last: int, marks: Sequence[int] = ()
    ) -> NDArray[np.float64]:
        before = batch.copy()
        records = self._run(batch, brownian, last, marks)
        for path in np.flatnonzero(batch.failed != before.failed)[:1]:
            # The loop keeps no earlier state, so go there again to see what went wrong.
            sample, step = int(batch.samples[path]), int(batch.failed[path])
            if self.discretisation.wants_cause(sample):
                self._run(before, brownian, step - 1, ())
                arrays = self.discretisation.by_symbol(before.state[path].copy())
                self._run(before, brownian, step, ())
                arrays |= {k: self._slots[slots, path] for k, slots in self._built.targets.items()}
                self.discretisation.note_failure(sample, arrays, step)
        return records

    def once(self, batch: Batch, brownian: Brownian) -> None:
        """`advance` for one path and one step, with less to do in Python."""
        if not self._tables:
            sample, failed, pointers = self._lone
            sample[:], self._state[:] = batch.samples[0], batch.state.T
            self._load_given()
            steps = batch.step, batch.step + 1
            status = kernels().tamed_run(self._c, brownian.c, pointers[0], *steps, *pointers[1:])
            if not status and not failed[0]:
                batch.state[0], batch.step = self._state[:, 0], batch.step + 1
                return
            failed[:] = 0
        self.advance(batch, brownian, batch.step + 1)

    def step(self, batch: Batch, w: Sequence[NDArray[np.float64]]) -> None:
        """One step with the increments √τ w."""
        self._given = list(w)
        self.once(batch, _UNUSED)

    @cached_property
    def _lone(self) -> tuple[NDArray[np.uint32], NDArray[np.int64], list[Any]]:
        sample, failed = np.zeros(LANES, np.uint32), np.zeros(LANES, np.int64)
        return sample, failed, [*map(pointer, (sample, np.array([-1]), np.zeros(1), failed))]

    def _load_given(self) -> None:
        for slots, values in zip(self._built.increments, self._given, strict=False):
            self._slots[slots[0] : slots[-1] + 1] = values[:, None]

    def _run(
        self, batch: Batch, brownian: Brownian, last: int, marks: Sequence[int]
    ) -> NDArray[np.float64]:
        paths = len(batch.samples)
        lanes = np.minimum(np.arange(LANES), paths - 1)  # spare lanes repeat the last path
        self._state[:] = batch.state[lanes].T
        self._load_given()
        samples, failed = batch.samples[lanes].astype(np.uint32), batch.failed[lanes]
        steps = np.append(np.asarray(marks, np.int64), -1)
        records, done = np.empty((len(steps), self._c.measures, LANES)), 0
        while True:
            stop = min([last, *(batch.step + len(table) for table, _ in self._tables)])
            for table, rows in self._tables:
                table[: stop - batch.step] = rows(batch.step, stop - batch.step)
            arrays = map(pointer, (steps[done:], records[done:], failed))
            if kernels().tamed_run(
                self._c, brownian.c, pointer(samples), batch.step, stop, *arrays
            ):
                raise self._built.error()
            batch.step, done = stop, int(np.searchsorted(steps[:-1], stop, side="right"))
            if stop == last:
                break
        batch.state[:], batch.failed[:] = self._state[:, :paths].T, failed[:paths]
        return records[:-1, :, :paths].transpose(1, 2, 0)

    def run_until(self, runs: Runs, brownian: Brownian, budget: int) -> int:
        """See `Stopper.run`."""
        spent = 0
        while spent < budget and (running := runs.having(RUNNING)).size:
            if not self._in_step:
                spent += max(self._run_until(runs, brownian, 0, budget - spent), 1)
                continue
            # The lanes share t. So all paths go a stretch, in batches of those that are left.
            first = int((steps := runs.paths["step"][running]).min())
            batch = runs[chosen := running[steps == first][:LANES]]
            spent += max(self._run_until(batch, brownian, first, _STRETCH - first % _STRETCH), 1)
            runs[chosen] = batch
        return spent

    def _run_until(self, runs: Runs, brownian: Brownian, first: int, most: int) -> int:
        most = min([most, *(len(table) for table, _ in self._tables)])
        for table, rows in self._tables:
            table[:most] = rows(first, most)
        arrays = runs.c, pointer(runs.state)
        if (taken := kernels().tamed_run_until(self._c, brownian.c, len(runs), *arrays, most)) < 0:
            raise self._built.error()
        return int(taken)

    def close(self) -> None:
        for noise in filter(None, self.discretisation.noises):
            noise.close()
