"""Joining the pieces in which a program has written a mesh."""

from collections.abc import Sequence

import numpy as np

from .raw import Indices, Points, RawMesh


def join(pieces: Sequence[RawMesh], numbers: Indices | None = None) -> RawMesh:
    """One mesh, in which a node that several pieces have is one node.

    Args:
        pieces: The meshes.
        numbers: What may be a global number for each node of each piece. Unlike positions, these
            keep apart the two sides of a slit.
    """
    if len(pieces) == 1:
        return pieces[0]
    points = np.concatenate([piece.points for piece in pieces])
    sizes = [len(piece.points) for piece in pieces]
    if numbers is None or not np.array_equal(points[_first(numbers)], points, equal_nan=True):
        numbers = np.unique(points, axis=0, return_inverse=True)[1].ravel()
        # Where one piece has two nodes, nothing tells which of them another piece means.
        pairs = numbers * len(pieces) + np.repeat(np.arange(len(pieces)), sizes)
        doubled = numbers[_first(pairs) != np.arange(len(pairs))]
        numbers = np.where(np.isin(numbers, doubled), -1 - np.arange(len(numbers)), numbers)
    whole = RawMesh(points)
    for piece, rows in zip(pieces, np.split(_first(numbers), np.cumsum(sizes)[:-1]), strict=True):
        whole.tags += [t._replace(block=t.block + len(whole.blocks)) for t in piece.tags]
        for kind, nodes, groups in piece.blocks:
            if nodes.min() < 0:
                raise IndexError("a cell has a negative node number")
            whole.add(kind, rows[nodes], groups)
        for name, nodes in piece.node_sets.items():
            whole.node_sets[name] = np.union1d(whole.node_sets.get(name, rows[nodes]), rows[nodes])
        whole.notes += piece.notes
    return whole


def merged(corners: Points, rounding: float) -> tuple[Points, Indices]:
    """The points that differ by over `rounding` of the extent, and which of them each corner is."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    if not len(corners) or not np.isfinite(corners).all():
        return corners, np.arange(len(corners))
    points, numbers = np.unique(corners, axis=0, return_inverse=True)
    reach = rounding * np.ptp(points, axis=0).max()
    pairs = KDTree(points).query_pairs(reach, output_type="ndarray").T
    graph = coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (len(points),) * 2)
    same = connected_components(graph, directed=False)[1]
    return points[np.unique(same, return_index=True)[1]], same[numbers.ravel()]


def _first(keys: Indices) -> Indices:
    """For each key, the position at which it first occurs."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first[inverse]
