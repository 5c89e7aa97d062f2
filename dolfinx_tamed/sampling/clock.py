"""The steps of a run, and which of them are recorded."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError, warn
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.values import positive
from dolfinx_tamed.noise.streams import MAX_STEPS

# Default strides. Each divides the next, so a run that is resumed to a later end finds the rows
# and frames of its longer stride among those that it has.
_LADDER = [factor * 10**power for power in range(16) for factor in (1, 5)]


@dataclass(frozen=True)
class Clock:
    """`steps` steps of length `dt`, which end exactly at `t_end`."""

    dt: float
    steps: int
    t_end: float

    @classmethod
    def fit(cls, scheme: Scheme, t_end: float) -> tuple[Clock, Scheme]:
        """The clock, and the scheme with its dt lowered if that does not divide `t_end`."""
        t_end = positive(t_end, "run.t_end")
        ratio = t_end / scheme.dt
        if ratio > MAX_STEPS:
            raise InputError(
                f"run.t_end = {t_end:g} is {ratio:.3g} steps of scheme.dt = {scheme.dt:g}, and the "
                f"limit is {MAX_STEPS:.3g}. Raise dt, or lower t_end."
            )
        if ratio > 0.5 and abs(ratio - round(ratio)) <= 1e-12 * ratio:
            return cls(scheme.dt, round(ratio), t_end), scheme
        steps = max(math.ceil(ratio), 1)
        warn(
            f"dt = {scheme.dt:g} does not divide t_end = {t_end:g}, so dt is {t_end / steps:.10g}."
        )
        return cls(t_end / steps, steps, t_end), replace(scheme, dt=t_end / steps)

    def finer(self, factor: int) -> Clock:
        return Clock(self.dt / factor, self.steps * factor, self.t_end)

    def stride(self, every: float | None, key: str, default: int) -> int:
        """The steps between events that are `every` apart in time."""
        if every is None:
            return default
        ratio = min(positive(every, key) / self.dt, 2.0 * MAX_STEPS)
        stride = max(round(ratio), 1)
        if abs(ratio - stride) > 1e-6 * ratio and stride < self.steps:
            warn(
                f"{key} = {every} is no multiple of dt, so it is taken as {stride * self.dt:.10g}."
            )
        return stride

    @property
    def row_stride(self) -> int:
        """By default: 50 to 250 rows, but sparser in a short run, where they would cost most."""
        return round_stride(max(self.steps / 50, min(10, self.steps / 10)))

    @property
    def frame_stride(self) -> int:
        """By default: 10 to 50 frames, but fewer in a short run, since each costs a few steps."""
        return round_stride(max(self.steps / 10, min(10, self.steps / 2)))

    def marks(self, stride: int, first: int = 0, last: int | None = None) -> NDArray[np.int64]:
        """The multiples of a stride, and the final step, from `first` to `last` inclusive."""
        last = self.steps if last is None else last
        marks = np.arange(-(-first // stride) * stride, last + 1, stride)
        return np.append(marks, last) if last == self.steps and last % stride else marks

    def times(self, steps: NDArray[np.int64] | int) -> NDArray[np.float64]:
        return np.where(np.equal(steps, self.steps), self.t_end, np.multiply(steps, self.dt))


def round_stride(most: float) -> int:
    """The longest default stride that is at most `most`, or 1."""
    return max((stride for stride in _LADDER if stride <= most), default=1)
