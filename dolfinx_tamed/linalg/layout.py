"""How the unknowns of a linear system are dealt out to the ranks."""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import la
from numpy.typing import NDArray

from dolfinx_tamed.arrays import AnyArray, Array


class Layout:
    """A matrix in this layout is a CSR array with this rank's rows, and the map's columns.

    Args:
        column_map: DOLFINx's index map of this rank's unknowns, and then their ghosts.
        free: How many of this rank's unknowns, the first ones, have no given value.
        weights: A positive share of the domain for each of them, for norms and scales.
        dim: That of the domain, which tells what a factorisation costs.
    """

    def __init__(
        self, comm: MPI.Comm, column_map: Any, free: int, weights: Array, dim: int
    ) -> None:
        self.comm, self.column_map, self.weights, self.dim = comm, column_map, weights, dim
        self.count, self.free = int(column_map.size_local), free
        sizes = np.array([(0, 0), *comm.allgather((self.count, free))])
        self.starts, self.free_starts = sizes.cumsum(axis=0).T
        self.total, self.total_free = int(self.starts[-1]), int(self.free_starts[-1])
        self._halo = la.vector(column_map)

    def extend(self, values: Array) -> Array:
        """Values for all the columns, in a buffer that the next call reuses."""
        if self.comm.size == 1:
            return values
        self._halo.array[: self.count] = values
        self._halo.scatter_forward()
        return self._halo.array

    def to_petsc(self, matrix: sp.csr_array, free: bool, symmetric: bool = False) -> PETSc.Mat:
        """An AIJ matrix on all unknowns, or on the free ones alone."""
        numbers = self._numbers(free)
        size, total = (self.free, self.total_free) if free else (self.count, self.total)
        if free:
            kept = numbers >= 0
            matrix, numbers = matrix[:size][:, np.flatnonzero(kept)], numbers[kept]
        rows = sp.csr_array((matrix.data, numbers[matrix.indices], matrix.indptr), (size, total))
        rows = rows if rows.has_sorted_indices else rows.sorted_indices()
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        result = PETSc.Mat().createAIJ([(size, total)] * 2, csr=csr, comm=self.comm)
        result.assemble()
        if symmetric:
            result.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return result

    def for_entries(self, rows: NDArray[np.int32], columns: NDArray[np.int32]) -> PETSc.Mat:
        """An AIJ matrix on the free unknowns, whose `setValuesCOO` adds up these entries."""
        result, numbers = PETSc.Mat().create(self.comm), self._numbers(True)
        result.setSizes([(self.free, self.total_free)] * 2)
        result.setType("aij")
        result.setPreallocationCOO(numbers[rows], numbers[columns])
        return result

    def _numbers(self, free: bool) -> AnyArray:
        """The global number of each column. Among the free unknowns, the others have −1."""
        starts, size = (self.free_starts, self.free) if free else (self.starts, self.count)
        numbers = np.full(self.count, -1.0)
        numbers[:size] = starts[self.comm.rank] + np.arange(size)
        return self.extend(numbers).astype(PETSc.IntType)
