"""The entries of a rank's rows in other ranks' columns, and the exchange of those columns."""

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.exchange import ghosts_to_owners
from dolfinx_tamed.linalg.layout import Layout
from dolfinx_tamed.parallel import channel_of


class Halo:
    """Its part of a product. Other work goes between `start` and `finish`, to hide the wait.

    Args:
        remote: The rows, with a column for each ghost. Only those with an entry are exchanged.
        places: Where the vectors hold each owned node, if not in order.

    Attributes:
        rows: The places of the rows that have an entry.
    """

    def __init__(
        self, layout: Layout, remote: sp.csr_array, places: AnyArray | None = None
    ) -> None:
        comm, columns = layout.comm, layout.column_map
        needed = np.unique(remote.indices[remote.data != 0])
        needed = needed[np.argsort(columns.owners[needed], kind="stable")]
        route, sent = ghosts_to_owners(comm, columns, needed)
        askers = route.send(np.full(len(needed), comm.rank))
        remote = remote[:, needed]
        rows = np.flatnonzero(np.diff(remote.indptr))
        self._sent, self.rows = (
            k if places is None else places[k].astype(int) for k in (sent, rows)
        )
        self._matrix, self._comm = remote[rows], channel_of(comm)
        self._out, self._in = (np.empty(len(k), remote.dtype) for k in (sent, needed))
        self._sends = _by_rank(self._out, askers)
        self._receives = _by_rank(self._in, columns.owners[needed])
        self._requests: list[MPI.Request] = []

    def start(self, vector: AnyArray) -> None:
        self._requests = [self._comm.Irecv(*receive, 0) for receive in self._receives]
        vector.take(self._sent, out=self._out, mode="clip")  # which needs no buffer
        self._requests += [self._comm.Isend(*send, 0) for send in self._sends]

    def finish(self) -> AnyArray:
        """What the other ranks add to the product in `rows`."""
        MPI.Request.Waitall(self._requests)
        return self._matrix @ self._in


def remote_part(layout: Layout, matrix: sp.csr_array, size: int, scales: Any = 1) -> sp.csr_array:
    """The first `size` rows in the ghost columns, times their scales, which are 0 past `size`."""
    own = np.zeros(count := layout.count)
    own[:size] = scales
    remote = sp.csr_array(matrix[:size, count:].multiply(layout.extend(own)[count:]))
    remote.eliminate_zeros()
    return remote


def _by_rank(buffer: AnyArray, ranks: AnyArray) -> list[tuple[AnyArray, int]]:
    distinct, starts = np.unique(ranks, return_index=True)
    return list(zip(np.split(buffer, starts[1:]), distinct.tolist(), strict=False))
