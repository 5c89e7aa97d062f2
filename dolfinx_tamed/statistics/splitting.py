"""The mean passage time from independent repeats of splitting, and whether they can be trusted."""

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.statistics.delta import Tangent, independent_error, tangent
from dolfinx_tamed.statistics.estimates import Estimate

MAX_SPREAD = 1.0  # of the logarithm of a repeat's chance. Beyond it a few repeats decide the mean.
MAX_EXCESS = 4.0  # of its variance, over that with a perfect coordinate


@dataclass(frozen=True)
class Repeats:
    """Each repeat's unbiased estimates.

    Attributes:
        wait: The mean time until a path has arrived, or has settled in the basin.
        settled: The chance that it settles.
        chance: That it settles, and then arrives in its next cycle.
        cycle: The mean length of that cycle, times `settled`.
        variance: The relative variance that `chance` would have with a perfect coordinate.
    """

    wait: Array
    settled: Array
    chance: Array
    cycle: Array
    variance: Array

    def __len__(self) -> int:
        return len(self.wait)

    def time(self) -> Estimate:
        """By Hill's relation: a settled path needs the mean cycle over the chance of a cycle."""
        if not self.settled.any():
            return Estimate(float(self.wait.mean()), independent_error(self.wait))
        if not (scale := self.chance.mean()):
            return Estimate(math.inf, math.inf)
        line = self._line(scale)
        # A few skewed repeats usually show too little spread, and none can have less than this.
        rest = line.value[0] - self.wait.mean() * scale
        least = rest * math.sqrt(self._ideal / len(self))
        stderr = max(independent_error(line.terms), least)
        return Estimate(float(line.value[0] / scale), float(stderr / scale))

    def terms(self) -> Array:
        """One for each repeat, whose mean is the time."""
        if not (scale := self.chance.mean()):  # with no cycle at all, none had settled
            return np.full(len(self), math.inf) if self.cycle.any() else self.wait
        return np.asarray(self._line(scale).terms[:, 0] / scale)

    @property
    def spread(self) -> float:
        """The standard deviation of the logarithm of `chance`, over the repeats that arrived."""
        logs = np.log(self.chance[self.chance > 0])
        return float(logs.std(ddof=1)) if logs.size > 1 else 0.0

    @property
    def excess(self) -> float:
        """How many times the variance is that of a perfect coordinate."""
        return self.spread**2 / self._ideal if self._ideal else 1.0

    @property
    def is_poor(self) -> bool:
        return self.excess > MAX_EXCESS or self._lost > len(self) / 10

    def complaint(self) -> str | None:
        if self.settled.mean() < 0.05 and self.time().mean < 2 * self.wait.mean():
            return None  # most paths arrive by themselves
        if self._lost > len(self) / 10:
            return f"In {self._lost} of {len(self)} repeats no replica reached the target."
        if self.spread > MAX_SPREAD or (self.spread > MAX_SPREAD / 2 and self.excess > 10):
            return (
                f"The repeats scatter by a factor of {math.exp(self.spread):.2g}, where a perfect "
                f"coordinate would give {math.exp(math.sqrt(self._ideal)):.2g}."
            )
        return None

    def _line(self, scale: float) -> Tangent:
        """The time in units of 1 / `scale`, since it may be too large to square."""
        samples = np.column_stack(
            [self.wait * scale, self.settled, self.cycle, self.chance / scale]
        )
        return tangent(lambda m: m[..., :1] + m[..., 1:2] * m[..., 2:3] / m[..., 3:], samples)

    @property
    def _ideal(self) -> float:
        return float(self.variance[self.chance > 0].mean()) if self.chance.any() else 0.0

    @property
    def _lost(self) -> int:
        return int(np.sum((self.chance == 0) & (self.settled > 0)))
