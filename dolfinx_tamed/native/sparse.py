"""Two ways to store the leading square of a sparse matrix for products with one vector."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.native.compiler import aligned_zeros, ffi, kernels, pointer

ROWS = 8  # as in sliced.c
_WINDOW = 2048  # rows that are sorted by length together


def csr(size: int, starts: NDArray[Any], columns: NDArray[Any], values: NDArray[Any]) -> Any:
    """A `tamed_csr_matrix`, and the arrays that must live as long as it is used."""
    arrays = [*(pointer(np.asarray(a, np.int32)) for a in (starts, columns)), pointer(values)]
    return ffi.new("tamed_csr_matrix *", (size, *arrays)), arrays


class Sliced:
    """By sliced.c, from rows with sorted columns."""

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
        self.product = kernels().tamed_sliced_product
        rows, _arrays = csr(size, starts, columns, values)
        kernels().tamed_slice_matrix(rows, self.c)


class Halved:
    """By halved.c, for a symmetric matrix."""

    def __init__(self, size: int, matrix: sp.csr_array) -> None:
        whole, _arrays = csr(size, matrix.indptr, matrix.indices, matrix.data)
        lengths = np.zeros(size, np.int32)
        kernels().tamed_count_upper(whole, pointer(lengths))
        rows = np.lexsort(np.array([lengths, np.arange(size) // _WINDOW])).astype(np.int32)
        far, values = np.empty(lengths.sum(), np.int32), np.empty(lengths.sum())
        kernels().tamed_copy_upper(whole, pointer(rows), pointer(far), pointer(values))
        arrays = {"rows": rows, "lengths": lengths[rows], "diagonal": matrix.diagonal()}
        arrays |= {"near": far.astype(np.uint16)} if far.max(initial=0) < 2**16 else {"far": far}
        self._arrays = {name: pointer(a) for name, a in (arrays | {"values": values}).items()}
        self.c = ffi.new("tamed_halved_matrix *", {"n": size} | self._arrays)
        self.product = kernels().tamed_halved_product
