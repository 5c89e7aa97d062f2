"""Reading the copy of the frames that a folder of format 1 has.

A record is a float64 time, a uint64 CRC-32 of time and values, and the values in the order of the
nodes' labels, all little-endian.
"""

import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.io.folder import writing
from dolfinx_tamed.io.shared_file import read
from dolfinx_tamed.parallel import on_root, together
from dolfinx_tamed.space.nodes import Nodes

_HEAD = struct.Struct("<dQ")


def replay(
    path: Path, nodes: Nodes, wanted: Callable[[float], bool]
) -> Iterator[tuple[float, AnyArray | None]]:
    """The time of each wanted frame, and this rank's values, or None if it is damaged."""
    comm, own, record = nodes.comm, nodes.blocks.own, _HEAD.size + 8 * nodes.total
    for place in range(0, on_root(comm, lambda: path.stat().st_size) - record + 1, record):
        with together(comm), writing(path):
            head = read(path, place, _HEAD.size, "u1").tobytes()
        t, expected = _HEAD.unpack(head)
        if not wanted(t):
            continue
        with together(comm), writing(path):
            block = read(path, place + _HEAD.size + 8 * own.start, len(own))
        crc = zlib.crc32(head[:8])
        for rank in range(comm.size):  # each goes on from the one before it
            crc = comm.bcast(zlib.crc32(block.data, crc) if rank == comm.rank else None, rank)
        yield t, nodes.blocks.fetch(block) if crc == expected else None
