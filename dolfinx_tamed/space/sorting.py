"""A sample sort over ranks, which gives points the numbers that no partition changes."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.exchange import Route

_SAMPLES = 256  # for each rank, which evens their shares out to about 6%


def rank_by(comm: MPI.Intracomm, keys: NDArray[np.number]) -> NDArray[np.int64]:
    """Each column's place among the columns of all ranks, sorted with the last row first.

    Equal columns keep the order of their ranks, and their order on a rank.
    """
    total = comm.allreduce(keys.shape[1])
    stride = max(total // (_SAMPLES * comm.size), 1)
    # A regular stride might keep step with a grid's rows.
    chosen = np.random.default_rng(comm.rank).choice(keys.shape[1], -(-keys.shape[1] // stride))
    sample = np.hstack(comm.allgather(keys[:, chosen]))
    if comm.size == 1 or not total:
        return _places(keys)
    evenly = np.arange(1, comm.size) * sample.shape[1] // comm.size
    splitters = sample[:, np.lexsort(sample)[evenly]]
    route = Route(comm, _bucket(keys, splitters))
    return route.reply(_places(route.send(keys)) + (comm.exscan(route.count) or 0))


def _bucket(keys: AnyArray, splitters: AnyArray) -> NDArray[np.int64]:
    """How many of the sorted splitters lie below each column."""
    bucket = np.searchsorted(splitters[-1], keys[-1])
    if len(keys) > 1:
        ties = np.flatnonzero(splitters[-1].take(bucket, mode="clip") == keys[-1])
        ties = ties[np.argsort(bucket[ties], kind="stable")]
        firsts, starts = np.unique(bucket[ties], return_index=True)
        for first, tied in zip(firsts, np.split(ties, starts[1:]), strict=False):
            equal = splitters[:-1, splitters[-1] == splitters[-1, first]]
            bucket[tied] += _bucket(keys[:-1, tied], equal)
    return bucket


def _places(keys: AnyArray) -> NDArray[np.int64]:
    """As by `np.lexsort`, which is slow, and so left to the columns that tie in the last row."""
    while len(keys) > 1 and keys.size and not np.ptp(keys[-1]):
        keys = keys[:-1]
    order = np.argsort(keys[-1])
    equal = np.diff(keys[-1, order]) == 0
    ties = np.flatnonzero(np.r_[equal, False] | np.r_[False, equal])
    tied = np.sort(order[ties])
    order[ties] = tied[np.lexsort(keys[:, tied])]
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places
