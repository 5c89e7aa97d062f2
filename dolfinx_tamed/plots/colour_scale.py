"""The scale of a picture's values.

Graphics cards work in single precision, and so do some of VTK's filters. They are given only
values of order 1, and the true ones appear in the labels.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from matplotlib import colormaps
from numpy.typing import NDArray

from dolfinx_tamed.plots.digits import rounded

_ROUNDING = 1e-14
_BOTH_SIGNS = 0.25  # of the larger side, which the other must pass for colours that part at 0
_START, _DWARFING = 0.1, 3  # the share of the time that is a start, and how much wider it may be


@dataclass(frozen=True)
class ColourScale:
    """Colours from `middle - half` to `middle + half`, of which `low` to `high` are in use.

    Attributes:
        signed: Whether the values have both signs, so that the middle is 0.
        constant: Whether they differ by rounding at most, so that `half` is arbitrary.
        passed: Whether there are values below `low`, and above `high`.
    """

    low: float
    high: float
    middle: float
    half: float
    signed: bool = False
    constant: bool = False
    passed: tuple[bool, bool] = (False, False)

    @classmethod
    def between(cls, low: float, high: float) -> Self:
        reach, middle, half = max(-low, high), low / 2 + high / 2, high / 2 - low / 2
        if half <= max(_ROUNDING * reach, 1e-310):
            half = min(reach, 1e305) if reach > 1e-300 else 1.0
            return cls(middle - half, middle + half, middle, half, constant=True)
        if min(-low, high) > _BOTH_SIGNS * reach:
            return cls(low, high, 0.0, reach, signed=True)
        return cls(low, high, middle, half)

    @classmethod
    def of_frames(cls, times: Sequence[float], ranges: Sequence[Sequence[float]]) -> Self:
        """One for all, unless a huge start would leave the rest in a single colour."""
        settled = (1 - _START) * min(times) + _START * max(times)
        later = [pair for t, pair in zip(times, ranges, strict=True) if t >= settled]
        whole, rest = cls.between(*_ends(ranges)), cls.between(*_ends(later))
        is_dwarfed = whole.high - whole.low > _DWARFING * (rest.high - rest.low)
        if len(later) < 2 or rest.constant or not is_dwarfed:
            return whole
        return replace(rest, passed=(whole.low < rest.low, whole.high > rest.high))

    @property
    def map(self) -> str:
        return "RdBu_r" if self.signed else "viridis"

    def unit(self, values: Any) -> Any:
        """The values, mapped to between -1 and 1."""
        return (values - self.middle) / self.half

    def paint(self, values: Any) -> NDArray[np.float64]:
        """Red, green and blue, from 0 to 1. NaN is grey."""
        with np.errstate(all="ignore"):
            shares = np.clip(self.unit(values) / 2 + 0.5, 0, 1)
        return np.asarray(colormaps[self.map].with_extremes(bad="grey")(shares)[..., :3])

    def text(self, value: float) -> str:
        return rounded(value, self.half * (1e-9 if self.constant else 1e-2))


def _ends(ranges: Sequence[Sequence[float]]) -> tuple[float, float]:
    ends = [end for pair in ranges for end in pair]
    return min(ends, default=0.0), max(ends, default=0.0)
