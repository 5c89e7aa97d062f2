"""A checkpoint's nodal arrays, in one file of which each rank writes and reads its own share."""

import errno
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.io import shared_file
from dolfinx_tamed.io.folder import writing
from dolfinx_tamed.parallel import together
from dolfinx_tamed.sampling.checksums import checksum
from dolfinx_tamed.sampling.control import State
from dolfinx_tamed.sampling.nodal import Spread

DTYPE = "<f8"
_PIECE = 2**20  # numbers in one call, far below any limit on a count

type Stretches = list[tuple[int, Array]]  # consecutive numbers, with the place of the first


@dataclass(frozen=True)
class Stored:
    """An array in a file, from the byte `offset` on. Format 1 has some in Fortran's order."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    fortran: bool = False

    def read(self, nodes: range, paths: Any = ...) -> Array:
        *leading, total = self.shape
        count = math.prod(leading)
        rows = np.arange(count).reshape(leading, order="F" if self.fortran else "C")[paths]
        values = np.empty((rows.size, len(nodes)), DTYPE)
        try:
            with self.path.open("rb") as stream:
                if not self.fortran:
                    for row, target in zip(rows.ravel().tolist(), values, strict=True):
                        _fill(target, stream, self.offset + 8 * (row * total + nodes.start))
                else:
                    for k in range(0, len(nodes), width := max(_PIECE // count, 1)):
                        some = np.empty((len(nodes[k : k + width]), count), DTYPE)
                        _fill(some, stream, self.offset + 8 * count * nodes[k])
                        values[:, k : k + width] = some[:, rows.ravel()].T
        except OSError as error:
            raise InputError(
                f"Cannot read {self.path} ({error.strerror}). Stop any other job that writes to "
                "its folder, and resume again."
            ) from None
        return values.reshape(*rows.shape, len(nodes))


def write_nodal(comm: MPI.Comm, path: Path, state: State) -> tuple[State, State | None]:
    """Write each `Spread` of a state to a new file. Collective.

    Returns the state with a `Stored` for each, and what `is_whole` needs, if there are any.
    """
    stretches: Stretches = []
    count = 0

    def place(value: Any) -> Any:
        nonlocal count
        if isinstance(value, dict):
            return {key: place(item) for key, item in value.items()}
        if not isinstance(value, Spread):
            return value
        first, count = count, count + math.prod(value.shape)
        stretches.extend(_stretches(value, first))
        return Stored(path, 8 * first, value.shape)

    state = place(state)
    if not count:
        return state, None
    with together(comm), writing(path):
        try:
            if stretches:
                _write(path, stretches, alone=comm.size == 1)
        finally:
            comm.Barrier()  # a rank that fails at once must not take slow ones for stuck
    total = comm.allreduce(sum(checksum(values.view("<u8"), at) for at, values in stretches))
    return state, {"file": path.name, "bytes": 8 * count, "checksum": f"{total % 2**64:016x}"}


def is_whole(comm: MPI.Comm, path: Path, written: State) -> bool:
    """Whether the file is as it was written. Each rank reads an equal part of it."""
    count, own = written["bytes"] // 8, None
    first, last = (count * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    with suppress(OSError), path.open("rb") as stream:
        if os.fstat(stream.fileno()).st_size == written["bytes"]:
            own = sum(
                checksum(_fill(np.empty(min(_PIECE, last - at), "<u8"), stream, 8 * at), at)
                for at in range(first, last, _PIECE)
            )
    if comm.allreduce(own is None):
        return False
    return bool(comm.allreduce(own) % 2**64 == int(written["checksum"], 16))


def _stretches(array: Spread, first: int) -> Iterator[tuple[int, Array]]:
    total, per_path = array.shape[-1], math.prod(array.shape[1:])
    for start, piece in array.pieces.items():
        if not piece.size:  # this rank has no node, or a step has no solve to keep a guess for
            continue
        length = piece.size if len(array.nodes) == total else len(array.nodes)
        for k, row in enumerate(np.ascontiguousarray(piece, DTYPE).reshape(-1, length)):
            at = first + start * per_path + k * total + array.nodes.start
            yield from ((at + j, row[j : j + _PIECE]) for j in range(0, length, _PIECE))


def _write(path: Path, stretches: Stretches, alone: bool) -> None:
    """Not by MPI-IO, for which Open MPI has all ranks lock one file that it leaves beside ours."""
    os.close(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666))
    shared_file.write(path, ((8 * at, values) for at, values in stretches), shared=not alone)


def _fill(target: Any, stream: Any, offset: int) -> Any:
    stream.seek(offset)
    if stream.readinto(target) != target.nbytes:
        raise OSError(errno.EIO, "it is cut short")
    return target
