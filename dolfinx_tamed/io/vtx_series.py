"""A field series in a VTX folder, which DOLFINx writes through ADIOS2.

Its BP4 files only grow, so a kill leaves the finished steps. They hold each rank's points as a
block, so one more file in the folder has the points' labels, and each frame's time and checksum.
DOLFINx cannot append, so a resumed run copies the frames to a new folder.
"""

import errno
import os
import resource
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import dolfinx.io
import numpy as np

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.io.folder import draft_of, earlier_of, remove, set_aside, writing
from dolfinx_tamed.io.point_values import PointValues
from dolfinx_tamed.io.shared_file import checksum, read, write
from dolfinx_tamed.parallel import on_root, together
from dolfinx_tamed.space.exchange import Array, Blocks

_INDEX = "frames.idx"
_ROW = np.dtype([("t", "<f8"), ("checksum", "<u8")])


class VtxSeries:
    """Every method is collective."""

    def __init__(self, path: Path, values: PointValues) -> None:
        if not dolfinx.has_adios2:
            raise InputError('output.format = "vtx": this DOLFINx has no ADIOS2. Use "vtkhdf".')
        self._path, self._values, self._comm = path, values, values.comm
        count = len(values.labels)
        self._first, self._total = self._comm.exscan(count) or 0, self._comm.allreduce(count)
        self._frames = 0
        self._writer: Any = None

    def create(self) -> None:
        self._on_root(lambda: remove(earlier_of(self._path)))
        self._open()

    def reopen(self, wanted: Callable[[float], bool]) -> tuple[list[float], list[float]]:
        """Keep the wanted frames. Returns the times of those that are sound, and of the others."""
        path, earlier, comm = self._path, earlier_of(self._path), self._comm
        # If that is there already, a copy from it was cut short.
        source = on_root(comm, lambda: earlier if earlier.exists() else path)
        if not on_root(comm, lambda: find_spec("adios2") is not None):
            set_aside(comm, source, "cannot be read without the Python package adios2", path)
        elif not on_root(comm, lambda: _is_readable(source, self._values.blocks.total)):
            set_aside(comm, source, "is damaged, or is not of this run", path)
        else:
            self._on_root(lambda: source.replace(earlier))
            self._open()
            found = self._copy(earlier, wanted)
            self._on_root(lambda: remove(earlier.replace(draft_of(path))))
            return found
        self._open()
        return [], []

    def append(self, t: float) -> None:
        values = self._values.function.x.array
        row = np.array([(t, checksum(self._comm, [(8 * self._first, values)], t))], _ROW)
        cells = self._comm.allreduce(len(self._values.function.function_space.dofmap.list))
        mesh = 24 * self._total + 9 * cells * (self._values.cell_shape[1] + 1)
        # Each step also holds the points' numbers and ghost marks.
        with self._writing(17 * self._total + (0 if self._frames else mesh)):
            self._writer.write(t)
        with together(self._comm), writing(self._path):
            for file in sorted(self._path.iterdir())[self._comm.rank :: self._comm.size]:
                write(file, [], shared=False)
        address = 8 * (3 + self._total) + _ROW.itemsize * self._frames
        self._on_root(lambda: write(self._path / _INDEX, [(address, row.tobytes())]))
        self._frames += 1

    def close(self) -> None:
        if writer := self._writer:
            self._writer = None
            with suppress(RuntimeError):  # on a full disk; every step is written already
                writer.close()

    def _open(self) -> None:
        path, labels = self._path, self._values.labels
        self._on_root(lambda: (remove(path), remove(draft_of(path))))
        with self._writing(8 * self._total):
            policy, shown = dolfinx.io.VTXMeshPolicy.reuse, self._values.function
            self._writer = dolfinx.io.VTXWriter(self._comm, path, [shown], "BP4", policy)
        head = np.array([2, self._values.blocks.total, self._total], "<i8")
        self._on_root(lambda: (path / _INDEX).write_bytes(head.tobytes()))
        with together(self._comm), writing(path):
            write(path / _INDEX, [(8 * (3 + self._first), labels)])

    def _copy(
        self, source: Path, wanted: Callable[[float], bool]
    ) -> tuple[list[float], list[float]]:
        import adios2

        comm, values, index = self._comm, self._values, source / _INDEX
        points = values.blocks.total
        with together(comm), writing(source):
            total = int(read(index, 16, 1, "<i8")[0])
            own = range(total * comm.rank // comm.size, total * (comm.rank + 1) // comm.size)
            labels = read(index, 8 * (3 + own.start), len(own), "<i8")
            rows = np.fromfile(index, _ROW, offset=min(8 * (3 + total), index.stat().st_size))
            reader = adios2.FileReader(str(source))
        blocks = Blocks(comm, labels.clip(0, points - 1), points)
        x = blocks.collect(np.array([_read(reader, "geometry", 0, own, k) for k in range(3)]))
        ours = values.blocks.collect(values.x().T)
        size = max(comm.allgather(abs(ours).max(initial=0)))
        placed = all(comm.allgather(np.allclose(x, ours, 0, 1e-12 * size)))
        kept, damaged = [], []
        for step, (t, expected) in enumerate(rows.tolist()):
            if wanted(t):
                part = _read(reader, "u", step, own)
                if checksum(comm, [(8 * own.start, part)], t) == expected and placed:
                    values.show(values.blocks.fetch(blocks.collect(part)))
                    self.append(t)
                    kept.append(t)
                else:
                    damaged.append(t)
        reader.close()
        return kept, damaged

    def _on_root(self, task: Callable[[], object]) -> None:
        with together(self._comm), writing(self._path):
            if self._comm.rank == 0:
                task()

    @contextmanager
    def _writing(self, size: int) -> Iterator[None]:
        self._on_root(lambda: _require_room(self._path, size + 2**12 * self._comm.size + 2**16))
        with together(self._comm), writing(self._path):
            try:
                yield
            except RuntimeError as error:
                raise OSError(str(error)) from error


def _is_readable(source: Path, points: int) -> bool:
    import adios2

    with suppress(OSError, RuntimeError, ValueError):
        if read(source / _INDEX, 0, 2, "<i8").tolist() == [2, points]:
            with adios2.FileReader(str(source)) as reader:
                return "u" in reader.available_variables()
    return False


def _read(reader: Any, name: str, step: int, own: range, column: int = 0) -> Array:
    """A range of the rows of all blocks, laid end to end. What cannot be read is NaN."""
    values, first = np.full(len(own), np.nan), 0
    with suppress(RuntimeError, ValueError, IndexError, OSError):
        for k, block in enumerate(reader.engine.blocks_info(name, step)):
            count = int(block["Count"].split(",")[0])
            low, high = max(own.start, first), min(own.stop, first + count)
            if low < high:
                part = reader.read(name, [low - first, column], [high - low, 1], k, [step, 1])
                values[low - own.start : high - own.start] = part.ravel()
            first += count
    return values


def _require_room(path: Path, size: int) -> None:
    """On a full disk ADIOS2 fails on some ranks and leaves the others waiting."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if shutil.disk_usage(path.parent).free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    largest = max((file.stat().st_size for file in path.glob("data.*")), default=0)
    if 0 <= resource.getrlimit(resource.RLIMIT_FSIZE)[0] < size + largest:
        raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
