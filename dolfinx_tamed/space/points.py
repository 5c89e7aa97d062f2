"""Evaluate a finite element function at a point."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.space.cell_maps import pull_back
from dolfinx_tamed.space.geometry import Geometry
from dolfinx_tamed.space.nearest import nearest_on_surface
from dolfinx_tamed.space.nodes import Nodes


def point_weights(nodes: Nodes, point: Sequence[float]) -> sp.csr_array | None:
    """A row whose product with the nodal values, summed over the ranks, is the value at a point.

    None if the point is outside the mesh. On a curved surface, the nearest point stands for one
    that is as close as the true surface may be.
    """
    geometry, dofs, comm = nodes.geometry, nodes.dofs, nodes.comm
    target = np.pad(np.array(point, float), (0, 3 - len(point)))
    found = None
    if place := (nearest_on_surface if geometry.is_surface else _inside)(geometry, target):
        cell, local = place
        weights = [1 - local.sum(), *local] if dofs.degree == 1 else dofs.basis(local[None])[0]
        found = nodes.index_map.local_to_global(nodes.of_dof[dofs.cells[cell]]), np.array(weights)
    found = next((answer for answer in comm.allgather(found) if answer is not None), None)
    if found is None:
        return None
    mine = nodes.owner(found[0]) == comm.rank
    columns = found[0][mine] - nodes.starts[comm.rank]
    return sp.csr_array((found[1][mine], (0 * columns, columns)), shape=(1, nodes.count))


def _inside(geometry: Geometry, target: Array) -> tuple[int, Array] | None:
    """An owned cell that holds the point, and the place in it.

    The search is a scan, since a search tree over all cells takes longer to build than many do.
    """
    slack = geometry.tolerance.max()
    rounding = 1e-14 * abs(geometry.box).max()  # of a coordinate
    reach = geometry.cell_extent * (2 if geometry.is_curved else 1) + slack
    near = np.all(abs(geometry.x - target) <= reach, axis=1)
    for cell in np.flatnonzero(near[geometry.cells[:, 0]]):
        vertices = geometry.cells[cell]
        origin, edges = geometry.x[vertices[0]], geometry.x[vertices[1:]] - geometry.x[vertices[0]]
        local = np.linalg.lstsq(edges.T, target - origin)[0]
        if np.linalg.norm(origin + local @ edges - target) > slack:  # off a surface in space
            continue
        if geometry.is_curved:
            local = pull_back(geometry.mesh, np.array([cell]), target[None], local[None])[0]
        weights = np.array([1 - local.sum(), *local])
        if weights.min() > -1e-9 - rounding / np.linalg.norm(edges, axis=1).min():
            return int(cell), local
    return None
