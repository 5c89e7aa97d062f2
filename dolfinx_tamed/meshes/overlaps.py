"""Finding cells that lie on top of others, as those of an insert that was not cut out do."""

import itertools

import numpy as np

from dolfinx_tamed.meshes.geometry import signed_volumes
from dolfinx_tamed.meshes.readers.raw import Indices, Points
from dolfinx_tamed.meshes.rows import keys

# Parts that touch along a curve cut into each other by the gap between its chords and its arc.
# That is below this share of a cell, if a circle has seven cells around it.
_GRAZE = 0.15
_BATCH = 2**15


def find_overlap(points: Points, cells: Indices) -> Points | None:
    """A place that two cells cover, if there is one.

    Either two cells lie on the same side of the facet that they share, or a cell at the boundary
    has its centre in another.
    """
    dim, cells = points.shape[1], np.sort(cells, axis=1)
    facets = cells[:, list(itertools.combinations(range(dim + 1), dim))].reshape(-1, dim)
    sides = np.outer(np.sign(signed_volumes(points, cells)), (-1) ** np.arange(dim + 1)).ravel()
    same = np.unique(keys(facets), return_inverse=True)[1]
    balance = abs(np.bincount(same, sides))[same]
    if (balance > 1).any():
        return np.asarray(points[facets[balance.argmax()]].mean(axis=0))
    is_inner = np.ones(len(points), bool)
    is_inner[facets[balance == 1]] = False
    outer = np.unique(np.flatnonzero(balance == 1) // (dim + 1))
    guests, hosts, shares = _centres_in_others(points, cells, outer)
    if not len(guests):
        return None
    depths = np.maximum((shares * is_inner[cells[hosts]]).sum(axis=1), shares.min(axis=1))
    found = guests[depths > _GRAZE]
    if not len(found):  # but a small part may lie wholly in the rim of a coarse one
        parts = _parts(same, dim + 1)
        found = guests[~np.isin(parts[guests], parts[np.setdiff1d(outer, guests)])]
    return points[cells[found[0]]].mean(axis=0) if len(found) else None


def _centres_in_others(
    points: Points, cells: Indices, chosen: Indices
) -> tuple[Indices, Indices, Points]:
    """The chosen cells whose centre lies in another, that other, and the barycentric place."""
    from scipy.spatial import KDTree  # slow to import

    # In units of the cells, so that thin ones have few candidates.
    unit = np.ptp(points[cells[:: 1 + len(cells) // _BATCH]], axis=1).mean(axis=0)
    points = (points - points.min(axis=0)) / unit
    tree, found = KDTree(points[cells[chosen]].mean(axis=1)), []
    for start in range(0, len(cells), _BATCH):
        corners = points[cells[start : start + _BATCH]]
        low, high = corners.min(axis=1), corners.max(axis=1)
        near = tree.query_ball_point((low + high) / 2, (high - low).max(axis=1) / 2, np.inf)
        host = np.repeat(np.arange(len(corners)), list(map(len, near)))
        guest = np.fromiter(itertools.chain.from_iterable(near), np.int64, len(host))
        x = tree.data[guest]
        kept = (chosen[guest] != start + host) & ((low[host] <= x) & (x <= high[host])).all(axis=1)
        host, guest = host[kept], guest[kept]
        edges = (corners[host, 1:] - corners[host, :1]).swapaxes(1, 2)
        local = np.linalg.solve(edges, (x[kept] - corners[host, 0])[..., None])[..., 0]
        shares = np.c_[1 - local.sum(axis=1), local]
        inside = shares.min(axis=1) > -1e-9
        found.append((chosen[guest[inside]], start + host[inside], shares[inside]))
    guests, hosts, shares = map(np.concatenate, zip(*found, strict=True))
    return guests, hosts, shares


def _parts(facets: Indices, width: int) -> Indices:
    """A number for each cell, which it shares with all that are joined to it through facets."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    count = len(facets) // width
    links = np.arange(len(facets)) // width, count + facets
    graph = coo_array((np.ones(len(facets), bool), links), (count + facets.max() + 1,) * 2)
    return np.asarray(connected_components(graph, directed=False)[1][:count], np.int64)
