"""From the errors of samples to errors of levels and their order, with bootstrap intervals."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

_RESAMPLES = 1000


@dataclass
class ErrorSums:
    """Sums of ‖error‖^p, or of signed errors, over samples that are dealt into some bins.

    The bootstrap draws bins. Until they are full, a bin is one sample.
    """

    MIN_BINS: ClassVar[int] = 32
    sums: NDArray[np.float64]  # [bin, level, time]
    count: int = 0

    @classmethod
    def empty(cls, levels: int, times: int) -> ErrorSums:
        bins = min(max(2**21 // (levels * times), cls.MIN_BINS), 256)
        return cls(np.zeros((bins, levels, times)))

    def add(self, samples: NDArray[np.float64]) -> None:
        for sample in samples:
            self.sums[self.count % len(self.sums)] += sample
            self.count += 1


def fit_order(
    errors: ErrorSums, spacing: NDArray[np.float64], p: float
) -> tuple[list[float], list[float], float, tuple[float, float]]:
    """Each level's error and standard error, and the slope with its 95% interval."""
    bins = min(len(errors.sums), errors.count)
    sizes = np.bincount(np.arange(errors.count) % bins)
    centred = np.log(spacing) - np.log(spacing).mean()

    def measure(weights: NDArray[np.float64]) -> NDArray[np.float64]:
        means = np.tensordot(weights, errors.sums[:bins], 1) / (weights @ sizes)
        return means.max(axis=1) ** (1 / p)

    draws = np.random.default_rng(0).multinomial(bins, np.full(bins, 1 / bins), _RESAMPLES)
    with np.errstate(all="ignore"):
        found, resampled = measure(np.ones(bins)), np.array([measure(d * 1.0) for d in draws])
        order, slopes = (np.log(abs(e)) @ centred / (centred @ centred) for e in (found, resampled))
        low, high = np.quantile(slopes, [0.025, 0.975]).tolist()
        stderr = (resampled - found).std(axis=0)
    return found.tolist(), stderr.tolist(), float(order), (low, high)
