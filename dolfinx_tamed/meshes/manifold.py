"""Refusing a surface that is not one sheet around each of its points."""

import numpy as np
import scipy.sparse as sp

from dolfinx_tamed.meshes.geometry import place
from dolfinx_tamed.meshes.readers.raw import Fault, Indices, Points
from dolfinx_tamed.meshes.rows import keys, multiplicity

_REMEDY = "Separate the sheets or remove all but one (MeshLab's Repair non Manifold filters do)."


def require_manifold(points: Points, cells: Indices) -> None:
    """It may be open, in several parts, and without an orientation."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    vertices = cells.ravel()
    corners = np.arange(cells.size).reshape(-1, 3)[:, [(0, 1), (1, 2), (2, 0)]].reshape(-1, 2)
    corners = np.take_along_axis(corners, np.argsort(vertices[corners], axis=1), axis=1)
    edges = vertices[corners]
    if len(crowded := edges[multiplicity(edges) > 2]):
        raise Fault(
            "the surface is no manifold: more than two triangles share the edge at "
            f"{place(points[crowded[0]])}. {_REMEDY}"
        )
    # The corners at a vertex must all be joined, through the edges that their triangles share.
    codes = keys(edges)
    order = np.argsort(codes)
    shared = np.flatnonzero(np.diff(codes[order]) == 0)
    pairs = corners[order[shared]].ravel(), corners[order[shared + 1]].ravel()
    graph = sp.coo_array((np.ones(len(pairs[0]), bool), pairs), (cells.size, cells.size))
    _, fans = np.unique(connected_components(graph, directed=False)[1], return_index=True)
    if len(pinched := points[np.bincount(vertices[fans]) > 1]):
        raise Fault(
            f"the surface is no manifold: sheets touch at the vertex {place(pinched[0])} alone. "
            f"{_REMEDY}"
        )
