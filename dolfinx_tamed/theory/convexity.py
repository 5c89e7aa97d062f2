"""Whether a mesh is convex, from the angles between its boundary facets."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.exchange import Route
from dolfinx_tamed.parallel import on_root
from dolfinx_tamed.space.facets import facet_keys, to_judges
from dolfinx_tamed.space.geometry import Geometry

_FLAT = 1e-3  # radians: as far as coordinates in single precision may bend a straight side
_DENT = 0.7  # radians: as far as a coarse triangulation of a convex surface may fold inwards
_BEND = 1.3 * math.pi
_EDGES, _CORNERS = 1000, 5000  # of a large surface, which stand for it against its hull


@dataclass(frozen=True)
class Convexity:
    """`angle` is the widest interior angle of a re-entrant corner or edge, and π with none."""

    holds: bool
    angle: float = math.pi


def convexity(geometry: Geometry) -> Convexity:
    """A domain is convex if its boundary is in one piece and nowhere bends inwards. Collective."""
    if len(geometry.axes) > geometry.dim or geometry.fills_box or geometry.dim == 1:
        return Convexity(geometry.fills_box)
    x = (geometry.x - geometry.box[0])[:, geometry.axes] / geometry.lengths.max()
    # Each facet takes a point inside its own cell along, to tell which side is which.
    inside = x[geometry.cells[geometry.sides]]
    found = _judge(geometry.comm, geometry.numbers[geometry.facets], x[geometry.facets], inside)
    # Between curved cells, a mild bend of the chords is no corner.
    return Convexity(found.holds) if geometry.is_curved and found.angle < _BEND else found


def _judge(comm: MPI.Comm, numbers: AnyArray, x: AnyArray, inside: AnyArray) -> Convexity:
    """The arguments have a row for each facet. A ridge is a facet less one vertex."""
    dim = numbers.shape[1]
    own = np.concatenate([facet_keys(np.delete(numbers, k, axis=1)) for k in range(dim)])
    route = to_judges(comm, own)
    keys = route.send(own)
    if comm.allreduce(int(np.sum(np.unique(keys, return_counts=True)[1] != 2))):
        return Convexity(False)  # parts that touch at a ridge
    pairs = np.argsort(keys).reshape(-1, 2).T
    # A ridge's vertices, then the facet's other one, and then the point inside.
    rows = [np.hstack([np.delete(x, k, 1), x[:, k, None], inside[:, None]]) for k in range(dim)]
    points = route.send(np.concatenate(rows).T).T
    ridge = points[pairs[0], :-2]
    # Seen along its ridge, each facet is a ray, and so is the way into the first one's cell.
    first, second = (points[side, -2] - ridge[:, 0] for side in pairs)
    inward = points[pairs[0], -1] - ridge[:, 0]
    if dim == 3:
        along = ridge[:, 1] - ridge[:, 0]
        first, second, inward = (_across(ray, along) for ray in (first, second, inward))
    first = first / np.linalg.norm(first, axis=1, keepdims=True)
    angles = np.arctan2(_dot(second, _across(inward, first)), _dot(second, first))
    angles = np.where(angles < 1e-7, angles + 2 * math.pi, angles)  # a slit's sides coincide
    widest, bent = comm.allreduce(float(angles.max(initial=0)), MPI.MAX), angles > math.pi + _FLAT
    if widest > math.pi + _FLAT:
        if dim < 3 or widest >= math.pi + _DENT:
            return Convexity(False, widest)
        edges = _some(comm, keys[pairs[0, bent]], ridge[bent], _EDGES)
        vertices, once = np.unique(numbers, return_index=True)
        corners = _some(comm, facet_keys(vertices[:, None]), x.reshape(-1, 3)[once], _CORNERS)
        if not on_root(comm, lambda: _on_hull(edges, np.vstack([corners, *edges]))):
            return Convexity(False, widest)
    return Convexity(_is_one_piece(comm, own.reshape(dim, -1), route, pairs))


def _some(comm: MPI.Comm, keys: AnyArray, rows: AnyArray, count: int) -> AnyArray:
    """The rows with the least of these random keys, over all ranks."""
    share = min(2 * count / comm.allreduce(len(keys)), 1)
    chosen = keys / 2.0**64 <= share
    keys, rows = (np.concatenate(comm.allgather(array[chosen])) for array in (keys, rows))
    return rows[np.unique(keys, return_index=True)[1][:count]]


def _is_one_piece(comm: MPI.Comm, keys: AnyArray, route: Route, pairs: AnyArray) -> bool:
    """Each rank joins its own facets into patches, and then all join the patches."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    def pieces(joins: AnyArray, count: int) -> tuple[int, AnyArray]:
        graph = sp.coo_array((np.ones(joins.shape[1]), tuple(joins)), shape=(count, count))
        return connected_components(graph, directed=False) if count else (0, joins[0])

    order, count = np.argsort(keys, axis=None), keys.shape[1]
    twice = np.flatnonzero(np.diff(keys.ravel()[order]) == 0)
    patches, patch = pieces(order[np.array([twice, twice + 1])] % max(count, 1), count)
    counts = comm.allgather(patches)
    patch = np.tile(patch.astype(np.int64) + sum(counts[: comm.rank]), len(keys))
    partner = route.send(patch)
    partner[pairs] = partner[pairs[::-1]]
    joins = np.unique([patch, route.reply(partner)], axis=1)
    return bool(pieces(np.hstack(comm.allgather(joins)), sum(counts))[0] == 1)


def _on_hull(edges: AnyArray, x: AnyArray) -> bool:
    """Whether these edges end on the convex hull, so that only their choice made them dents."""
    from scipy.spatial import ConvexHull  # slow to import

    planes = ConvexHull(np.unique(x, axis=0)).equations
    return all(
        (planes[:, :3] @ edge.T + planes[:, 3:]).max(axis=0).min()
        > -_FLAT * np.linalg.norm(edge[1] - edge[0])
        for edge in edges
    )


def _across(ray: NDArray[np.float64], axis: NDArray[np.float64]) -> NDArray[np.float64]:
    """The unit vector along the part of each ray that is at right angles to an axis."""
    rest = ray - axis * (_dot(ray, axis) / _dot(axis, axis))[:, None]
    return rest / np.linalg.norm(rest, axis=1, keepdims=True)


def _dot(a: NDArray[np.float64], b: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.einsum("ij,ij->i", a, b)
