"""Listing the points of cells so that their volumes are positive.

DOLFINx takes a cell's vertices in any order, whereas VTK integrates with the sign of that order.
"""

from typing import Any

import numpy as np
from dolfinx import fem, mesh

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.space import cell_maps
from dolfinx_tamed.space.subcells import pieces_of

_CHUNK = 1 << 16  # cells at a time, which bounds the memory


def upright_cells(V: fem.FunctionSpace) -> AnyArray:
    """The nodes of this rank's own cells. A curve or surface in space keeps its mesh's order."""
    dim = V.mesh.topology.dim
    cells = np.array(V.dofmap.list[: V.mesh.topology.index_map(dim).size_local])
    if dim == V.mesh.geometry.dim:
        mirror = _mirror(V.element.basix_element)
        for start in range(0, len(cells), _CHUNK):
            some = np.arange(start, min(start + _CHUNK, len(cells)))
            inverted = some[_jacobians(V.mesh, some) < 0]
            cells[inverted] = cells[inverted][:, mirror]
    return cells


def upright_pieces(element: Any) -> AnyArray:
    """Straight pieces of a cell, each turned as the cell is."""
    pieces = pieces_of(element)
    corners = element.points[pieces]
    inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    pieces[inverted, -2:] = pieces[inverted, -2:][:, ::-1]
    return pieces


def _mirror(element: Any) -> AnyArray:
    """The order of an element's nodes once the last two vertices have changed places."""
    shares = cell_maps.barycentric(element.points)
    mirrored = np.c_[shares[:, :-2], shares[:, -1], shares[:, -2]]
    return np.asarray(abs(mirrored[:, None] - shares).sum(axis=2).argmin(axis=1))


def _jacobians(domain: mesh.Mesh, cells: AnyArray) -> AnyArray:
    """At their middles, since the corners alone of a thin curved cell may be turned otherwise."""
    dim = domain.topology.dim
    slopes = cell_maps.map_element(domain).tabulate(1, np.full((1, dim), 1 / (dim + 1)))
    x = domain.geometry.x[domain.geometry.dofmaps[0][cells], :dim]
    return np.asarray(np.linalg.det(slopes[1:, 0, :, 0] @ (x - x[:, :1])))
