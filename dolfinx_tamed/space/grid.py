"""Recognise points that lie on a tensor grid."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.space.geometry import Geometry


@dataclass(frozen=True)
class Grid:
    """For each axis of the mesh: the coordinates of the grid's lines, and each point's line."""

    lines: list[Array]
    places: list[NDArray[np.int64]]

    @classmethod
    def find(cls, geometry: Geometry, x: Array) -> Grid | None:
        """For rows of x, y and z. The points may fill as little as an eighth of the grid."""
        lines, places = [], []
        for axis in geometry.axes:
            keys = np.round((x[axis] - geometry.box[0, axis]) * (2.0**45 / geometry.lengths[axis]))
            distinct = np.unique(keys)
            places.append(np.searchsorted(distinct, keys))
            lines.append(np.empty(len(distinct)))
            lines[-1][places[-1]] = x[axis]
            if not 0 < math.prod(map(len, lines)) <= 8 * x.shape[1]:
                return None
        return cls(lines, places)

    @property
    def index(self) -> NDArray[np.int64]:
        """Each point's place in the flattened grid."""
        return np.ravel_multi_index(self.places, [len(line) for line in self.lines])

    def take(self, order: NDArray[np.int64]) -> Grid:
        return Grid(self.lines, [place[order] for place in self.places])
