"""Many paths on one rank, side by side in SIMD lanes, through one Cholesky factor."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.backends.interface import GIVEN, Backend, Batch, Marks, Probe, Watched
from dolfinx_tamed.backends.needs import Needs
from dolfinx_tamed.backends.runs import RUNNING, Runs
from dolfinx_tamed.diagnostics.failure import note_failure, wants_cause
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.errors import warn
from dolfinx_tamed.linalg.options import changes_solver
from dolfinx_tamed.native.compiler import LANES, kernels, pointer
from dolfinx_tamed.noise.streams import Brownian

_STRETCH = 256  # steps between two packings of paths that must share their time
# By dimension, the nodes up to which a Cholesky factor is small and beats iteration.
MAX_NODES = {1: 1_000_000, 2: 300_000, 3: 20_000}
_TAKES = {"reaction", "diffusion", "material", "robin", "system", "means", "bounds", "time"}


class BatchedStepper(Backend):
    """Steps in C. A lane's arithmetic never depends on the other lanes."""

    name, width = "batched", LANES

    def _make(
        self, discr: Discretisation, probes: Sequence[Probe], watched: Watched | None
    ) -> None:
        from dolfinx_tamed.backends.batched.program import BatchProgram  # slow to import

        if any(map(changes_solver, discr.petsc_options)):
            warn('scheme.stepper = "batched" has no use for PETSC_OPTIONS. Use stepper = "auto".')
        elif looks := [name for name in discr.petsc_options if name.startswith(("ksp", "pc"))]:
            warn(
                f"{looks[0]} has nothing to show where the batched back end takes the steps, by a "
                'Cholesky factor of its own. To have PETSc solve, set stepper = "distributed".'
            )
        self._built = built = BatchProgram(discr, probes, watched)
        firsts = (built.targets[symbol][0] for symbol in discr.tallies.values())
        self.tallies = [built.work[first : first + 1] for first in firsts]
        self._in_step = watched is not None and (discr.uses_time or watched.uses_time)

    @staticmethod
    def declines(needs: Needs) -> str | None:
        if kind := needs.beyond(_TAKES):
            obstacle = f"cannot run {needs.kinds[kind]}"
        elif needs.options & set(needs.scheme.petsc_options or ()):
            obstacle = "has no use for petsc_options"
        elif needs.is_split:
            obstacle = "needs the whole mesh on each rank (create it on MPI.COMM_SELF)"
        else:
            return None
        return f'scheme.stepper = "batched" {obstacle}. Use stepper = "auto".'

    @staticmethod
    def pays(needs: Needs) -> bool:
        """A batch costs the same however few of its lanes are in use."""
        count, dim = needs.rule * needs.size.cells or needs.size.nodes, needs.size.dim
        enough = 1 if count <= 500 else 2 if dim < 3 else 8
        return needs.paths >= enough and count <= MAX_NODES[dim] and not needs.options

    @staticmethod
    def memory(needs: Needs) -> float:
        """The lanes, and factors by nested dissection. A finished one keeps a quarter."""
        size, factors = needs.size, min(needs.diffusing, 0.75 + needs.diffusing / 4)
        fill = size.degree + 1, 3 * math.log2(size.nodes + 1), 8 * size.nodes ** (1 / 3)
        each = 1500 * needs.fields + 105 * fill[size.dim - 1] * factors
        return each * size.nodes + 350 * needs.rule * size.cells

    def advance(self, batch: Batch, brownian: Brownian, last: int, marks: Marks = ()) -> Array:
        before, built = batch.copy(), self._built
        records = self._run(batch, brownian, last, marks)
        for path in np.flatnonzero(batch.failed != before.failed)[:1]:
            # The loop keeps no earlier state, so go there again to see what went wrong.
            sample, step = int(batch.samples[path]), int(batch.failed[path])
            if wants_cause(self.discretisation, sample):
                self._run(before, brownian, step - 1, ())
                arrays = self.discretisation.by_symbol(before.state[path].copy())
                self._run(before, brownian, step, ())
                arrays |= {k: built.work[slots, path] for k, slots in built.targets.items()}
                note_failure(self.discretisation, sample, arrays, step)
        return records

    def once(self, batch: Batch, brownian: Brownian) -> None:
        if not self._built.tables:
            sample, failed, pointers = self._lone
            sample[:], self._built.state[:] = batch.samples[0], batch.state.T
            c, steps = self._program(brownian), (batch.step, batch.step + 1)
            if kernels().tamed_run(c, brownian.c, pointers[0], *steps, *pointers[1:]):
                raise self._built.errors.pop()
            if not failed[0]:
                batch.state[0], batch.step = self._built.state[:, 0], batch.step + 1
                return
            failed[:] = 0
        self.advance(batch, brownian, batch.step + 1)

    def step(self, batch: Batch, w: Sequence[Array]) -> None:
        self._given = list(w)
        self.once(batch, GIVEN)

    @cached_property
    def _lone(self) -> tuple[NDArray[np.uint32], NDArray[np.int64], list[Any]]:
        sample, failed = np.zeros(LANES, np.uint32), np.zeros(LANES, np.int64)
        return sample, failed, [*map(pointer, (sample, np.array([-1]), np.zeros(1), failed))]

    def _program(self, brownian: Brownian) -> Any:
        if brownian is not GIVEN:
            return self._built.c
        for slots, values in zip(self._built.increments, self._given, strict=True):
            self._built.work[slots[0] : slots[-1] + 1] = values[:, None]
        return self._built.driven

    def _run(self, batch: Batch, brownian: Brownian, last: int, marks: Marks) -> Array:
        paths = len(batch.samples)
        lanes = np.minimum(np.arange(LANES), paths - 1)  # spare lanes repeat the last path
        self._built.state[:] = batch.state[lanes].T
        samples, failed = batch.samples[lanes].astype(np.uint32), batch.failed[lanes]
        c, steps = self._program(brownian), np.array([*marks, -1], np.int64)
        records, done = np.empty((len(steps), self._built.c.measures, LANES)), 0
        while True:
            stop = batch.step + self._built.fill_tables(batch.step, last - batch.step)
            arrays = map(pointer, (steps[done:], records[done:], failed))
            if kernels().tamed_run(c, brownian.c, pointer(samples), batch.step, stop, *arrays):
                raise self._built.errors.pop()
            batch.step, done = stop, int(np.searchsorted(steps[:-1], stop, side="right"))
            if stop == last:
                break
        batch.state[:], batch.failed[:] = self._built.state[:, :paths].T, failed[:paths]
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
        most, arrays = self._built.fill_tables(first, most), (runs.c, pointer(runs.state))
        taken = kernels().tamed_run_until(self._built.c, brownian.c, len(runs), *arrays, most)
        if taken < 0:
            raise self._built.errors.pop()
        return int(taken)
