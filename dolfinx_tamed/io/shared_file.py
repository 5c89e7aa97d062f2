"""A file in which each rank reads and writes its own ranges of bytes.

These are plain system calls. They need no locks, and a full disk is an error on the rank that
meets it, whereas a collective call of MPI-IO may leave the other ranks waiting.
"""

import os
from collections.abc import Iterable
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.sampling import checksums

type Piece = tuple[int, AnyArray]  # an address, and what lies there

_MIX = (32, checksums.GAMMA), (32, 1)  # which stored files fix


def write(path: Path, pieces: Iterable[tuple[int, AnyArray | bytes]], shared: bool = True) -> None:
    """Write through to the disk. `shared` says that other ranks are writing too."""
    # Without O_DSYNC, NFS may send a whole cached page, over the bytes of the next rank.
    handle = os.open(path, os.O_WRONLY | (os.O_DSYNC if shared else 0))
    try:
        for address, data in pieces:
            left = memoryview(data if isinstance(data, bytes) else data.ravel().view("u1").data)
            while left:
                done = os.pwrite(handle, left, address)
                left, address = left[done:], address + done
        if not shared:
            os.fsync(handle)
    finally:
        os.close(handle)


def read(path: Path, address: int, count: int, dtype: str = "<f8") -> AnyArray:
    """What lies outside the file reads as zeros, which fail their checksum."""
    values = np.zeros(count, dtype)
    with path.open("rb") as stream:
        if 0 <= address < os.fstat(stream.fileno()).st_size:
            stream.seek(address)
            stream.readinto(values.view("u1").data)
    return values


def checksum(comm: MPI.Comm, pieces: Iterable[Piece], t: float = 0.0) -> int:
    """A sum of hashes of each number with its place, so that any ranks can share it. Collective."""
    total = sum(
        checksums.checksum(data.ravel().view(f"<u{data.itemsize}"), int(at) // data.itemsize, _MIX)
        for at, data in pieces
    )
    return int(comm.allreduce(total) + int(np.float64(t).view(np.uint64))) % 2**64
