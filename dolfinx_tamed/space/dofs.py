"""The degrees of freedom of the solution's space: where they lie, and which belong together."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_tamed.space.geometry import Geometry, with_ghosts

DEGREES = (1, 2, 3)


class Dofs:
    """The Lagrange space `V` on a mesh, in DOLFINx's numbering. In P1 these are the vertices.

    Attributes:
        element: The Basix element, whose point i is degree of freedom i of every cell.
        owned: How many this rank owns. Ghosts follow them.
        x: Their coordinates, in three columns. No partition changes a bit of them.
        cells: Those of each cell that this rank owns. Its vertices come first.
        numbers: A number for each that no partition changes.
    """

    def __init__(self, geometry: Geometry, degree: int = 1) -> None:
        self.geometry, self.degree = geometry, degree
        self.V = geometry.V
        if degree > 1:
            self.V = fem.functionspace(geometry.mesh, ("Lagrange", degree))
        self.element, self.index_map = self.V.element.basix_element, self.V.dofmap.index_map
        self.owned = self.index_map.size_local
        self.cells = self.V.dofmap.list[: len(geometry.cells)]
        self.x, self.numbers = geometry.x, geometry.numbers
        if degree > 1:
            self.x, self.numbers = self._locate()

    @cached_property
    def barycentric(self) -> NDArray[np.float64]:
        """The share of each vertex of a cell in each of the element's points."""
        points = self.element.points
        return snapped(np.column_stack([1 - points.sum(axis=1), points]))

    @cached_property
    def facets(self) -> NDArray[np.int32]:
        """Those on each of the geometry's boundary facets."""
        cells, opposite = self.geometry.sides
        on_side = np.array([np.flatnonzero(shares == 0) for shares in self.barycentric.T])
        return self.cells[cells[:, None], on_side[opposite]]

    def basis(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        """The element's functions, in a row for each point of the reference cell."""
        return self.element.tabulate(0, points)[0, :, :, 0]

    def _locate(self) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """Coordinates and numbers, which are the same from every cell that holds a point.

        DOLFINx's own coordinates are rounded by the order of a cell's vertices. That would change
        the order of the nodes by position, and with it the normal that each node draws.
        """
        geometry, dofs = self.geometry, self.V.dofmap.list
        shape, vertices = geometry.mesh.geometry, geometry.V.dofmap.list
        seen = np.empty(self.owned + self.index_map.num_ghosts, np.int64)
        seen[dofs.ravel()] = np.arange(dofs.size)
        cell, place = np.divmod(seen, dofs.shape[1])
        x, keys = np.empty((len(seen), 3)), np.full((3, len(seen)), -1)
        table = snapped(geometry.element.tabulate(0, self.element.points)[0, :, :, 0])
        for k, (row, shares) in enumerate(zip(table, self.barycentric, strict=True)):
            chosen, used, ends = np.flatnonzero(place == k), row != 0, np.flatnonzero(shares)
            points = shape.x[shape.dofmaps[0][cell[chosen]][:, used]]
            low = points.min(axis=1)
            x[chosen] = low + np.sort((points - low[:, None]) * row[used, None], axis=1).sum(axis=1)
            # The vertices of its edge or face name a point, with the nearest first.
            names = geometry.numbers[vertices[cell[chosen]][:, ends[np.argsort(-shares[ends])]]]
            keys[: len(ends), chosen] = (names if np.ptp(shares[ends]) else np.sort(names)).T
        return x, with_ghosts(self.index_map, rank_by(geometry.comm, keys[:, : self.owned]))


def snapped(table: NDArray[np.float64]) -> NDArray[np.float64]:
    """A table of a reference cell, in which entries that differ by rounding alone are equal."""
    table = np.where(abs(table - table.round()) < 1e-12, table.round(), table)
    values = np.sort(table, axis=None)
    return values[np.searchsorted(values, table - 1e-12)]


def rank_by(comm: MPI.Comm, keys: NDArray[np.number]) -> NDArray[np.int64]:
    """Each column's place among the columns of all ranks, sorted with the last row first."""
    blocks, pieces = comm.gather(keys), None
    if blocks is not None:
        order = np.lexsort(np.hstack(blocks))
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        pieces = np.split(places, np.cumsum([block.shape[1] for block in blocks])[:-1])
    return comm.scatter(pieces)
