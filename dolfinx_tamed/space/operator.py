"""A fast product with a distributed sparse matrix, by sliced.c."""

from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import la
from numpy.typing import NDArray

from dolfinx_tamed.native.compiler import aligned_zeros, ffi, kernels, pointer
from dolfinx_tamed.space.matrices import Matrices

_ROWS = 8  # as in sliced.c


class Operator:
    """A matrix in the layout of `Matrices`, on all nodes or on the free nodes alone.

    It is also the context of a PETSc matrix of type "python".

    Attributes:
        bytes: The size of this rank's own block, which a product reads once.
    """

    def __init__(self, matrices: Matrices, matrix: sp.csr_array, free: bool = False) -> None:
        nodes = matrices.nodes
        self.size = size = nodes.free if free else nodes.count
        self._layout, self._comm = (size, nodes.total_free if free else nodes.total), nodes.comm
        matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
        lengths = np.pad(np.diff(matrix.indptr[: size + 1]), (0, -size % _ROWS)).reshape(-1, _ROWS)
        # Room for the worst case. The pages that are never written cost no memory.
        room = _ROWS * int(lengths.max(axis=1, initial=0).sum())
        self._arrays = [ffi.new("tamed_slice[]", len(lengths)), pointer(np.empty(room, np.int32))]
        self._arrays.append(pointer(aligned_zeros(3 * room)))
        self._c = ffi.new("tamed_sliced_matrix *", (size, 0, *self._arrays))
        indices = (pointer(np.asarray(a, np.int32)) for a in (matrix.indptr, matrix.indices))
        rows = [*indices, pointer(matrix.data)]
        kernels().tamed_slice_matrix(ffi.new("tamed_csr_matrix *", (size, *rows)), self._c)
        self.bytes = int(self._c.bytes)
        self._halo = _Halo(matrices, matrix, size) if nodes.comm.size > 1 else None

    def __call__(self, x: NDArray[np.float64], y: NDArray[np.float64] | None = None) -> Any:
        """y = A x, for contiguous arrays of owned values."""
        y = np.empty(self.size) if y is None else y
        ghosts = self._halo.exchange(x) if self._halo else None
        kernels().tamed_sliced_product(self._c, pointer(x), pointer(y))
        if self._halo:
            y[self._halo.rows] += self._halo.matrix @ ghosts
        return y

    def as_petsc(self, diagonal: NDArray[np.float64]) -> PETSc.Mat:
        self._diagonal = diagonal[: self.size]
        matrix = PETSc.Mat().createPython([self._layout] * 2, self, comm=self._comm)
        matrix.setUp()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with x.getBuffer(readonly=True) as source, y.getBuffer() as target:
            self(source, target)

    multTranspose = mult  # every matrix here is symmetric

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        diagonal.array[:] = self._diagonal


class _Halo:
    """The few rows with entries in other ranks' columns, and the exchange of those columns."""

    def __init__(self, matrices: Matrices, matrix: sp.csr_array, size: int) -> None:
        self._vector, owned = la.vector(matrices.column_map), matrices.nodes.count
        self._ghosts = self._vector.array[owned:]
        self._ghosts[:] = 1
        self._vector.scatter_reverse(la.InsertMode.add)
        self._sent = np.flatnonzero(self._vector.array[:size])
        self._vector.array[:] = 0
        remote = matrix[:size, owned:]
        self.rows = np.flatnonzero(np.diff(remote.indptr))
        self.matrix = remote[self.rows]

    def exchange(self, x: NDArray[np.float64]) -> NDArray[np.float64]:
        self._vector.array[self._sent] = x[self._sent]
        self._vector.scatter_forward()
        return self._ghosts
