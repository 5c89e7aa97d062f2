"""Pieces of the mesh with no Dirichlet node, under so long a step that M is lost in M + τκK.

Only M fixes the mean of such a piece. So one node of it is pinned, which makes the matrix safe to
solve with, and the mean then follows from the balance of mass, in which K has no part. What
leaks through a Robin boundary counts as mass there.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.linalg.layout import Layout


@dataclass(frozen=True)
class FloatingPieces:
    """With y = A′⁻¹ b and p = A′⁻¹ A 1 for the pinned matrix A′, A⁻¹ b = y + m (1 − p).

    Attributes:
        members: For each piece, a row with 1 at each of this rank's nodes in it.
        pins: The same, with 1 at the piece's pinned node alone.
        pinned: A′, which is A with the diagonal doubled at the pins.
        weights: A 1, free of the rounding of K.
    """

    comm: MPI.Comm
    members: sp.csr_array
    pins: sp.csr_array
    pinned: sp.csr_array
    weights: Array

    @classmethod
    def find(
        cls, layout: Layout, matrix: sp.csr_array, free: bool, sums: Array, stiffness: float = 1e5
    ) -> FloatingPieces | None:
        """The pieces whose trace is `stiffness` times their row `sums` or more, if any."""
        comm, diagonal = layout.comm, matrix.diagonal()
        if comm.allreduce(diagonal.sum() - stiffness * layout.weights.sum()) < 0:
            return None
        size = layout.free if free else layout.count
        inside = np.flatnonzero((piece := _lowest_connected(layout, matrix, size)) >= 0)
        names = np.unique(np.concatenate(comm.allgather(np.unique(piece[inside]))))
        entries = np.ones(len(inside)), (np.searchsorted(names, piece[inside]), inside)
        members = sp.csr_array(entries, (len(names), size))
        members = members[comm.allreduce(members @ (diagonal - stiffness * sums)[:size]) >= 0]
        if not (count := members.shape[0]):
            return None
        # Each is pinned where it conducts best.
        (which, inside), largest, pins = members.nonzero(), np.zeros(count), np.full(count, -1)
        np.maximum.at(largest, which, diagonal[inside])
        comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        numbers, is_best = layout.starts[comm.rank] + inside, diagonal[inside] == largest[which]
        np.maximum.at(pins, which[is_best], numbers[is_best])
        comm.Allreduce(MPI.IN_PLACE, pins, MPI.MAX)
        is_pin, pinned = numbers == pins[which], matrix.copy()
        pinned[inside[is_pin], inside[is_pin]] = 2 * diagonal[inside[is_pin]]
        ones = sp.csr_array((1.0 * is_pin, (which, inside)), members.shape)
        return cls(comm, members, ones, pinned, sums[:size])

    def totals(self, values: Array) -> Array:
        """The sum over each piece."""
        return self.comm.allreduce(self.members @ values)

    def lacking(self, b: Array, y: Array, p: Array, symmetric: bool) -> Array:
        """m (1 − p). Only symmetry makes the row sums balance the mass. Else the pins tell m."""
        if symmetric:
            top, bottom = map(self.totals, (b - self.weights * y, self.weights * (1 - p)))
        else:
            top, bottom = (self.comm.allreduce(self.pins @ values) for values in (y, p))
        return (top / bottom) @ self.members * (1 - p)

    def shapes(self, p: Array) -> sp.csr_array:
        """1 − p on each piece, as columns of mass 1. Their m is the mass that y lacks."""
        masses = self.totals(self.weights * (1 - p))
        return sp.csr_array((self.members * (1 - p)).T / masses)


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
