"""A fast product with a distributed sparse matrix."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.linalg.halo import Halo, remote_part
from dolfinx_tamed.linalg.layout import Layout
from dolfinx_tamed.native.compiler import pointer
from dolfinx_tamed.native.sparse import Halved, Sliced

_CACHED = 2**21  # bytes of a matrix that stay in cache from one step to the next


class Operator:
    """A symmetric matrix on all unknowns, or on the free ones alone.

    It is also the context of a PETSc matrix of type "python".

    Attributes:
        is_banded: Whether most of this rank's own block lies on a few diagonals, as on a grid.
    """

    def __init__(self, layout: Layout, matrix: sp.csr_array, free: bool = False) -> None:
        self.size = size = layout.free if free else layout.count
        self._layout, self._comm = (size, layout.total_free if free else layout.total), layout.comm
        matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
        sliced = Sliced(size, matrix.indptr, matrix.indices, matrix.data)
        self.is_banded = 2 * sliced.c.banded > size
        self._own = sliced if self.is_banded or sliced.c.bytes < _CACHED else Halved(size, matrix)
        self._halo = None
        if layout.comm.size > 1:
            self._halo = Halo(layout, remote_part(layout, matrix, size))

    def __call__(self, x: Array, y: Array | None = None) -> Array:
        """y = A x, for contiguous arrays of owned values."""
        y = np.empty(self.size) if y is None else y
        if self._halo:
            self._halo.start(x)
        self._own.product(self._own.c, pointer(x), pointer(y))
        if self._halo:
            y[self._halo.rows] += self._halo.finish()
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

    multTranspose = mult  # it is symmetric

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        diagonal.array[:] = self._diagonal


def product_with(layout: Layout, matrix: sp.csr_array, accelerate: bool) -> Callable[..., Array]:
    """An `Operator` on all unknowns, or the same product by PETSc's own matrix."""
    if accelerate:
        return Operator(layout, matrix)
    PETSc.garbage_cleanup(layout.comm)  # on several ranks, nothing else frees the earlier ones
    A = layout.to_petsc(matrix, free=False)
    source, target = A.createVecs()

    def product(x: Array, y: Array | None = None) -> Array:
        source.array[:] = x
        A.mult(source, target)
        return np.positive(target.array_r, out=y)

    return product
