"""A large mesh's frames, as their values on regular grids of a fixed size."""

import tempfile
from dataclasses import dataclass

import numpy as np

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.plots.streaming.locating import Samples
from dolfinx_tamed.reading.source import Rows, Source
from dolfinx_tamed.space.subcells import lattice


@dataclass(frozen=True)
class Box:
    """The bounds of a mesh, and the axes along which it is sampled."""

    low: AnyArray
    high: AnyArray
    axes: list[int]


class Sampled:
    """It reads the mesh once. The grids are the whole box, and in 3D also its middle slice."""

    def __init__(self, source: Source, chunk: int, samples: int) -> None:
        self._chunk, self.box = chunk, box_of(source, chunk)
        extent = (self.box.high - self.box.low)[self.box.axes]
        shapes = [shape_of(extent, samples if source.dim == 3 else samples // 2)]
        if source.dim == 3:
            shapes.append((*shape_of(extent[:2], samples // 3), 1))
        self._grids = [Samples(shape, chunk) for shape in shapes]
        self._locate(source)
        needed = np.zeros(0, int)
        for row in (row for grid in self._grids for row in grid.nodes):
            needed = np.sort(np.concatenate([needed, row]))
            needed = needed[np.diff(needed, prepend=-2) > 0]
        self._needed = needed
        for grid in self._grids:
            grid.nodes = np.array([np.searchsorted(needed, row) for row in grid.nodes], np.int32)

    def __call__(self, frame: Rows) -> list[AnyArray]:
        """The values on each grid, with NaN outside the mesh."""
        values = frame.take(self._needed, self._chunk)
        results = []
        for grid in self._grids:
            nearest = values[grid.nodes[0]]
            terms = zip(grid.weights, grid.nodes[1:], strict=True)
            change = sum(weights * (values[nodes] - nearest) for weights, nodes in terms)
            results.append((nearest + change).reshape(grid.shape))
        return results

    def _locate(self, source: Source) -> None:
        box, pieces = self.box, pieces_of(source.dim, source.cells.read(0, 1).shape[1])
        # A cell's points may be anywhere in the file, which may be compressed or in blocks. A flat
        # copy can be mapped, and the system then holds as much of it as there is room for.
        with tempfile.TemporaryFile(prefix="dolfinx-tamed-") as copy:
            for start, x in source.points.chunks(self._chunk):
                x = ((x - box.low[: x.shape[1]])[:, box.axes]) / (box.high - box.low)[box.axes]
                copy.write(x.astype(np.float32).tobytes())
                self._grids[0].add_points(start, x.T)
            copy.flush()
            for cells in source.cell_chunks(max(self._chunk // len(pieces), 1)):
                corners = cells[:, pieces].reshape(-1, source.dim + 1).T
                mapped = np.memmap(copy, np.float32, "r", shape=(source.points.count, source.dim))
                x = np.ascontiguousarray(np.moveaxis(mapped.take(corners, axis=0), 2, 0))
                for grid in self._grids:
                    grid.add_cells(corners, x)


def degree_of(dim: int, width: int) -> int:
    """Of a simplex with that many points."""
    for degree in range(1, 11):
        if len(lattice(dim, degree)[0]) == width:
            return degree
    raise ValueError(f"no simplex in {dim}D has {width} points")


def pieces_of(dim: int, width: int) -> AnyArray:
    """Straight simplices that fill a cell, and whose corners are its points."""
    if (degree := degree_of(dim, width)) == 1:
        return np.arange(width)[None]
    from vtkmodules import vtkCommonDataModel as vtk

    cell = (vtk.vtkLagrangeCurve, vtk.vtkLagrangeTriangle, vtk.vtkLagrangeTetra)[dim - 1]()
    cell.GetPointIds().SetNumberOfIds(width)
    cell.GetPoints().SetNumberOfPoints(width)
    cell.Initialize()
    places, pieces = lattice(dim, degree)
    table = np.empty((width, width))
    for place, row in zip(places, table, strict=True):
        cell.InterpolateFunctions([*place[1:] / degree, 0, 0][:3], row)
    return table.argmax(axis=1)[pieces]


def box_of(source: Source, chunk: int) -> Box:
    low, high = np.full(3, np.inf), np.full(3, -np.inf)
    for _, x in source.points.chunks(chunk):
        x = np.pad(x, [(0, 0), (0, 3 - x.shape[1])])
        low, high = np.minimum(low, x.min(axis=0)), np.maximum(high, x.max(axis=0))
    axes = sorted(np.argsort(low - high)[: source.dim].tolist())
    if not (np.isfinite(high - low).all() and (high > low)[axes].all()):
        raise ValueError("its points are not those of a mesh")
    return Box(low, high, axes)


def shape_of(extent: AnyArray, samples: int) -> tuple[int, ...]:
    """Evenly spaced, but closer across a thin mesh, which may be drawn stretched."""
    sides = np.maximum(extent / extent.max(), 0.2)
    return tuple(max(round(n), 2) for n in sides * (samples / sides.prod()) ** (1 / len(sides)))
