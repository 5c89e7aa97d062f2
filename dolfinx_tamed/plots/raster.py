"""A line, a flat mesh or the middle slice of a solid, as values on a regular grid.

The grid is located in the cells once. A frame of any field is then only arithmetic.
"""

from collections.abc import Sequence

import numpy as np
import pyvista
from matplotlib.figure import Figure

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.plots.frames import Frame
from dolfinx_tamed.plots.streaming.locating import Samples

_CHUNK = 2**17


def extent_of(frame: Frame) -> tuple[list[int], AnyArray]:
    """The one or two axes that a raster has, and the least and greatest coordinate along each."""
    bounds = np.reshape(frame.grid.bounds, (3, 2))
    longest = np.argsort(-np.ptp(bounds, axis=1))[: frame.dim]
    axes = sorted(longest.tolist())[:2]
    return axes, bounds[axes]


class Raster:
    """The grid runs from edge to edge of `extent_of(frame)`. A sampled frame keeps its own.

    Attributes:
        covered: Which of its points are in the mesh.
    """

    def __init__(self, frame: Frame, shape: Sequence[int]) -> None:
        self._samples: Samples | None = None
        self._cut_edges: tuple[AnyArray, AnyArray] | None = None
        if isinstance(frame.grid, pyvista.ImageData):
            self.covered = ~np.isnan(self.values(frame))
            return
        axes, bounds = extent_of(frame)
        points = np.asarray(frame.grid.points)
        x = (points[:, axes] - bounds[:, 0]) / np.ptp(bounds, axis=1)
        cells = frame.grid.cell_connectivity.reshape(-1, frame.dim + 1)
        if frame.dim == 3:
            z = points[:, 2] - points[:, 2].min()
            cells, *edges = _slice(z / z.max() - 0.5, cells)
            self._cut_edges = edges[0], edges[1]
            x = np.column_stack([self._at_corners(axis) for axis in x.T])
        self._x, self._cells = x, cells
        self._samples = Samples(tuple(shape), _CHUNK)
        self._samples.add_points(0, x.T)
        self._samples.add_cells(cells.T, x[cells].T)
        self.covered = (self._samples.nodes[0] >= 0).reshape(shape)

    def values(self, frame: Frame) -> AnyArray:
        """As [x] or [x, y], with NaN outside the mesh."""
        if self._samples is None:
            image = frame.grid if frame.cut is None else frame.cut
            return np.asarray(image["u"]).reshape(image.dimensions, order="F").squeeze()
        with np.errstate(all="ignore"):
            u = np.append(self._at_corners(np.asarray(frame.grid["u"])), np.nan)
            nearest, *others = u[self._samples.nodes]
            change = (self._samples.weights * (others - nearest)).sum(axis=0)
            return np.asarray(nearest + change).reshape(self.covered.shape)

    def outline(self) -> AnyArray:
        """The mesh's edge in the unit square, as points with NaN between its pieces."""
        if self._samples is None:
            return _contour(self.covered)
        edges = np.sort(self._cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2).astype(np.int64))
        keys, counts = np.unique(edges[:, 0] * len(self._x) + edges[:, 1], return_counts=True)
        ends = self._x[np.column_stack(np.divmod(keys[counts == 1], len(self._x)))]
        return np.pad(ends, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, 2)

    def _at_corners(self, u: AnyArray) -> AnyArray:
        if self._cut_edges is None:
            return u
        (below, above), share = self._cut_edges
        return np.asarray(u[below] + share * (u[above] - u[below]))


def _slice(z: AnyArray, cells: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Triangles where tetrahedra cross z = 0, the edges of their corners, and how far along."""
    z = z - 1e-7 * z.max()  # to miss the points that lie in the middle
    cells = cells[(z[cells] > 0).sum(axis=1) % 4 > 0]
    cells = np.take_along_axis(cells, np.argsort(z[cells], axis=1), axis=1)
    by_count_above = np.array(
        [
            [(0, 3), (1, 3), (2, 3), (2, 3)],
            [(0, 2), (0, 3), (1, 3), (1, 2)],
            [(0, 1), (0, 2), (0, 3), (0, 3)],
        ]
    )
    crossing = by_count_above[(z[cells] > 0).sum(axis=1) - 1].reshape(-1, 8)
    edges = np.take_along_axis(cells, crossing, axis=1).reshape(-1, 2)
    edges, corners = np.unique(edges, axis=0, return_inverse=True)
    triangles = corners.reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    below, above = z[edges.T]
    return triangles[triangles[:, 1] != triangles[:, 2]], edges.T, below / (below - above)


def _contour(covered: AnyArray) -> AnyArray:
    if covered.all() or not covered.any():
        return np.zeros((0, 2))
    x, y = (np.linspace(0, 1, count) for count in covered.shape)
    (lines,) = Figure().add_subplot().contour(x, y, covered.T, [0.5]).allsegs
    return np.vstack([part for line in lines for part in (line, [[np.nan] * 2])])
