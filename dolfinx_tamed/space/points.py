"""The value of a finite element function at a point."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.space.cell_maps import barycentric, holds, positions, pull_back
from dolfinx_tamed.space.geometry import Geometry
from dolfinx_tamed.space.nodes import Nodes

# Of a cell's longest edge h. A surface of radius R leaves its cells by up to h² / 6R.
_GAP = 0.2
_CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])


def point_weights(nodes: Nodes, point: Sequence[float]) -> sp.csr_array | None:
    """A row whose product with the nodal values, summed over the ranks, is the value at a point.

    None if the point is outside the mesh. On a curved surface, the nearest point stands for one
    that is as close as the true surface may be.
    """
    geometry, dofs, comm = nodes.geometry, nodes.dofs, nodes.comm
    target = np.pad(np.array(point, float), (0, 3 - len(point)))
    found = None
    if place := (_nearest_on_surface if geometry.is_surface else _inside)(geometry, target):
        cell, local = place
        weights = [1 - local.sum(), *local] if dofs.degree == 1 else dofs.basis(local[None])[0]
        found = nodes.index_map.local_to_global(nodes.of_dof[dofs.cells[cell]]), np.array(weights)
    found = next((answer for answer in comm.allgather(found) if answer is not None), None)
    if found is None:
        return None
    numbers, weights = found
    row = sp.csr_array((weights, (0 * numbers, numbers)), shape=(1, nodes.total))
    return row[:, slice(*nodes.index_map.local_range)]


def _inside(geometry: Geometry, target: Array) -> tuple[int, Array] | None:
    """An owned cell that holds the point, and the place in it.

    The search is a scan, since a search tree over all cells takes longer to build than many do.
    """
    slack, rounding = geometry.tolerance.max(), 1e-14 * abs(geometry.box).max()
    reach = geometry.cell_extent * (2 if geometry.is_curved else 1) + slack
    cells = np.flatnonzero(np.all(abs(geometry.x - target) <= reach, axis=1)[geometry.cells[:, 0]])
    inside, places = holds(geometry.mesh, cells, np.tile(target, (len(cells), 1)), rounding, slack)
    return (int(cells[inside][0]), places[inside][0]) if inside.any() else None


def _nearest_on_surface(geometry: Geometry, target: Array) -> tuple[int, Array] | None:
    """On one rank, the cell and the place in it. On none if the point is far off. Collective."""
    # Refinement makes the cells smaller, but brings them no nearer.
    gap, comm = _GAP * 2**geometry.halvings, geometry.comm
    near = np.linalg.norm(geometry.x - target, axis=1) <= (1 + gap) * geometry.h
    cells = np.flatnonzero(near[geometry.cells].any(axis=1))
    corners = geometry.x[geometry.cells[cells]] - target
    sides = np.roll(corners, -1, axis=1) - corners
    squares = (sides**2).sum(axis=2)

    # The nearest point of a triangle is the foot of the normal, or lies on a side.
    along = np.clip(-(corners * sides).sum(axis=2) / squares, 0, 1)[:, :, None]
    on_sides = _CORNERS + along * (np.roll(_CORNERS, -1, axis=0) - _CORNERS)
    foot = pull_back(geometry.mesh, cells, np.tile(target, (len(cells), 1)))
    shares = np.maximum(barycentric(np.nan_to_num(foot)), 0)
    foot = shares[:, 1:] / shares.sum(axis=1, keepdims=True)
    places, cells = np.hstack([foot[:, None], on_sides]).reshape(-1, 2), cells.repeat(4)

    offsets = positions(geometry.mesh, cells, places) - target
    distances = np.linalg.norm(offsets, axis=1)
    distances[distances > gap * np.sqrt(squares.max(axis=1)).repeat(4)] = np.inf
    least = comm.allreduce(distances.min(initial=np.inf), MPI.MIN)
    if least == np.inf:
        return None
    # Among cells that are equally near, position decides, so that no partition does.
    tied = distances <= least * (1 + 1e-12) + 1e-14 * abs(geometry.box).max()
    heights = np.where(tied, offsets @ [1, 1.0123456789, 1.0314159265], np.inf)
    if np.argmin(comm.allgather(heights.min(initial=np.inf))) != comm.rank:
        return None
    return int(cells[heights.argmin()]), places[heights.argmin()]
