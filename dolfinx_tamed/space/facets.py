"""Find the boundary facets of a mesh, without the cost of numbering all facets.

A facet is known by a 64-bit key, the product of odd hashes of its vertices. An inner facet
belongs to two cells, so its key cancels when the keys around a vertex are combined by XOR.
"""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.exchange import Route

_CHUNK = 1 << 15  # cells at a time, so that the temporaries stay in the cache


def facet_keys(vertex_numbers: NDArray[np.int64]) -> NDArray[np.uint64]:
    """A key for each row of global vertex numbers, whatever their order in the row."""
    return _hash(vertex_numbers).prod(axis=1, dtype=np.uint64)


def exterior_sides(
    comm: MPI.Comm, cells: NDArray[np.int32], numbers: NDArray[np.int64]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """For each facet that no other cell shares: its cell, and the corner that it lies opposite.

    Args:
        comm: The mesh's communicator.
        cells: The cells that this rank owns, as rows of local vertices.
        numbers: The global number of each local vertex.
    """
    corners = cells.shape[1]
    sides = [[j for j in range(corners) if j != i] for i in range(corners)]
    hashes, unmatched = _hash(numbers), np.zeros(len(numbers), np.uint64)
    for start in range(0, len(cells), _CHUNK):
        chunk = np.ascontiguousarray(cells[start : start + _CHUNK].T)
        at_corners = hashes[chunk]
        keys = np.array([at_corners[side].prod(axis=0) for side in sides])
        np.bitwise_xor.at(unmatched, chunk.ravel(), (np.bitwise_xor.reduce(keys) ^ keys).ravel())
    on_rim = unmatched != 0
    near = np.flatnonzero(on_rim[cells].sum(axis=1, dtype=np.int8) >= corners - 1)
    facets = cells[near][:, sides].reshape(-1, corners - 1)
    found = np.flatnonzero(on_rim[facets].all(axis=1))
    found = found[_occurs_once(comm, facet_keys(numbers[facets[found]]))]
    return near[found // corners], found % corners


def facets_among(
    cells: NDArray[np.int32], numbers: NDArray[np.int64], groups: Mapping[str, NDArray[np.uint64]]
) -> dict[str, NDArray[np.int32]]:
    """For each group of keys, the local vertices of those facets of these cells that are in it."""
    if not groups:
        return {}
    corners, hashes = cells.shape[1], _hash(numbers)
    sides = [[j for j in range(corners) if j != i] for i in range(corners)]
    wanted, found = np.unique(np.concatenate(list(groups.values()))), [cells[:0, 1:]]
    for start in range(0, len(cells) if len(wanted) else 0, _CHUNK):
        facets = cells[start : start + _CHUNK, sides].reshape(-1, corners - 1)
        keys = hashes[facets].prod(axis=1)
        found.append(facets[wanted.take(np.searchsorted(wanted, keys), mode="clip") == keys])
    facets = np.vstack(found)
    keys, first = np.unique(facet_keys(numbers[facets]), return_index=True)
    return {name: facets[first[np.isin(keys, group)]] for name, group in groups.items()}


def count_distinct(comm: MPI.Comm, keys: NDArray[np.uint64]) -> int:
    """Over all ranks."""
    return int(comm.allreduce(len(np.unique(to_judges(comm, keys).send(keys)))))


def _occurs_once(comm: MPI.Comm, keys: NDArray[np.uint64]) -> NDArray[np.bool_]:
    route = to_judges(comm, keys)
    _, inverse, counts = np.unique(route.send(keys), False, True, True)
    return route.reply(counts[inverse] == 1)


def to_judges(comm: MPI.Comm, keys: NDArray[np.uint64]) -> Route:
    """To a rank that the key's value picks, where all its copies meet."""
    return Route(comm, (keys >> np.uint64(32)).astype(np.int64) % comm.size)


def _hash(numbers: NDArray[np.int64]) -> NDArray[np.uint64]:
    bits = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31)) | np.uint64(1)
