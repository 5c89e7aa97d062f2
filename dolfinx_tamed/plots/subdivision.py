"""Lagrange cells as many straight ones, since VTK draws, cuts and contours them only coarsely."""

from typing import Any

import numpy as np
import pyvista

from dolfinx_tamed.space.subcells import Resampling, lattice

# By dimension: the straight cell, how many of them a picture can use, and the most along an edge.
_PIECES = {
    1: (pyvista.CellType.LINE, 2_000, 96),
    2: (pyvista.CellType.TRIANGLE, 100_000, 48),
    3: (pyvista.CellType.TETRA, 200_000, 12),
}


class Subdivision:
    """It is planned on one frame, and serves all frames on that mesh."""

    def __init__(self, grid: Any) -> None:
        cell = grid.GetCell(0)
        dim, size = cell.GetCellDimension(), cell.GetNumberOfPoints()
        self._pieces = None
        if size == dim + 1:
            return
        kind, enough, most = _PIECES[dim]
        degree = next(k for k in range(2, size) if len(lattice(dim, k)[0]) == size)
        # A multiple of the degree keeps every point of the file.
        n = degree * max(int(min((enough / grid.n_cells) ** (1 / dim), most) / degree), 1)
        places, pieces = lattice(dim, n)
        table = np.empty((len(places), size))
        for place, row in zip(places, table, strict=True):
            cell.InterpolateFunctions([*place[1:] / n, 0, 0][:3], row)
        nodes = grid.cell_connectivity.reshape(-1, size)
        # Cells must share their points, or each would get an outline. A point is known by the
        # sum of random codes of the vertices, each times its share.
        codes = np.random.default_rng(0).integers(2**64, size=grid.n_points, dtype=np.uint64)
        keys = codes[nodes[:, : dim + 1]] @ places.T.astype(np.uint64)
        points = np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
        self._resample = Resampling(table, nodes, points)
        x = np.column_stack([self._resample(axis) for axis in np.asarray(grid.points).T])
        self._pieces = pyvista.UnstructuredGrid({kind: points[:, pieces].reshape(-1, dim + 1)}, x)

    def __call__(self, grid: Any, least: float | None) -> Any:
        if self._pieces is None:
            return grid
        pieces = self._pieces.copy(deep=False)
        pieces["u"] = self._resample(np.asarray(grid["u"])).clip(least, np.inf)
        return pieces
