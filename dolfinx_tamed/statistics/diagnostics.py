"""Error bars and mixing of time averages, by ArviZ. Arrays are [chain, block]."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

MIN_BLOCKS = 8


def standard_error(means: NDArray[np.float64]) -> float:
    """Of the grand mean of block means, from their autocorrelation within and between chains."""
    if not np.isfinite(means).all():
        return math.nan
    if _is_constant(means):
        return 0.0
    return float(means.std(ddof=1) / math.sqrt(_arviz().ess(_scaled(means), method="mean")))


def rhat(draws: NDArray[np.float64]) -> float:
    """The rank-normalised split R-hat. The two halves of a single chain count as two chains."""
    if not np.isfinite(draws).all():
        return math.nan
    if _is_constant(draws):
        return 1.0
    if len(draws) == 1:
        draws = draws[0, draws.shape[1] % 2 :].reshape(2, -1)
    with np.errstate(all="ignore"):
        value = float(
            np.fmax(*(_arviz().rhat(_scaled(draws), method=m) for m in ("rank", "z_scale")))
        )
    return min(value, 1e6) if value == value else 1e6  # chains that each stand still


def burn_in(means: NDArray[np.float64]) -> int:
    """How many blocks to drop: twice what MSER finds, and at most half of them.

    MSER drops the start that minimises the naive squared standard error of the rest. It looks at
    the mean over the chains, and at the chains pooled, where opposite starts do not cancel.
    The earliest start within 5% of the minimum is taken: the minimum itself chases outliers,
    and dropping those biases the mean.
    """
    if not np.isfinite(means).all() or _is_constant(means):
        return 0
    half = means.shape[1] // 2
    centred = means - means[:, half:].mean()
    left = np.arange(means.shape[1], 0, -1)

    def tail_means(values: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.cumsum(values[::-1])[::-1] / left

    with np.errstate(all="ignore"):
        average = centred.mean(axis=0)
        squares = (average**2, (centred**2).mean(axis=0))
        scores = [(tail_means(square) - tail_means(average) ** 2) / left for square in squares]
    starts = (
        np.argmax(score[: half + 1] <= 1.05 * abs(score[: half + 1].min())) for score in scores
    )
    return min(2 * int(max(starts)), half)


def _is_constant(values: NDArray[np.float64]) -> bool:
    return bool(np.ptp(values) <= 1e-13 * abs(values).max())


def _scaled(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """ArviZ takes any spread below 1e-15 for a constant."""
    return (values - values.mean()) / np.ptp(values)


def _arviz() -> Any:
    from arviz_stats.base import array_stats  # slow to import

    return array_stats
