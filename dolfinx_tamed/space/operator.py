"""A fast product with a distributed sparse matrix."""

from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import la
from numpy.typing import NDArray

from dolfinx_tamed.native.compiler import ffi, pointer
from dolfinx_tamed.native.sparse import Halved, Sliced
from dolfinx_tamed.space.matrices import Matrices

type Array = NDArray[np.float64]

_CACHED = 2**21  # bytes of a matrix that stay in cache from one step to the next


class Operator:
    """A symmetric matrix in the layout of `Matrices`, on all nodes or on the free nodes alone.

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
        sliced = Sliced(size, matrix.indptr, matrix.indices, matrix.data)
        self.is_banded = 2 * sliced.c.banded > size
        self._own = sliced if self.is_banded or sliced.bytes < _CACHED else Halved(size, matrix)
        self.bytes = self._own.bytes
        self.halo = Halo(matrices, matrix, size) if nodes.comm.size > 1 else None

    def __call__(self, x: Array, y: Array | None = None, minuend: Array | None = None) -> Any:
        """y = A x, or `minuend` − A x, for contiguous arrays of owned values."""
        y = np.empty(self.size) if y is None else y
        b = ffi.NULL if minuend is None else pointer(minuend)
        remote = self.halo(x[self.halo.sent]) if self.halo else np.empty(0)
        self._own.product(self._own.c, b, pointer(x), pointer(y))
        if self.halo:
            y[self.halo.rows] += remote if minuend is None else -remote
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
    """The few rows with entries in other ranks' columns, and the exchange of those columns.

    Attributes:
        sent: The nodes that other ranks need.
        rows: Those that need other ranks' nodes.
        needs_lower: For each of `rows`, whether it needs a node of a lower rank.
    """

    def __init__(self, matrices: Matrices, matrix: sp.csr_array, size: int) -> None:
        self._vector, owned = la.vector(matrices.column_map), matrices.nodes.count
        self._ghosts = self._vector.array[owned:]
        self._ghosts[:] = 1
        self._vector.scatter_reverse(la.InsertMode.add)
        self.sent = np.flatnonzero(self._vector.array[:size])
        self._vector.array[:] = np.arange(len(self._vector.array)) < size
        self._vector.scatter_forward()
        remote = sp.csr_array(matrix[:size, owned:].multiply(self._ghosts))
        remote.eliminate_zeros()
        self.rows = np.flatnonzero(np.diff(remote.indptr))
        self._matrix = remote[self.rows]
        is_lower = np.array(matrices.column_map.owners) < matrices.comm.rank
        self.needs_lower = abs(self._matrix) @ is_lower > 0

    def __call__(self, values: Array) -> Array:
        """What the other ranks add to the product in `rows`, from this rank's values at `sent`."""
        self._vector.array[self.sent] = values
        self._vector.scatter_forward()
        return self._matrix @ self._ghosts
