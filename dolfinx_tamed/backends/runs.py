"""Paths that each run until a watched number leaves a range, and are each at their own step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.backends.interface import Backend, Batch
from dolfinx_tamed.native.compiler import ffi

RUNNING, LOW, HIGH, TIME_UP, FAILED = range(5)  # as in kernels.h

_INTEGERS, _REALS = ("sample", "step", "until", "status"), ("sign", "low", "high", "value", "peak")
PATH = np.dtype([*((k, "<i8") for k in _INTEGERS), *((k, "<f8") for k in _REALS)])  # `tamed_path`


@dataclass
class Runs:
    """A path's `value` is its `sign` times the watched number, and `peak` is the greatest so far.

    Its `status` is RUNNING until the first step at which the state overflows or the value is NaN
    (FAILED), the value is at least `high` (HIGH) or at most `low` (LOW), or the step is `until`.

    Attributes:
        paths: A `PATH` for each.
        state: As in a `Batch`.
        guess: The same, but empty for a stepper whose solves need none.
    """

    paths: NDArray[Any]
    state: Array
    guess: Array

    @classmethod
    def start(cls, stepper: Backend, samples: Sequence[int], states: ArrayLike) -> Runs:
        """Paths that end at step 0, and so only take their values."""
        discr, paths = stepper.discretisation, np.zeros(len(samples), PATH)
        paths["sample"], paths["sign"] = samples, 1
        paths["low"], paths["high"], paths["peak"] = math.nan, math.nan, -math.inf
        solves = len(discr.solves) if stepper.iterates else 0
        state = np.array(states).reshape(len(samples), len(discr.states) * discr.nodes.count)
        return cls(paths, state, np.zeros((len(samples), solves, discr.nodes.count)))

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, which: Any) -> Runs:
        return Runs(self.paths[which], self.state[which], self.guess[which])

    def __setitem__(self, which: Any, other: Runs) -> None:
        self.paths[which], self.state[which] = other.paths, other.state
        self.guess[which] = other.guess

    @property
    def is_over(self) -> bool:
        return bool(self.paths["status"].all())

    @property
    def c(self) -> Any:
        return ffi.from_buffer("tamed_path[]", self.paths)

    def having(self, status: int) -> NDArray[np.int64]:
        return np.flatnonzero(self.paths["status"] == status)

    def launch(self, which: Any, **members: Any) -> None:
        """Let some paths go on, with these members of `PATH` changed."""
        for name, value in (members | {"status": RUNNING}).items():
            self.paths[name][which] = value

    def batch(self, k: int) -> Batch:
        """One path, whose state and guess are shared with these."""
        own, path = self[k : k + 1], self.paths[k]
        failed = np.zeros(1, np.int64)
        return Batch(own.paths["sample"].copy(), own.state, own.guess, failed, int(path["step"]))

    def ends(self, k: int, step: int, watched: float) -> bool:
        """Note one path's number at a step, as native/ending.c does."""
        path = self.paths[k]
        value = path["sign"] * watched
        path["step"], path["value"], path["peak"] = step, value, max(path["peak"], value)
        tests = {FAILED: math.isnan(value), HIGH: value >= path["high"], LOW: value <= path["low"]}
        tests[TIME_UP] = step >= path["until"]
        path["status"] = next((status for status, holds in tests.items() if holds), RUNNING)
        return bool(path["status"])
