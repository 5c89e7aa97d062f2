"""Passage times of which some are censored: the path had not arrived when it was last seen."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.statistics.delta import Tangent, independent_error, tangent
from dolfinx_tamed.statistics.estimates import Estimate


@dataclass(frozen=True)
class Passages:
    """For each path, when it arrived or was last seen, and which of the two."""

    times: Array
    arrived: NDArray[np.bool_]

    def survival(self, at: Array) -> tuple[Array, Array]:
        """Kaplan and Meier's share that has not arrived by these times, and its standard error."""
        times, place = np.unique(self.times, return_inverse=True)
        arrivals, leaving = np.bincount(place, self.arrived), np.bincount(place)
        at_risk = np.cumsum(leaving[::-1])[::-1]
        share = np.r_[1, np.cumprod(1 - arrivals / at_risk)][np.searchsorted(times, at, "right")]
        # Agresti and Coull's error, which does not vanish where no path or every path has arrived.
        count = len(self.times) + 4
        padded = (share * len(self.times) + 2) / count
        return share, np.sqrt(padded * (1 - padded) / count)

    def mean(self) -> Estimate:
        """A censored path is taken to arrive at the rate that the later half of arrivals show."""
        if not self.arrived.any():
            return Estimate(math.nan, math.nan)
        line = self._line(self.late)
        return Estimate(float(line.value[0]), independent_error(line.terms))

    def terms(self, late: float) -> Array:
        """One for each path, whose mean is the mean time, with the rate from `late` on."""
        return self._line(late).terms[:, 0]

    @property
    def late(self) -> float:
        """When the later half of the arrivals begins."""
        return self._after(0.5) if self.arrived.any() else 0

    def change_of_rate(self) -> float:
        """By how many standard errors the rate rises into, or within, the later arrivals."""
        quarter, half = self._after(0.25), self._after(0.5)
        middle = (half + self.times[self.arrived].max()) / 2
        return max(self._rise(quarter, half), self._rise(half, middle), key=abs)

    def overdue(self) -> float:
        """How many more would have arrived after the last one, at the rate of the 30 before it."""
        times = np.sort(self.times[self.arrived])
        exposure, arrivals = self._between(times[-31] if len(times) > 30 else -1e-300, times[-1])
        silence = self._between(times[-1], math.inf)[0]
        return float(silence.sum() * arrivals.sum() / max(exposure.sum(), 1e-300))

    def _line(self, late: float) -> Tangent:
        if self.arrived.all():
            return Tangent(self.times.mean(keepdims=True), self.times[:, None])
        samples = np.column_stack([self.times, ~self.arrived, *self._between(late, math.inf)])
        return tangent(lambda m: m[..., :1] + m[..., 1:2] * m[..., 2:3] / m[..., 3:], samples)

    def _rise(self, start: float, middle: float) -> float:
        (early, first), (late, second) = (
            [float(column.sum()) for column in self._between(*ends)]
            for ends in ((start, middle), (middle, math.inf))
        )
        share, count = late / (early + late), first + second
        return (second - count * share) / math.sqrt(count * share * (1 - share) + 1)

    def _after(self, share: float) -> float:
        """The last of this earliest share of the arrivals, at which the rate knows of the start."""
        times = self.times[self.arrived]
        earlier = times[times < np.quantile(times, share, method="higher")]
        return float(earlier.max(initial=0)) if times.max() > 0 else -1e-300

    def _between(self, start: float, end: float) -> tuple[Array, Array]:
        """The time for which each path was at risk there, and whether it arrived there."""
        arrives = self.arrived & (start < self.times) & (self.times <= end)
        return np.clip(self.times, start, end) - start, arrives.astype(float)
