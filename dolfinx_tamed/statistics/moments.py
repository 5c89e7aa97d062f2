"""Statistics of a stream of samples, in memory that does not grow with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

BLOCK = 512


@dataclass(frozen=True)
class Moments:
    """The mean and the summed squared deviations of `count` samples."""

    count: int = 0
    mean: Any = 0.0
    squares: Any = 0.0

    @classmethod
    def of(cls, samples: NDArray[np.float64]) -> Moments:
        if not len(samples):
            return cls()
        with np.errstate(all="ignore"):
            mean = samples.mean(axis=0)
            return cls(len(samples), mean, ((samples - mean) ** 2).sum(axis=0))

    def __add__(self, other: Moments) -> Moments:
        """The moments of both sets of samples, with no difference of large numbers."""
        if not self.count or not other.count:
            return self if self.count else other
        count = self.count + other.count
        with np.errstate(all="ignore"):
            gap = other.mean - self.mean
            between = gap**2 * (self.count * other.count / count)
            return Moments(
                count, self.mean + gap * other.count / count, self.squares + other.squares + between
            )

    @property
    def variance(self) -> Any:
        return self.squares / (self.count - 1) if self.count > 1 else self.squares * np.nan

    @property
    def stderr(self) -> Any:
        return np.sqrt(self.variance / max(self.count, 1))


@dataclass
class Distribution:
    """Moments and quantiles of each entry of an array.

    Samples are absorbed `BLOCK` at a time, so the result does not depend on how they arrive.
    Absorbed samples are kept as `BLOCK` evenly spaced quantiles.
    """

    absorbed: Moments
    sketch: NDArray[np.float64]
    waiting: NDArray[np.float64]

    @classmethod
    def empty(cls, *shape: int) -> Distribution:
        return cls(Moments(), np.empty((0, *shape)), np.empty((0, *shape)))

    def add(self, samples: NDArray[np.float64]) -> None:
        while len(samples):
            room = BLOCK - len(self.waiting)
            self.waiting, samples = np.concatenate([self.waiting, samples[:room]]), samples[room:]
            if len(self.waiting) == BLOCK:
                self.sketch = self._merged((np.arange(BLOCK) + 0.5) / BLOCK)
                self.absorbed, self.waiting = self.moments, self.waiting[:0].copy()

    @property
    def moments(self) -> Moments:
        return self.absorbed + Moments.of(self.waiting)

    def quantiles(self, levels: Sequence[float]) -> NDArray[np.float64]:
        if len(self.sketch):
            return self._merged(np.array(levels))
        with np.errstate(all="ignore"):
            return np.quantile(self.waiting, levels, axis=0)

    def _merged(self, levels: NDArray[np.float64]) -> NDArray[np.float64]:
        weights = np.repeat([self.absorbed.count / BLOCK, 1], [len(self.sketch), len(self.waiting)])
        result = np.empty((len(levels), *self.waiting.shape[1:]))
        for entry in np.ndindex(result.shape[1:]):
            values = np.concatenate([self.sketch[:, *entry], self.waiting[:, *entry]])
            order = np.argsort(values, kind="stable")
            places = np.cumsum(weights[order]) - weights[order] / 2
            result[:, *entry] = np.interp(levels * weights.sum(), places, values[order])
        return result
