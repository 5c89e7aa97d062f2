"""Pair the vertices on opposite faces of a box."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.space.geometry import AXES, Geometry


def twins(geometry: Geometry, axes: Sequence[int]) -> NDArray[np.int64]:
    """For each local vertex, the global index in `V` of the vertex that stands for it.

    That is the vertex itself, unless it lies on the upper face of a periodic axis.
    """
    comm, x, axes = geometry.comm, geometry.x, list(axes)
    index = geometry.index_map.local_to_global(np.arange(len(x), dtype=np.int32))
    if not axes:
        return index
    from scipy.spatial import KDTree  # slow to import

    label = f"boundary.periodic = {[AXES[a] for a in axes]}"
    if not geometry.fills_box or not set(axes) <= set(geometry.axes):
        raise InputError(f"{label}: the mesh must be a box that extends along these axes.")
    low, high = (abs(x - end)[:, axes] <= geometry.tolerance[axes] for end in geometry.box)
    stands = low.any(axis=1) & ~high.any(axis=1) & (np.arange(len(x)) < geometry.owned)
    candidates = np.vstack(comm.allgather(x[stands]))
    copies = np.flatnonzero(high.any(axis=1))
    images = x[copies]
    images[:, axes] = np.where(high[copies], geometry.box[0, axes], images[:, axes])
    distance, nearest = KDTree(candidates).query(images)
    surplus = comm.allreduce(low[: geometry.owned].sum(0) - high[: geometry.owned].sum(0))
    if comm.allreduce(int(np.sum(distance > geometry.tolerance.max()))) or np.any(surplus):
        raise InputError(
            f"{label}: the vertices of opposite faces do not match. Mesh them as copies of each "
            "other (Periodic in gmsh), or use a built-in shape."
        )
    index[copies] = np.concatenate(comm.allgather(index[stands]))[nearest]
    return index
