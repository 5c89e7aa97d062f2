"""A fast product with a distributed sparse matrix, by sliced.c."""

from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import la
from numpy.typing import NDArray

from dolfinx_tamed.native.compiler import aligned_zeros, ffi, kernels, pointer
from dolfinx_tamed.space.matrices import Matrices

type Array = NDArray[np.float64]

ROWS = 8  # as in sliced.c


def csr(size: int, starts: NDArray[Any], columns: NDArray[Any], values: NDArray[Any]) -> Any:
    """A `tamed_csr_matrix`, and the arrays that must live as long as it is used."""
    arrays = [*(pointer(np.asarray(a, np.int32)) for a in (starts, columns)), pointer(values)]
    return ffi.new("tamed_csr_matrix *", (size, *arrays)), arrays


class Slices:
    """The leading square of a matrix with sorted columns, as sliced.c stores it."""

    def __init__(
        self, size: int, starts: NDArray[Any], columns: NDArray[Any], values: NDArray[Any]
    ) -> None:
        lengths = np.pad(np.diff(starts[: size + 1]), (0, -size % ROWS)).reshape(-1, ROWS)
        # Room for the worst case. The pages that are never written cost no memory.
        room = ROWS * int(lengths.max(axis=1, initial=0).sum())
        self.slices = ffi.new("tamed_slice[]", len(lengths))
        self.indices, self.values = np.empty(room, np.int32), aligned_zeros(3 * room)
        members = (size, 0, self.slices, pointer(self.indices), pointer(self.values))
        self.c = ffi.new("tamed_sliced_matrix *", members)
        rows, _arrays = csr(size, starts, columns, values)
        kernels().tamed_slice_matrix(rows, self.c)


class Operator:
    """A matrix in the layout of `Matrices`, on all nodes or on the free nodes alone.

    It is also the context of a PETSc matrix of type "python".

    Attributes:
        bytes: The size of this rank's own block, which a product reads once.
        is_banded: Whether most of that block lies on a few diagonals, as on a grid.
    """

    def __init__(self, matrices: Matrices, matrix: sp.csr_array, free: bool = False) -> None:
        nodes = matrices.nodes
        self.size = size = nodes.free if free else nodes.count
        self._layout, self._comm = (size, nodes.total_free if free else nodes.total), nodes.comm
        matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
        self._slices = Slices(size, matrix.indptr, matrix.indices, matrix.data)
        self.bytes, self.is_banded = int(self._slices.c.bytes), 2 * self._slices.c.banded > size
        self.halo = Halo(matrices, matrix, size) if nodes.comm.size > 1 else None

    def __call__(self, x: Array, y: Array | None = None, minuend: Array | None = None) -> Any:
        """y = A x, or `minuend` − A x, for contiguous arrays of owned values.

        A shorter y gets the first rows alone.
        """
        y = np.empty(self.size) if y is None else y
        b = ffi.NULL if minuend is None else pointer(minuend)
        remote = self.halo(x[self.halo.sent]) if self.halo else np.empty(0)
        kernels().tamed_sliced_product(self._slices.c, len(y), b, pointer(x), pointer(y))
        if self.halo:
            rows = self.halo.rows[: np.searchsorted(self.halo.rows, len(y))]
            y[rows] += (remote if minuend is None else -remote)[: len(rows)]
        return y

    def as_petsc(self, diagonal: Array) -> PETSc.Mat:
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


class Halo:
    """The few rows with entries in other ranks' columns, and the exchange of those columns."""

    def __init__(self, matrices: Matrices, matrix: sp.csr_array, size: int) -> None:
        self._vector, owned = la.vector(matrices.column_map), matrices.nodes.count
        self._ghosts = self._vector.array[owned:]
        self._ghosts[:] = 1
        self._vector.scatter_reverse(la.InsertMode.add)
        self.sent = np.flatnonzero(self._vector.array[:size])
        self._vector.array[:] = 0
        remote = matrix[:size, owned:]
        self.rows = np.flatnonzero(np.diff(remote.indptr))
        self._matrix = remote[self.rows]

    def __call__(self, values: Array) -> Array:
        """What the other ranks add to the product in `rows`, from this rank's values at `sent`."""
        self._vector.array[self.sent] = values
        self._vector.scatter_forward()
        return self._matrix @ self._ghosts
