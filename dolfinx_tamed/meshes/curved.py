"""Curved cells. Their further points are numbered after the vertices, which keep their numbers."""

from dataclasses import replace

import basix
import basix.ufl
import numpy as np

from dolfinx_tamed.meshes.clean import Simplices
from dolfinx_tamed.meshes.readers.raw import Indices
from dolfinx_tamed.meshes.rows import keys

CELLS = {1: "interval", 2: "triangle", 3: "tetrahedron"}


def onto_sphere(straight: Simplices, degree: int) -> Simplices:
    """Bend a mesh whose boundary vertices lie on the unit circle or sphere.

    On a boundary facet |x|² = 1 - q, where q = Σ λ_i λ_j |x_i - x_j|² over its edges. With the sum
    over a cell's boundary edges, x / √(1 - q) extends the radial projection inwards. Its m-th
    derivatives on the reference cell are O(h^m), which elements need to keep their order. Moving
    only the points on the boundary would cost cubic elements half an order.
    """
    x, cells = straight.points, straight.cells
    dim = x.shape[1]
    element = basix.ufl.element("Lagrange", CELLS[dim], degree).basix_element
    weights = np.column_stack([1 - element.points.sum(axis=1), element.points])
    parts = basix.topology(element.cell_type)
    edges = np.array(parts[1])

    facets = _numbers(cells[:, parts[dim - 1]])
    outer = np.bincount(facets.ravel())[facets] == 1
    holds = np.array([[set(edge) <= set(facet) for edge in parts[1]] for facet in parts[dim - 1]])
    edge_numbers = _numbers(cells[:, edges])
    bent = np.isin(edge_numbers, edge_numbers[outer @ holds])
    squares = ((x[cells[:, edges[:, 0]]] - x[cells[:, edges[:, 1]]]) ** 2).sum(axis=2)
    q = (bent * squares) @ weights[:, edges].prod(axis=2).T

    if degree == 2:
        further = edge_numbers
    else:  # two points on an edge, the first nearer its lower vertex, and one on a triangle
        falling = cells[:, edges[:, 0]] > cells[:, edges[:, 1]]
        pairs = 2 * edge_numbers[:, :, None] + np.stack([falling, ~falling], axis=2)
        triangles = facets if dim == 3 else np.arange(len(cells))[:, None]
        further = np.hstack([pairs.reshape(len(cells), -1), pairs.max() + 1 + triangles])
    points = np.empty((further.max() + 1, dim))
    points[further] = weights[dim + 1 :] @ x[cells] / np.sqrt(1 - q[:, dim + 1 :, None])
    return replace(
        straight,
        points=np.vstack([x, points]),
        cells=np.hstack([cells, len(x) + further]),
        degree=degree,
    )


def _numbers(parts: Indices) -> Indices:
    """For each cell's edges or facets, given by their vertices: numbers from 0, without gaps."""
    codes = keys(parts.reshape(-1, parts.shape[2]))
    return np.unique(codes, return_inverse=True)[1].reshape(parts.shape[:2])
