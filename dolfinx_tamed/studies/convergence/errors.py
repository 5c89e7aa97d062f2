"""The three kinds of error, and their samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.parallel import together
from dolfinx_tamed.sampling.control import RunControl
from dolfinx_tamed.sampling.levels import Exact, Level, squared_distances
from dolfinx_tamed.space.memory import require_memory
from dolfinx_tamed.statistics.orders import ErrorSums

KINDS = ["max", "final", "weak"]


@dataclass
class Comparison:
    """Some levels beside the truth, over so many steps of the coarsest.

    Attributes:
        p: The power of the errors that is summed.
        floor: An error that rounding or a solver's tolerance may explain.
    """

    levels: Sequence[Level]
    truth: Level | Exact
    steps: int
    kind: str
    p: float
    floor: float = 0.0

    @property
    def times(self) -> int:
        return self.steps if self.kind == "max" else 1

    @property
    def names(self) -> list[str]:
        """The fields that have errors of their own. Their levels follow those of the whole."""
        names = list(self.truth.problem.fields)
        return names if names[1:] and self.kind != "weak" else []

    @property
    def rows(self) -> int:
        return len(self.levels) * (1 + len(self.names))

    def take_samples(self, control: RunControl, samples: int) -> ErrorSums:
        groups, levels = control.groups, self.levels
        width = max(level.stepper.width for level in levels)
        what = f"Keeping the errors at {self.times} times"
        needed = 8.0 * self.rows * self.times * (3 * width * groups.size + ErrorSums.MIN_BINS)
        require_memory(groups.comm, needed, what, "Raise scheme.dt, or lower run.t_end.")
        saved = control.saved
        sums = ErrorSums(**saved) if saved else ErrorSums.empty(self.rows, self.times)
        if (done := sums.count) > samples:
            raise InputError(
                f"convergence.samples = {samples}, but the checkpoint holds {done}. Resume with at "
                "least that many."
            )
        substeps = sum(k.substeps for k in [*levels, self.truth] if isinstance(k, Level))
        with control.open():
            control.start_clock()
            for first in range(done, samples, width * groups.size):
                some = range(first, min(first + width * groups.size, samples))
                mine = next(iter(groups.share(some, width)), range(0))
                for block in groups.gather(self._errors(control, some, mine, samples, sums)):
                    sums.add(block)
                control.path_steps += self.steps * substeps * len(some)
                if some.stop == samples or (control.store and control.store.every):
                    control.save(lambda: vars(sums))
        self.floor = groups.comm.allreduce(self.floor, MPI.MAX)
        return sums

    def _errors(
        self, control: RunControl, some: range, mine: range, samples: int, sums: ErrorSums
    ) -> NDArray[np.float64]:
        """powers[path, row, time] for this group's share of some samples."""
        comm, step = control.groups.comm, 0
        powers = np.empty((len(mine), self.rows, self.times))
        with together(comm):
            paths, true_paths = [level.begin(mine) for level in self.levels], self.truth.begin(mine)
        while step < self.steps:
            first, step = step, min(step + control.span, self.steps)
            stops = range(first + 1, step + 1) if self.kind == "max" else [step]
            with together(comm):
                for n in stops if mine else ():
                    powers[..., min(n, self.times) - 1] = self._at(n, paths, true_paths)
            done = some.start + len(some) * step / self.steps
            control.pause(step - first, done, samples, lambda: vars(sums))
        return powers

    def _at(self, n: int, paths: Sequence[Any], true_paths: Any) -> Any:
        """Advance to this step of the coarsest level, and compare there if the kind does."""
        truth, levels = self.truth, list(zip(self.levels, paths, strict=True))
        target = truth.states(true_paths, n)
        states = [level.states(batches, n) for level, batches in levels]
        if n < self.steps and self.kind != "max":
            return 0
        rounding = 1e-15 * self.steps * getattr(truth, "substeps", self.levels[-1].substeps)
        if self.kind == "weak":
            true = truth.observe(true_paths)
            self.floor = rounding * abs(true).max()
            return np.transpose([level.observe(batches) - true for level, batches in levels])
        if n == self.steps and target.size:
            fields = truth.problem.split(target)
            floor = rounding * abs(target).max() + 1e-7 * np.ptp(fields, axis=2).max()
            self.floor = floor * math.sqrt(truth.problem.matrices.measure)
        squares = [
            squared_distances(level, state, truth.problem, target)
            for level, state in zip(self.levels, states, strict=True)
        ]
        own = np.transpose(squares, (1, 2, 0))  # [path, field, level]
        rows = np.hstack([own.sum(axis=1, keepdims=True), own]) if self.names else own
        return rows.reshape(len(own), self.rows) ** (self.p / 2)
