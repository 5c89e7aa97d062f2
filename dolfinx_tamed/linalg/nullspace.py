"""Pieces of the mesh with no Dirichlet node, under so long a step that M is lost in M + τκK.

Only M fixes the mean of such a piece. So one node of it is pinned, which makes the matrix safe to
solve with, and the mean then follows from the balance of mass, in which K has no part. What
leaks through a Robin boundary counts as mass there.
"""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.linalg.layout import Layout


class FloatingPieces:
    """With y = A′⁻¹ b and p = A′⁻¹ A 1 for the pinned matrix A′, A⁻¹ b = y + m (1 − p).

    Attributes:
        members: For each piece, a row with 1 at each of this rank's nodes in it.
        pins: The same, with 1 at the piece's pinned node alone.
        pinned: A′, which is A with the diagonal doubled at the pins.
        weights: A 1, free of the rounding of K.
    """

    def __init__(
        self,
        layout: Layout,
        matrix: sp.csr_array,
        piece: NDArray[np.int64],
        weights: Array,
    ) -> None:
        """`piece` is the global number of the pin of each node's piece, or −1."""
        self._comm = layout.comm
        names = np.unique(np.concatenate(self._comm.allgather(np.unique(piece[piece >= 0]))))
        inside = np.flatnonzero(piece >= 0)
        rows, shape = np.searchsorted(names, piece[inside]), (len(names), len(piece))
        is_pin = 1.0 * (piece[inside] == layout.starts[self._comm.rank] + inside)
        self.members = sp.csr_array((np.ones(len(inside)), (rows, inside)), shape)
        self.pins = sp.csr_array((is_pin, (rows, inside)), shape)
        self.weights = weights[: len(piece)]
        pin = inside[is_pin > 0]
        self.pinned = matrix.copy()  # a sum would drop the zeros from the pattern
        self.pinned[pin, pin] = 2 * matrix.diagonal()[pin]

    @classmethod
    def find(
        cls,
        layout: Layout,
        matrix: sp.csr_array,
        free: bool,
        row_sums: Array,
        stiffness: float = 1e5,
    ) -> FloatingPieces | None:
        """The pieces whose trace is `stiffness` times their `row_sums` or more, if any."""
        comm, size = layout.comm, layout.free if free else layout.count
        if comm.allreduce(matrix.diagonal().sum() - stiffness * layout.weights.sum()) < 0:
            return None
        piece = _lowest_connected(layout, matrix, size)[:size]
        piece = _at_stiffest(layout, piece, matrix.diagonal(), stiffness * row_sums)
        if not comm.allreduce(int(np.sum(piece >= 0))):
            return None
        return cls(layout, matrix, piece, row_sums)

    def totals(self, values: Array) -> Array:
        """The sum over each piece."""
        return self._comm.allreduce(self.members @ values)

    def lacking(self, b: Array, y: Array, p: Array, symmetric: bool) -> Array:
        """m (1 − p). Only symmetry makes the row sums balance the mass. Else the pins tell m."""
        if symmetric:
            top, bottom = map(self.totals, (b - self.weights * y, self.weights * (1 - p)))
        else:
            top, bottom = (self._comm.allreduce(self.pins @ values) for values in (y, p))
        return (top / bottom) @ self.members * (1 - p)

    def shapes(self, p: Array) -> sp.csr_array:
        """1 − p on each piece, as columns of mass 1. Their m is the mass that y lacks."""
        masses = self.totals(self.weights * (1 - p))
        return sp.csr_array((self.members * (1 - p)).T / masses)


def _at_stiffest(
    layout: Layout,
    piece: NDArray[np.int64],
    diagonal: Array,
    hold: Array,
) -> NDArray[np.int64]:
    """Each piece pinned where it conducts best, or −1 if its trace is less than its `hold`."""
    comm, inside = layout.comm, np.flatnonzero(piece >= 0)
    names = np.unique(np.concatenate(comm.allgather(np.unique(piece[inside]))))
    which, largest = np.searchsorted(names, piece[inside]), np.zeros(len(names))
    np.maximum.at(largest, which, diagonal[inside])
    comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    best, pins = diagonal[inside] == largest[which], np.full(len(names), -1)
    np.maximum.at(pins, which[best], layout.starts[comm.rank] + inside[best])
    comm.Allreduce(MPI.IN_PLACE, pins, MPI.MAX)
    pins[comm.allreduce(np.bincount(which, (diagonal - hold)[inside], len(names))) < 0] = -1
    pinned = piece.copy()
    pinned[inside] = pins[which]
    return pinned


def _lowest_connected(layout: Layout, matrix: sp.csr_array, size: int) -> NDArray[np.int64]:
    """The lowest node in each node's piece, or −1 if the piece has a local node past `size`."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    comm, width = layout.comm, matrix.shape[1]
    graph = sp.vstack([matrix, sp.csr_array((width - layout.count, width))])
    count, part = connected_components(graph, directed=False) if layout.count else (0, np.r_[:0])
    lowest = layout.starts[comm.rank] + np.arange(layout.count, dtype=float)
    lowest[size:] = lowest[np.diff(matrix.indptr) < 2] = -1  # a node on its own has no K
    while True:
        least = np.full(count, np.inf)
        np.minimum.at(least, part, layout.extend(lowest))
        before, lowest = lowest, least[part[: layout.count]]
        if comm.allreduce(np.array_equal(before, lowest), MPI.LAND):
            # Where an entry between ranks has no mirror image, one of them may not see the link.
            is_whole = comm.allreduce(np.array_equal(layout.extend(lowest), least[part]), MPI.LAND)
            return np.where(is_whole, lowest, -1).astype(np.int64)
