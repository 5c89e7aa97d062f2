"""An approximate inverse in single precision, by sgs_cg.c. KSP checks it in double."""

import functools
import math
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.linalg.halo import Halo, remote_part
from dolfinx_tamed.linalg.layout import Layout
from dolfinx_tamed.linalg.operator import Operator
from dolfinx_tamed.native.compiler import PRELUDE, aligned_zeros, ffi, load, pointer, source
from dolfinx_tamed.native.sparse import ROWS, Sliced, csr

_REACH = 1e-6  # the least share of a residual that single precision can be asked to leave
_MARGIN = 0.9  # it iterates on another norm than the one that is checked
_MAX_ITERATIONS = 500  # at a time: KSP asks again while the true residual falls

_EARLY, _MIDDLE, _LATE = range(3)

ffi.cdef(source("sgs_cg.h"))


@functools.cache
def _library() -> Any:
    files = ["kernels.h", "sgs_cg.h", "sliced.c", "sgs_cg.c"]
    return load("\n".join([PRELUDE, *map(source, files)]))


class SgsCG:
    """CG with symmetric Gauss–Seidel, as the context of a PETSc preconditioner of type "python".

    The matrix gets a unit diagonal and the right side a norm of about 1, so no scale matters.

    Each rank takes first its early rows, which touch only higher ranks, and last its late rows,
    which touch a lower one. So the sweeps cross between ranks, all ranks work at once, and they
    take about the iterations of one rank. Only late rows that touch each other are not in turn.

    Attributes:
        iterations: Those of all applications so far.
    """

    def __init__(self, layout: Layout, matrix: sp.csr_array, operator: Operator) -> None:
        self._comm, size = (comm := layout.comm), operator.size
        self._sums, self._scales = np.zeros(4), matrix.diagonal()[:size] ** -0.5
        self._largest = comm.allreduce(self._scales.max(initial=0), MPI.MAX)
        turns = np.full(size, _MIDDLE)
        if comm.size > 1:
            remote = remote_part(layout, matrix, size, self._scales)
            remote = sp.csr_array(remote.multiply(self._scales[:, None]), dtype=np.float32)
            turns[np.diff(remote.indptr) > 0] = _EARLY
            turns[abs(remote) @ (layout.column_map.owners < comm.rank) > 0] = _LATE
        self._places, starts, parts = _split(matrix, self._scales, turns, operator.is_banded)
        padded, self._halos = starts[-1], {}
        for turn in (_EARLY, _LATE) if comm.size > 1 else ():
            of_turn = remote_part(layout, matrix, size, turns == turn) != 0
            self._halos[turn] = Halo(layout, sp.csr_array(remote.multiply(of_turn)), self._places)
        # The vectors' starts differ within a page, or they would compete for sets of the cache.
        stride = padded + -padded % 1024 + 176
        vectors = aligned_zeros(3 * stride).view(np.float32).reshape(6, stride)
        _, self._r, _, self._t, self._s, self._remote = vectors
        self._arrays = parts, list(map(pointer, vectors))
        members = [(s, i, i + len(i), v) for s, i, v in parts]
        members += [pointer(self._places), pointer(self._scales), *self._arrays[1]]
        members += [pointer(self._sums)]
        self._c = ffi.new("tamed_sgs_cg *", (size, padded, starts, *members))
        self.iterations, self._norm, self._share = 0, 1.0, _REACH

    def aim(self, norm: float, share: float) -> None:
        """The next right side has this norm, and this share of it may be left."""
        rounds = math.ceil(math.log(_MARGIN * share, _REACH))
        self._norm, self._share = norm, (_MARGIN * share) ** (1 / rounds)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == "ascii":
            viewer.printfASCII("  CG with symmetric Gauss-Seidel, in single precision\n")

    @np.errstate(all="ignore")  # KSP sees an overflow in the true residual
    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        library, c, unit = _library(), self._c, self._norm * self._largest
        with b.getBuffer(readonly=True) as right:
            library.tamed_sgs_cg_load(c, pointer(np.asarray(right)), 1 / unit)
        self._sweep(library.tamed_sgs_cg_begin, (), self._r, _EARLY)
        alpha = beta = 0.0
        for k in range(_MAX_ITERATIONS):
            self.iterations += 1
            self._sweep(library.tamed_sgs_cg_backward, (alpha, beta), self._t, _LATE)
            self._sweep(library.tamed_sgs_cg_forward, (), self._s, _EARLY)
            if self._halos:
                self._comm.Allreduce(MPI.IN_PLACE, self._sums)
            rr, pq, rq, qq = self._sums.tolist()
            if not k:
                target = self._share**2 * rr
            if not (0 < pq < math.inf and 0 < rr < math.inf):
                alpha = 0.0
                break
            # The next r·r follows from these sums, as far as their rounding lets it.
            alpha = rr / pq
            beta = max(1 - alpha * (2 * rq - alpha * qq) / rr, _REACH)
            if beta * rr <= target:
                break
        with x.getBuffer() as left:
            library.tamed_sgs_cg_end(c, alpha, unit, pointer(np.asarray(left)))

    def _sweep(self, through: Any, numbers: tuple[float, ...], made: Any, first: int) -> None:
        """The rows of the first turn travel to other ranks while the middle ones are made."""
        through(self._c, first, *numbers)
        if halo := self._halos.get(first):
            halo.start(made)
        through(self._c, _MIDDLE, *numbers)
        if halo:
            if made is self._t:
                self._remote[self._halos[_EARLY].rows] = 0
                self._remote[halo.rows] = halo.finish()
            else:
                self._remote[halo.rows] -= halo.finish()
            through(self._c, _EARLY + _LATE - first, *numbers)


def _split(
    matrix: sp.csr_array, scales: Array, turns: NDArray[np.int64], is_banded: bool
) -> tuple[NDArray[np.int32], list[int], list[tuple[Any, Any, Any]]]:
    """Each node's place in the sweeps, where each turn starts, and the scaled L, U and E."""
    size, library = len(scales), _library()
    matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
    rows, _arrays = csr(size, matrix.indptr, matrix.indices, matrix.data)
    keys = np.zeros(size, np.int64)
    if not is_banded:  # colours would break up a grid's diagonals
        library.tamed_colour(rows, pointer(keys))
    counts = np.bincount(turns, minlength=3)
    gaps = -counts % ROWS
    bounds, places = [0, *np.cumsum(counts + gaps).tolist()], np.empty(size, np.int32)
    order, padded = np.argsort(keys + (turns << 60), kind="stable").astype(np.int32), bounds[-1]
    places[order] = np.arange(size) + (gaps.cumsum() - gaps).repeat(counts)
    arguments = rows, pointer(order), pointer(places), pointer(scales), padded
    starts = np.zeros(3 * padded + 1, np.int32)
    library.tamed_split(*arguments, pointer(starts[1:]), ffi.NULL, ffi.NULL)
    np.cumsum(starts, out=starts)
    columns, values = np.empty(starts[-1], np.int32), np.empty(starts[-1])
    library.tamed_split(*arguments, pointer(starts.copy()), pointer(columns), pointer(values))
    return (
        places,
        bounds,
        [_single(Sliced(padded, starts[k * padded :], columns, values)) for k in range(3)],
    )


def _single(part: Sliced) -> tuple[Any, Any, Any]:
    """Its slices, indices and values, the last in single precision."""
    values = aligned_zeros(part.c.stored // 2).view(np.float32)
    values[:] = part.values[: len(values)]
    return part.slices, pointer(part.indices[: part.c.words]), pointer(values)
