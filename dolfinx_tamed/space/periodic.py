"""Pair the degrees of freedom on opposite faces of a box."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.exchange import to_boxes
from dolfinx_tamed.space.dofs import Dofs
from dolfinx_tamed.space.facets import facet_keys
from dolfinx_tamed.space.geometry import AXES


def twins(dofs: Dofs, axes: Sequence[int]) -> NDArray[np.int64]:
    """For each degree of freedom, the global index in `V` of the one that stands for it.

    That is itself, unless it lies on the upper face of a periodic axis.
    """
    geometry, x, axes = dofs.geometry, dofs.x, list(axes)
    comm = geometry.comm
    index = dofs.index_map.local_to_global(np.arange(len(x), dtype=np.int32))
    if not axes:
        return index
    from scipy.spatial import KDTree  # slow to import

    label = f"boundary.periodic = {[AXES[a] for a in axes]}"
    if not geometry.fills_box or not set(axes) <= set(geometry.axes):
        raise InputError(f"{label}: the mesh must be a box that extends along these axes.")
    low, high = (abs(x - end)[:, axes] <= geometry.tolerance[axes] for end in geometry.box)
    stands = low.any(axis=1) & ~high.any(axis=1) & (np.arange(len(x)) < dofs.owned)
    copies = np.flatnonzero(high.any(axis=1))
    images = x[copies]
    images[:, axes] = np.where(high[copies], geometry.box[0, axes], images[:, axes])
    slack, found = geometry.tolerance.max(), np.full(len(copies), -1)
    route, asked = to_boxes(comm, images, x[stands], slack)
    distance, nearest = KDTree(x[stands]).query(route.send(images[asked].T).T)
    distance, nearest = route.reply(distance), route.reply(index[stands][nearest])
    order = np.argsort(-distance)[np.sum(distance > slack) :]  # so that the nearest comes last
    found[asked[order]] = nearest[order]
    surplus = comm.allreduce(low[: dofs.owned].sum(0) - high[: dofs.owned].sum(0))
    if comm.allreduce(int(np.sum(found < 0))) or np.any(surplus):
        raise InputError(
            f"{label}: the vertices of opposite faces do not match. Mesh them as copies of each "
            "other (Periodic in gmsh), or use a built-in shape."
        )
    index[copies] = found
    if dofs.degree > 1 and not all(_facets_match(dofs, index, axis) for axis in axes):
        raise InputError(
            f"{label}: opposite faces are cut into different triangles, which costs mesh.degree = "
            f"{dofs.degree} its order. Mesh them as copies of each other (Periodic in gmsh), or "
            "use a built-in shape."
        )
    return index


def _facets_match(dofs: Dofs, twin: NDArray[np.int64], axis: int) -> bool:
    """The two diagonals of a square have one middle, so matching points do not show this."""
    keys, geometry = facet_keys(twin[dofs.facets]), dofs.geometry
    low, high = (int(keys[geometry.on_face(axis, side)].sum()) for side in (0, 1))
    return bool(geometry.comm.allreduce(low - high) % 2**64 == 0)
