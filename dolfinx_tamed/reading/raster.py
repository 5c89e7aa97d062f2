"""Values on a tensor grid, as a function of position."""

import hashlib
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.errors import InputError

PLACES = ("edges", "centres", "periodic")
_CHUNK = 2**18  # values or points at a time


@dataclass(frozen=True, eq=False)
class Raster:
    """Linear along each axis between the values, and constant beyond the last.

    Attributes:
        values: They may be mapped from a file, of which only the parts asked for are read.
        lines: For each axis, the rising coordinates. One more than the values wraps around.
        scale: What stands for 0, what for `full`, and `full`.
    """

    values: AnyArray
    lines: list[AnyArray]
    scale: tuple[float, float, float] | None = None

    @classmethod
    def over(cls, box: AnyArray, values: AnyArray, at: str, scale: Any = None) -> Self:
        """Spread evenly over a box, given as rows of its lower and upper corner."""
        dim = box.shape[1]
        if values.dtype.kind not in "biuf":
            raise InputError(f"it holds {values.dtype} values. Give real numbers.")
        if np.ma.is_masked(values):
            raise InputError("some values are masked. Give them numbers, with .filled(0).")
        if values.ndim != dim:
            values = values.squeeze()
        if values.ndim != dim or not values.size:
            raise InputError(
                f"its shape is {values.shape}, and the mesh's bounding box is {dim}D. Give an "
                f"array like u[{', '.join('ijk'[:dim])}], with an axis for each of the box's. "
                "Values at the mesh's nodes go in a fem.Function or a mesh file."
            )
        lines = [spread(a, b, n, at) for a, b, n in zip(*box, values.shape, strict=True)]
        return cls(np.asarray(values), lines, scale)

    def __call__(self, *coordinates: Any) -> AnyArray:
        x = np.broadcast_arrays(*coordinates)
        result = np.empty(x[0].size)
        for start in range(0, len(result), _CHUNK):
            part = slice(start, start + _CHUNK)
            places = [_place(line, row.flat[part]) for line, row in zip(self.lines, x, strict=True)]
            result[part] = self._between(places, ())
        return result.reshape(x[0].shape)

    def checksum(self, part: int, parts: int) -> int:
        """That of some of the values. The parts' sums add up to the same, however many they are."""
        total = 0 if part else _hashed(np.r_[self.values.shape, *self.lines], -1)
        for start in range(part * _CHUNK, self.values.size, parts * _CHUNK):
            values = self._scaled(self.values.flat[start : start + _CHUNK])
            if (bad := np.flatnonzero(~np.isfinite(values))).size:
                index = [int(k) for k in np.unravel_index(start + bad[0], self.values.shape)]
                raise InputError(
                    f"the value at {index} is {values[bad[0]]}. Give a finite number everywhere, "
                    "also outside the mesh, as numpy.nan_to_num does."
                )
            total += _hashed(values, start)
        return total

    def _between(
        self, places: list[tuple[AnyArray, AnyArray]], index: tuple[AnyArray, ...]
    ) -> AnyArray:
        """A point on a line of the grid, or amid equal values, gets them to the bit."""
        if not places:
            return self._scaled(self.values[index])
        (below, share), count = places[0], self.values.shape[len(index)]
        low, high = (self._between(places[1:], (*index, (below + k) % count)) for k in (0, 1))
        return low + share * (high - low)

    def _scaled(self, values: AnyArray) -> AnyArray:
        if self.scale is None:
            return values.astype(float)
        low, high, full = self.scale
        return np.where(values == full, high, low + (high - low) * (values.astype(float) / full))


def spread(low: float, high: float, count: int, at: str) -> AnyArray:
    """The places of so many values along a side. Periodic ones have the first again at its end."""
    if at == "centres":
        return low + (high - low) * ((np.arange(count) + 0.5) / count)
    return low + (high - low) * np.linspace(0, 1, count + (at == "periodic"))


def _place(line: AnyArray, x: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The number of the grid line below each point, and the share of the way to the next."""
    x = x.clip(line[0], line[-1])
    rounding = 1e-15 * abs(line[[0, -1]]).max()
    below = np.searchsorted(line, x + rounding, side="right") - 1
    beyond = x - line[below]
    return below, np.where(beyond > rounding, beyond / np.diff(line, append=np.inf)[below], 0)


def _hashed(values: AnyArray, place: int) -> int:
    data = str(place).encode() + (values + 0.0).astype("<f8").tobytes()  # which turns −0 into 0
    return int.from_bytes(hashlib.sha256(data).digest()[:8])
