"""The maps from the reference cell to the cells of a mesh, which may be curved."""

from functools import cache
from typing import Any

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array

type Cells = NDArray[np.integer]

_CHUNK = 1 << 14  # points at a time, which bounds the memory


def map_element(mesh: Mesh) -> Any:
    """The Basix element of the mesh's points."""
    cmap = mesh.geometry.cmaps[0]
    return _lagrange(mesh.basix_cell(), cmap.degree, basix.LagrangeVariant(cmap.variant))


def barycentric(points: Array) -> Array:
    """The share of each vertex in each of these points of the reference cell."""
    return np.column_stack([1 - points.sum(axis=1), points])


def basis(element: Any, points: Array) -> Array:
    """The element's functions, in a row for each point of the reference cell."""
    return element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]


def snapped(table: Array) -> Array:
    """A table of the reference cell, in which entries that differ by rounding alone are equal."""
    return _as_in(table, table)


def push_forward(mesh: Mesh, cells: Cells, points: Array, known: Array) -> Array:
    """A point of each cell, to the same last bit from every cell that holds it.

    DOLFINx's coordinates are rounded by the order of a cell's vertices. That would change the
    order of the nodes by position, and with it the normal that each node draws.

    Args:
        mesh: The mesh.
        cells: The cells.
        points: For each, a point of the reference cell.
        known: All the points that can occur, up to the reference cell's symmetries.
    """
    element, shape, x = map_element(mesh), mesh.geometry, np.empty((len(cells), 3))
    table = basis(element, known)
    for start in range(0, len(cells), _CHUNK):
        part = slice(start, start + _CHUNK)
        shares = _as_in(basis(element, points[part]), table)[:, :, None]
        corners = shape.x[shape.dofmaps[0][cells[part]]]
        low = np.where(shares != 0, corners, np.inf).min(axis=1)
        x[part] = low + np.sort((corners - low[:, None]) * shares, axis=1).sum(axis=1)
    return x


def positions(mesh: Mesh, cells: Cells, points: Array) -> Array:
    """Where a point of the reference cell lies in each cell, up to rounding."""
    if not len(cells):
        return np.empty((0, 3))
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    shares = basis(map_element(mesh), points)[:, None]
    return corners[:, 0] + (shares @ (corners - corners[:, :1]))[:, 0]


def holds(
    mesh: Mesh, cells: Cells, x: Array, rounding: float, off: float = 0
) -> tuple[NDArray[np.bool_], Array]:
    """Whether each cell holds its point, and the place in it.

    DOLFINx's own test has an absolute tolerance.

    Args:
        rounding: The error of a coordinate.
        off: How far a point may also lie off a curve or surface.
    """
    places, edges = pull_back(mesh, cells, x), edges_of(mesh, cells)
    shortest = np.linalg.norm(edges, axis=2).min(axis=1)
    inside = barycentric(places).min(axis=1) >= -1e-9 - rounding / shortest
    if mesh.geometry.dim > mesh.topology.dim:  # a point may lie over one cell, and in the next
        gaps = positions(mesh, cells[inside], places[inside]) - x[inside]
        reach = 1e-7 * shortest[inside] + 10 * rounding + off
        inside[inside] = np.linalg.norm(gaps, axis=1) <= reach
    return inside, places


def edges_of(mesh: Mesh, cells: Cells) -> Array:
    """For each cell, rows from its first vertex to the others."""
    shape = mesh.geometry
    corners = shape.x[shape.dofmaps[0][cells, : mesh.topology.dim + 1], : shape.dim]
    return corners[:, 1:] - corners[:, :1]


def pull_back(mesh: Mesh, cells: Cells, x: Array) -> Array:
    """Each point's place in its cell. For a curved cell, NaN if it is far outside.

    DOLFINx's own takes one cell at a time, and raises for a point that it cannot place.
    """
    element, shape, edges = map_element(mesh), mesh.geometry, edges_of(mesh, cells)
    offsets = (x - shape.x[shape.dofmaps[0][cells, 0]])[:, None, : shape.dim]
    # The normal equations would square the condition of a thin cell.
    inverse = np.linalg.inv if shape.dim == mesh.topology.dim else np.linalg.pinv
    guess = (offsets @ inverse(edges))[:, 0]
    if element.degree == 1:
        return guess
    near = np.flatnonzero(barycentric(guess).min(axis=1) > -1)
    found = np.full(guess.shape, np.nan)
    corners, local = shape.x[shape.dofmaps[0][cells[near]]] - x[near, None], guess[near]
    for _ in range(20):  # Newton's method
        if not len(near):
            break
        values = element.tabulate(1, local)[..., 0].transpose(1, 0, 2) @ corners
        gap, tangents = values[:, 0, :, None], values[:, 1:]
        gram = tangents @ tangents.transpose(0, 2, 1)
        # Outside its cell a map may be singular.
        gram += 1e-15 * gram.max(axis=(1, 2), keepdims=True) * np.eye(local.shape[1])
        change = np.linalg.solve(gram, tangents @ gap)[..., 0]
        local, settled = np.clip(local - change, -1, 2), abs(change).max(axis=1) < 1e-10
        found[near[settled]] = local[settled]
        near, corners, local = near[~settled], corners[~settled], local[~settled]
    return found


def spanned(first: Array, *others: Array) -> Array:
    """The measure of the parallelotope on one to three edges, each as rows of x, y and z."""
    span = np.cross(first, others[0], axis=0) if others else first
    return abs((span * others[1]).sum(axis=0)) if others[1:] else np.linalg.norm(span, axis=0)


def cell_masses(mesh: Mesh, element: Any, cells: Cells) -> Array:
    """The element's mass matrix on each of these cells."""
    shape, mapping = mesh.geometry, map_element(mesh)
    order = 2 * element.degree + mesh.topology.dim * (mapping.degree - 1)
    points, weights = basix.make_quadrature(mesh.basix_cell(), order)
    corners = shape.x[shape.dofmaps[0][cells]]
    slopes = mapping.tabulate(1, points)[1:, :, :, 0].transpose(1, 0, 2)
    tangents = slopes @ (corners - corners[:, :1])[:, None]
    sizes = weights * np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(2, 3)))
    values = basis(element, points)
    return np.tensordot(sizes, values[:, :, None] * values[:, None], 1)


def first_places(table: NDArray[np.int32], count: int) -> tuple[Cells, Cells]:
    """For each of so many numbers, a row and a column of the table that hold it."""
    places = np.empty(count, np.int64)
    places[table.ravel()[::-1]] = np.arange(table.size)[::-1]
    return np.divmod(places, table.shape[1])


@cache
def _lagrange(cell: basix.CellType, degree: int, variant: basix.LagrangeVariant) -> Any:
    return basix.create_element(basix.ElementFamily.P, cell, degree, variant)


def _as_in(table: Array, known: Array) -> Array:
    """Each entry as the least known value that differs from it by rounding alone."""
    values = np.sort(np.where(abs(known - known.round()) < 1e-12, known.round(), known), axis=None)
    return values[np.searchsorted(values, table - 1e-12)]
