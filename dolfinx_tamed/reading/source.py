"""What the readers of all formats give."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_tamed.arrays import AnyArray

# The dimension of VTK's straight, quadratic and Lagrange simplices.
DIMENSIONS = {3: 1, 21: 1, 68: 1, 5: 2, 22: 2, 69: 2, 10: 3, 24: 3, 71: 3}


class OtherLayout(ValueError):
    """A sound file that is no series on one mesh of simplices, and so must be read whole."""


@dataclass(frozen=True)
class Rows:
    """An array that stays on disk. `read(start, stop)` gives some of its rows."""

    count: int
    read: Callable[[int, int], AnyArray]

    def chunks(self, size: int) -> Iterator[tuple[int, AnyArray]]:
        """The number of each chunk's first row, and its rows."""
        for start in range(0, self.count, size):
            stop = min(start + size, self.count)
            if len(rows := self.read(start, stop)) != stop - start:
                raise ValueError("an array is cut short")
            yield start, rows

    def take(self, numbers: AnyArray, size: int) -> AnyArray:
        """The values with these rising numbers, or NaN for one that is negative."""
        values = np.full(len(numbers), np.nan)
        for start, chunk in self.chunks(size):
            part = slice(*np.searchsorted(numbers, [start, start + len(chunk)]))
            values[part] = chunk[numbers[part] - start]
        return values

    def whole(self) -> AnyArray:
        return next(self.chunks(self.count))[1]


@dataclass(frozen=True)
class Source:
    """A mesh of simplices, and arrays of values at its points over time.

    Attributes:
        cells: The points of each, in VTK's order.
        times: By the array's name.
        values: A frame, given the array's name and the frame's number.
        ids: Where ranks wrote copies of points and cells, a number that a point's copies share.
    """

    dim: int
    points: Rows
    cells: Rows
    times: dict[str, Sequence[float]]
    values: Callable[[str, int], Rows]
    ids: Rows | None = None

    def frame(self, name: str, number: int) -> Rows:
        rows = self.values(name, number)
        if rows.count != self.points.count:
            raise ValueError(f"{name} has {rows.count} values for {self.points.count} points")
        return Rows(rows.count, lambda a, b: rows.read(a, b).reshape(b - a).astype(float))

    def cell_chunks(self, size: int) -> Iterator[AnyArray]:
        for _, cells in self.cells.chunks(size):
            if cells.min() < 0 or cells.max() >= self.points.count:
                raise ValueError("a cell names a point that is not there")
            yield cells


def is_curved(dim: int, extent: AnyArray) -> bool:
    """Whether a mesh with these sides is a surface that no view along an axis does justice."""
    least, middle, _ = np.sort(extent)
    return dim == 2 and bool(least > 0.01 * middle)


def rows_of(dataset: Any, first: int = 0, count: int | None = None) -> Rows:
    """Some or all of an HDF5 dataset."""
    count = len(dataset) if count is None else count
    return Rows(count, lambda start, stop: dataset[first + start : first + stop])
