"""Move arrays between ranks, so that no rank ever holds more than about its own share."""

import math
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.arrays import AnyArray


class Route:
    """Takes each item to a rank, and an answer back. Items are an array's last axis. Collective.

    Attributes:
        count: How many items this rank receives. They come by sender, and then in its order.
    """

    def __init__(self, comm: MPI.Comm, ranks: NDArray[np.integer]) -> None:
        self._comm = comm
        # NumPy sorts 16-bit keys in linear time.
        self._order = np.argsort(ranks.astype(np.min_scalar_type(comm.size)), kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)
        self.count = int(self._received.sum())

    def send(self, values: AnyArray) -> AnyArray:
        return self._swap(values.take(self._order, axis=-1), self._sent, self._received)

    def reply(self, answers: AnyArray) -> AnyArray:
        """From a value for each item received, one for each item sent."""
        back = self._swap(answers, self._received, self._sent)
        result = np.empty_like(back)
        result[..., self._order] = back
        return result

    def _swap(self, values: AnyArray, sent: AnyArray, received: AnyArray) -> AnyArray:
        if self._comm.size == 1:
            return values
        *shape, count = values.shape
        rows = np.ascontiguousarray(values).reshape(math.prod(shape), count)
        result = np.empty((len(rows), received.sum()), values.dtype)
        if len(rows) > 8:  # many short rows go in one message
            result = np.empty(result.shape[::-1], values.dtype)
            self._comm.Alltoallv([rows.T.copy(), len(rows) * sent], [result, len(rows) * received])
            return np.ascontiguousarray(result.T).reshape(*shape, len(result))
        for source, target in zip(rows, result, strict=True):
            self._comm.Alltoallv([source, sent], [target, received])
        return result.reshape(*shape, result.shape[1])


def ghosts_to_owners(comm: MPI.Comm, index_map: Any, chosen: Any = ...) -> tuple[Route, AnyArray]:
    """A route for the chosen ghosts of DOLFINx's map, and the owned indices that arrive on it."""
    route = Route(comm, index_map.owners[chosen])
    return route, route.send(index_map.ghosts[chosen]) - index_map.local_range[0]


def to_boxes(
    comm: MPI.Comm, points: AnyArray, own: AnyArray, slack: float
) -> tuple[Route, AnyArray]:
    """A route for each of these rows to every rank that may have it among its `own`.

    Returns also the row of each item, since one may go to several ranks, or to none.
    """

    def box(rows: AnyArray) -> AnyArray:
        return np.array([rows.min(0, initial=np.inf) - slack, rows.max(0, initial=-np.inf) + slack])

    (low, high), boxes = box(points), np.array(comm.allgather(box(own)))
    near = np.flatnonzero(np.all((boxes[:, 0] <= high) & (low <= boxes[:, 1]), axis=1))
    inside = [np.flatnonzero(np.all((a <= points) & (points <= b), axis=1)) for a, b in boxes[near]]
    return Route(comm, near.repeat(list(map(len, inside)))), np.concatenate([near[:0], *inside])


class Blocks:
    """Items with numbers below `total`, in the order of those, cut into a block for each rank.

    This is the layout in which ranks write and read one file, and look up each other's values.
    The methods are collective.

    Args:
        numbers: Those of this rank's items. For `collect`, each must occur once over all ranks.

    Attributes:
        own: The numbers in this rank's block.
    """

    def __init__(self, comm: MPI.Comm, numbers: NDArray[np.integer], total: int) -> None:
        size = max(-(-total // comm.size), 1)
        self.comm, self.total = comm, total
        self.own = range(total)[comm.rank * size : (comm.rank + 1) * size]
        self._route = Route(comm, numbers // size)
        self._places = self._route.send(numbers % size)

    def collect(self, values: AnyArray) -> AnyArray:
        """This rank's block, from each rank's values of its items."""
        block = np.empty((*values.shape[:-1], len(self.own)), values.dtype)
        block[..., self._places] = self._route.send(values)
        return block

    def fetch(self, block: AnyArray) -> AnyArray:
        """The values of this rank's items, from each rank's block."""
        return self._route.reply(block.take(self._places, axis=-1))
