"""A copy of each field frame that survives a kill, and that any number of ranks can read.

HDF5 files do neither, so a resumed run writes its field series again from this file. A record
is a float64 time, a uint64 CRC-32 of time and values, and the values in the order of the nodes'
labels, all little-endian.
"""

import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.errors import warn
from dolfinx_tamed.io.folder import writing
from dolfinx_tamed.parallel import on_root, together
from dolfinx_tamed.space.nodes import Nodes

_HEAD = struct.Struct("<dQ")


class Journal:
    def __init__(self, path: Path, nodes: Nodes) -> None:
        self._path, self._nodes = path, nodes
        self._record = _HEAD.size + 8 * nodes.total

    def append(self, t: float, values: NDArray[np.float64]) -> None:
        whole = self._nodes.gather(values)
        with together(self._nodes.comm), writing(self._path):
            if whole is not None:
                data = np.ascontiguousarray(whole, "<f8").data
                with self._path.open("ab") as stream:
                    stream.write(_HEAD.pack(t, _checksum(t, data)))
                    stream.write(data)

    def replay(self, times: Sequence[float]) -> Iterator[tuple[float, NDArray[np.float64]]]:
        """The frames at these times. Later frames are deleted, since they will be made again."""
        comm = self._nodes.comm
        places = on_root(comm, lambda: self._index(times))
        if len(places) < len(times):
            warn(
                f"{len(times) - len(places)} earlier frame(s) are not in {self._path}, so the "
                "field series lacks them. Was output.fields_every changed?"
            )
        for t, place in places.items():
            whole = on_root(comm, lambda place=place: self._values(place))  # type: ignore[misc]
            yield t, whole[self._nodes.labels]

    def _values(self, place: int) -> NDArray[np.float64]:
        return np.fromfile(self._path, "<f8", self._nodes.total, offset=place + _HEAD.size)

    def _index(self, times: Sequence[float]) -> dict[float, int]:
        wanted, places, end = np.array(times), {}, 0
        with writing(self._path), self._path.open("a+b") as stream:
            stream.seek(0)
            while len(times) and len(record := stream.read(self._record)) == self._record:
                t, checksum = _HEAD.unpack_from(record)
                if checksum == _checksum(t, memoryview(record)[_HEAD.size :]):
                    if t > times[-1] * (1 + 1e-11):
                        break
                    if (match := np.flatnonzero(np.isclose(wanted, t, 1e-11, 0))).size:
                        places[times[match[0]]] = end
                end += self._record
            stream.truncate(end)
        return dict(sorted(places.items()))


def _checksum(t: float, data: memoryview) -> int:
    return zlib.crc32(data, zlib.crc32(struct.pack("<d", t)))
