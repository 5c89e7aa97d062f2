"""Curved cells. Their further points are numbered after the vertices, which keep their numbers."""

import math
from dataclasses import replace
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import cpp, mesh

from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.meshes import geometry
from dolfinx_tamed.meshes.clean import CORNERS_ONLY, Simplices
from dolfinx_tamed.meshes.readers.raw import KINDS, Fault, Indices, Points, RawMesh
from dolfinx_tamed.meshes.rows import keys
from dolfinx_tamed.meshes.split import SIMPLICES

CELLS = {1: "interval", 2: "triangle", 3: "tetrahedron"}


def checked_degree(degree: Any) -> int:
    if isinstance(degree, bool) or not np.isscalar(degree) or degree not in (1, 2, 3):
        raise InputError(f"mesh.degree = {shorten(degree)}: the degree must be 1, 2 or 3.")
    return (1, 2, 3).index(degree) + 1


def onto_sphere(straight: Simplices, degree: int) -> Simplices:
    """Bend a mesh whose boundary vertices lie on the unit circle or sphere.

    On a boundary facet |x|² = 1 - q, where q = Σ λ_i λ_j |x_i - x_j|² over its edges. With the sum
    over a cell's boundary edges, x / √(1 - q) extends the radial projection inwards. Its m-th
    derivatives on the reference cell are O(h^m), which elements need to keep their order. Moving
    only the points on the boundary would cost cubic elements half an order.

    On the sphere itself every edge counts, which makes this the radial projection.
    """
    x, cells = straight.points, straight.cells
    dim = straight.dim
    element = _element(dim, degree)
    weights, parts = _barycentric(element), basix.topology(element.cell_type)
    edges = np.array(parts[1])
    facets = _numbers(cells[:, parts[dim - 1]])
    outer = np.bincount(facets.ravel())[facets] == 1
    holds = np.array([[set(edge) <= set(facet) for edge in parts[1]] for facet in parts[dim - 1]])
    edge_numbers = _numbers(cells[:, edges])
    bent = np.isin(edge_numbers, edge_numbers[outer @ holds]) | straight.surface
    squares = ((x[cells[:, edges[:, 0]]] - x[cells[:, edges[:, 1]]]) ** 2).sum(axis=2)
    q = (bent * squares) @ weights[:, edges].prod(axis=2).T
    return _through(straight, element, weights @ x[cells] / np.sqrt(1 - q[:, :, None]))


def as_in_file(straight: Simplices, raw: RawMesh, degree: int) -> Simplices:
    """Give the cells the curves that they have in their file, up to that degree.

    They stay straight unless all are triangles, or all tetrahedra, of order 2 or of order 3.

    Raises:
        Fault: A curved cell folds over itself.
    """
    dim = straight.dim
    blocks = [block for block in raw.blocks if KINDS[block.kind].dim == dim]
    kinds = {(block.kind, block.nodes.shape[1]) for block in blocks}
    orders = [k for k in (2, 3) if kinds == {(SIMPLICES[dim - 1], math.comb(k + dim, dim))}]
    if degree == 1 or dim == 1 or not orders:
        return straight
    nodes = np.concatenate([block.nodes for block in blocks])
    nodes = nodes[np.sort(np.unique(keys(nodes[:, : dim + 1]), return_index=True)[1])]
    x = geometry.flatten(raw.points[nodes.ravel()].astype(np.float64), dim, straight.surface)
    x = x.reshape(*nodes.shape, -1)

    # Every format lists a cell's points as gmsh or as VTK does. The wrong order scatters them.
    given = _element(dim, orders[0], basix.LagrangeVariant.equispaced)
    flat, kind = _barycentric(given) @ x[:, : dim + 1], mesh.to_type(CELLS[dim])
    candidates = (order(kind, given.dim) for order in (cpp.io.perm_gmsh, cpp.io.perm_vtk))
    bulges = min((x[:, p] - flat for p in candidates), key=lambda b: abs(b).sum())
    straight = replace(straight, notes=[note for note in straight.notes if note != CORNERS_ONLY])
    rounding = 1e-7 * np.ptp(flat, axis=1).max(axis=1) + 4 * np.spacing(abs(raw.points).max())
    if np.all(abs(bulges).max(axis=(1, 2)) <= rounding):
        return straight

    element = _element(dim, min(orders[0], degree))
    corners = straight.points[straight.cells]
    # Sums of differences keep a flat face flat to the bit.
    offsets = _barycentric(element) @ (corners - corners[:, :1])
    offsets += given.tabulate(0, element.points)[0, :, :, 0] @ bulges
    _refuse_folds(element, offsets, corners)
    return _through(straight, element, corners[:, :1] + offsets)


def _refuse_folds(element: Any, points: Points, corners: Points) -> None:
    edges = corners[:, 1:] - corners[:, :1]
    if edges.shape[1] < edges.shape[2]:  # a surface, as seen from the plane of the corners
        points, edges = (rows @ edges.swapaxes(1, 2) for rows in (points, edges))
    signs = np.sign(np.linalg.det(edges))
    folded = np.zeros(len(points), bool)
    # Points just inside the cell, since a quarter-point cell at a crack is singular at its tip.
    lattice = basix.create_lattice(element.cell_type, 4, basix.LatticeType.equispaced, True)
    lattice += 1e-3 * (lattice.mean(axis=0) - lattice)
    for slopes in element.tabulate(1, lattice)[1:, :, :, 0].transpose(1, 0, 2):
        folded |= signs * np.linalg.det(slopes @ points) <= 0
    if folded.any():
        raise Fault(
            f"it has curved cells that fold over themselves ({folded.sum()} of {len(folded)}), the "
            f"first near {geometry.place(corners[folded][0])}. Mesh finer there, untangle them (in "
            "gmsh, with Mesh.HighOrderOptimize = 2), or save a mesh of order 1."
        )


def _through(straight: Simplices, element: Any, points: Points) -> Simplices:
    """The mesh whose cells have these points, in the element's order."""
    x, cells = straight.points, straight.cells
    dim, parts = straight.dim, basix.topology(element.cell_type)
    ends = cells[:, parts[1]]
    further = _numbers(ends)
    if element.degree == 3:  # two on an edge, the first nearer its lower vertex; one on a triangle
        falling = ends[:, :, 0] > ends[:, :, 1]
        pairs = 2 * further[:, :, None] + np.stack([falling, ~falling], axis=2)
        further = pairs.reshape(len(cells), -1)
        if dim > 1:
            further = np.hstack([further, further.max() + 1 + _numbers(cells[:, parts[2]])])
    added = np.empty((further.max() + 1, x.shape[1]))
    added[further] = points[:, dim + 1 :]
    cells = np.hstack([cells, len(x) + further])
    return replace(straight, points=np.vstack([x, added]), cells=cells, degree=element.degree)


def _element(dim: int, degree: int, *variant: Any) -> Any:
    return basix.ufl.element("Lagrange", CELLS[dim], degree, *variant).basix_element


def _barycentric(element: Any) -> Points:
    return np.column_stack([1 - element.points.sum(axis=1), element.points])


def _numbers(parts: Indices) -> Indices:
    """For each cell's edges or facets, given by their vertices: numbers from 0, without gaps."""
    codes = keys(parts.reshape(-1, parts.shape[2]))
    return np.unique(codes, return_inverse=True)[1].reshape(parts.shape[:2])
