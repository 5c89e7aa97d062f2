"""The point of a meshed surface that stands for a point of the true one."""

from mpi4py import MPI

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.space.cell_maps import barycentric, positions, pull_back
from dolfinx_tamed.space.geometry import Geometry

# Of a cell's longest edge h. A surface of radius R leaves its cells by up to h² / 6R.
_GAP = 0.2
_CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])


def nearest_on_surface(geometry: Geometry, target: Array) -> tuple[int, Array] | None:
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
    edges = corners[:, 1:] - corners[:, :1]
    foot = -(corners[:, :1] @ np.linalg.pinv(edges))[:, 0]
    if geometry.is_curved:
        foot = pull_back(geometry.mesh, cells, np.tile(target, (len(cells), 1)), foot)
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
