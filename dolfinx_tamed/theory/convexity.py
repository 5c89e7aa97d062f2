"""Whether a mesh is convex, from the angles between its boundary facets."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.parallel import on_root
from dolfinx_tamed.space.facets import facet_keys
from dolfinx_tamed.space.geometry import Geometry

_FLAT = 1e-3  # radians: as far as coordinates in single precision may bend a straight side
_DENT = 0.7  # radians: as far as a coarse triangulation of a convex surface may fold inwards
_BEND = 1.3 * math.pi


@dataclass(frozen=True)
class Convexity:
    """`angle` is the widest interior angle of a re-entrant corner or edge, and π with none."""

    holds: bool
    angle: float = math.pi


def convexity(geometry: Geometry) -> Convexity:
    """A domain is convex if its boundary is in one piece and nowhere bends inwards. Collective."""
    if len(geometry.axes) > geometry.dim or geometry.fills_box or geometry.dim == 1:
        return Convexity(geometry.fills_box)
    comm, facets = geometry.comm, geometry.facets
    x = (geometry.x - geometry.box[0])[:, geometry.axes] / geometry.lengths.max()
    # Each facet takes a point inside its own cell along, to tell which side is which.
    pieces = comm.gather((geometry.numbers[facets], x[facets], x[_opposite(geometry)]))
    found = on_root(comm, lambda: _judge(*map(np.concatenate, zip(*pieces or (), strict=True))))
    # Between curved cells, a mild bend of the chords is no corner.
    return Convexity(found.holds) if geometry.is_curved and found.angle < _BEND else found


def _opposite(geometry: Geometry) -> NDArray[np.int32]:
    """For each boundary facet, the vertex of its cell that it lacks."""
    facets, cells = geometry.facets, geometry.cells
    cells = cells[np.isin(cells, facets).sum(axis=1) >= geometry.dim]
    sides = np.concatenate([np.delete(cells, k, axis=1) for k in range(geometry.dim + 1)])
    keys = facet_keys(np.concatenate([sides, facets]))
    order = np.argsort(keys[: len(sides)])
    return cells.T.ravel()[order[np.searchsorted(keys[order], keys[len(sides) :])]]


def _judge(
    numbers: NDArray[np.int64], x: NDArray[np.float64], inside: NDArray[np.float64]
) -> Convexity:
    """The arguments have a row for each facet. A ridge is a facet less one vertex."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    count, dim = numbers.shape
    keys = np.concatenate([facet_keys(np.delete(numbers, k, axis=1)) for k in range(dim)])
    if np.any(np.unique(keys, return_counts=True)[1] != 2):  # parts that touch at a ridge
        return Convexity(False)
    pairs = np.argsort(keys).reshape(-1, 2).T
    ridge = np.concatenate([np.delete(x, k, axis=1) for k in range(dim)])[pairs[0]]
    # Seen along its ridge, each facet is a ray, and so is the way into the first one's cell.
    first, second = (np.concatenate(x.swapaxes(0, 1))[side] - ridge[:, 0] for side in pairs)
    inward = inside[pairs[0] % count] - ridge[:, 0]
    if dim == 3:
        along = ridge[:, 1] - ridge[:, 0]
        first, second, inward = (_across(ray, along) for ray in (first, second, inward))
    first = first / np.linalg.norm(first, axis=1, keepdims=True)
    angles = np.arctan2(_dot(second, _across(inward, first)), _dot(second, first))
    angles = np.where(angles < 1e-7, angles + 2 * math.pi, angles)  # a slit's sides coincide
    widest, bent = float(angles.max()), angles > math.pi + _FLAT
    if bent.any() and not (dim == 3 and widest < math.pi + _DENT and _on_hull(ridge[bent], x)):
        return Convexity(False, widest)
    joins = sp.coo_array((np.ones(len(angles)), tuple(pairs % count)), shape=(count, count))
    return Convexity(connected_components(joins, directed=False)[0] == 1)


def _on_hull(edges: NDArray[np.float64], x: NDArray[np.float64]) -> bool:
    """Whether these edges end on the convex hull, so that only their choice made them dents."""
    from scipy.spatial import ConvexHull  # slow to import

    planes = ConvexHull(np.unique(x.reshape(-1, 3), axis=0)).equations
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
