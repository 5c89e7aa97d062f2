"""The degrees of freedom of the solution's space: where they lie, and which belong together."""

from functools import cached_property

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.space import cell_maps
from dolfinx_tamed.space.geometry import Geometry, with_ghosts
from dolfinx_tamed.space.sorting import rank_by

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
    def barycentric(self) -> Array:
        """The share of each vertex of a cell in each of the element's points."""
        return cell_maps.snapped(cell_maps.barycentric(self.element.points))

    @cached_property
    def facets(self) -> NDArray[np.int32]:
        """Those on each of the geometry's boundary facets."""
        cells, opposite = self.geometry.sides
        on_side = np.array([np.flatnonzero(shares == 0) for shares in self.barycentric.T])
        return self.cells[cells[:, None], on_side[opposite]]

    @property
    def spacing(self) -> Array:
        """Their mean distance along each axis, in the largest cell. Collective."""
        return self.geometry.cell_extent / self.degree

    @cached_property
    def reference_mass(self) -> Array:
        """The mass matrix of a straight cell of measure 1."""
        points, weights = basix.make_quadrature(self.element.cell_type, 2 * self.degree)
        values = self.basis(points)
        return values.T * (weights / weights.sum()) @ values

    @cached_property
    def lumping_ratio(self) -> float:
        """The most by which `Matrices.weights` exceed M as a quadratic form, on straight cells."""
        if self.degree == 1:
            return self.geometry.dim + 2
        roots = np.sqrt(np.diag(self.reference_mass) / np.trace(self.reference_mass))
        return float(1 / np.linalg.eigvalsh(self.reference_mass / np.outer(roots, roots))[0])

    def basis(self, points: Array) -> Array:
        """The element's functions, in a row for each point of the reference cell."""
        return cell_maps.basis(self.element, points)

    def _locate(self) -> tuple[Array, NDArray[np.int64]]:
        """Coordinates and numbers, which are the same from every cell that holds a point."""
        geometry, points = self.geometry, self.element.points
        count = self.owned + self.index_map.num_ghosts
        cell, place = cell_maps.first_places(self.V.dofmap.list, count)
        keys = np.full((3, self.owned), -1)
        for k, shares in enumerate(self.barycentric):
            # The vertices of its edge or face name a point, with the nearest first.
            chosen = np.flatnonzero(place[: self.owned] == k)
            ends = np.argsort(-shares)[: np.count_nonzero(shares)]
            names = geometry.numbers[geometry.V.dofmap.list[cell[chosen]][:, ends]]
            keys[: len(ends), chosen] = (names if np.ptp(shares[ends]) else np.sort(names)).T
        x = cell_maps.push_forward(geometry.mesh, cell, points[place], points)
        return x, with_ghosts(self.index_map, rank_by(geometry.comm, keys))
