"""A field series in a file that is whole at every moment.

New bytes only go where the head does not point. Once they are on the disk, one write replaces
the head. It points to a table of the frames, which has a spare copy for changes other than a new
row. A full table is followed by a larger one after the last frame.
"""

import os
import struct
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.errors import InputError, warn
from dolfinx_tamed.io import hdf5
from dolfinx_tamed.io.folder import begin, draft_of, writing
from dolfinx_tamed.io.layouts import Frame, Layout, table_size
from dolfinx_tamed.io.point_values import PointValues
from dolfinx_tamed.io.series_files import SeriesFiles
from dolfinx_tamed.io.shared_file import Piece, checksum, read, write
from dolfinx_tamed.parallel import on_root, together

FORMAT = 3
_RECORD = struct.Struct("<8s9Q")
_OF_A_SYSTEM = struct.Struct("<2Q")  # the CRC-32 of its names, and the room of its headers
_COLUMNS = ("<f8", "<u8", "<u8")  # of a Frame


class _Table(NamedTuple):
    address: int
    rows: int
    copy: int = 0


class Series:
    """Every method is collective. The first `write` replaces our own file, unless it is open.

    Attributes:
        copies: Of the files that the user had changed, as `reopen` found them.
    """

    def __init__(self, layout: Layout, values: PointValues) -> None:
        self._layout, self._values, self._comm = layout, values, values.comm
        self._file, self._size = layout.file, 8 * layout.points * len(layout.names)
        self._mark = b"tamedsys" if layout.is_system else b"tamedfrm"
        self._names_sum, self._room = zlib.crc32(" ".join(layout.names).encode()), 0
        self._skipped = 8 * values.blocks.own.start
        self._frames: list[Frame] = []
        self._table, self._mesh_sum = _Table(layout.end, layout.rows), 0
        self._resumable, self.is_open = True, False
        self._files, self.copies = SeriesFiles(layout.path), list[Path]()

    def create(self, resumable: bool = True) -> None:
        """A file without a frame is of no use to a viewer, so it is a draft until the first.

        Args:
            resumable: False for a run without checkpoints, whose frames no other may adopt.
        """
        self._on_root(lambda: self._files.delete(begin=True))
        layout, self._resumable, self.is_open = self._layout, resumable, True
        self._file, self._table = draft_of(layout.file), _Table(layout.end, layout.rows)
        self._frames = []
        with self._writing():
            if self._comm.rank == 0:
                layout.file.parent.mkdir(parents=True, exist_ok=True)
                begin(self._file).close()
        self._write_mesh(layout.pieces())

    def reopen(self, wanted: Callable[[float], bool]) -> tuple[list[float], list[float]]:
        """Keep the wanted frames. Returns the times of those that are sound, and of the others."""
        with self._writing():
            stored = on_root(self._comm, self._read_head)
            self.copies = on_root(self._comm, lambda: self._files.take_over(bool(stored)))
        if stored:
            version, self._table, self._mesh_sum, self._room, frames = stored
        if not stored or not self._has_our_mesh(version):
            with self._writing():
                moved = on_root(self._comm, self._files.set_aside)
            if moved:
                warn(
                    f"{self._layout.path} is damaged, or is not of this run. It is kept as "
                    f"{moved.name}, and later frames go to a new file."
                )
            frames = []
        kept, damaged = [], []
        for frame in frames:
            if wanted(frame.t):
                if self._checksum(frame.t, self._read(frame)) == frame.checksum:
                    kept.append(frame)
                else:
                    damaged.append(frame.t)
        if kept:
            self.is_open = True
            self._announce(kept)
            self._commit(kept, self._table._replace(copy=1 - self._table.copy))
            self._close_gaps()
            self._on_root(self._files.note)
        else:
            self.create()
        return [frame.t for frame in kept], damaged

    def load(self, number: int) -> None:
        """Set the functions to a frame."""
        self._values.assign(self._read(self._frames[number]))

    def delete(self) -> None:
        self._on_root(self._files.delete)

    def write(self, t: float) -> None:
        """Add the functions' values as a frame."""
        if not self.is_open:
            self.create()
        elif self._file == self._layout.file:
            self._on_root(self._files.require_same)
        block, table, count = self._values.block(), self._table, len(self._frames)
        address = self._end(self._frames, table)
        if count == table.rows:
            table = _Table(address, 2 * count)
            address += table_size(self._layout, table.rows)
        frames = [*self._frames, Frame(float(t), address, self._checksum(t, block))]
        try:
            self._write(address, block)
        except InputError:
            with suppress(InputError):  # what was written of it is in the way of a checkpoint
                self._trim()
            raise
        self._commit(frames, table, slice(count if table == self._table else 0, None))
        if self._file != self._layout.file:
            self._on_root(lambda: self._file.replace(self._layout.file))
            self._file = self._layout.file
        self._announce(frames)

    def close(self, finished: bool = True) -> None:
        """The file is open only during a write. A draft that never got a frame goes.

        Args:
            finished: Whether the last frame is the end of its run.
        """
        if self._comm.rank == 0 and self._file != self._layout.file:
            self._file.unlink(missing_ok=True)
        elif self._comm.rank == 0 and self.is_open:
            self._files.seal(finished)

    def _commit(self, frames: list[Frame], table: _Table, changed: slice = slice(0, None)) -> None:
        """Write some rows of a table, and then the head."""
        room = 1 - self._room

        def task() -> None:
            layout, rows = self._layout, frames[changed]
            widths, starts = self._columns(table)
            places = [at + changed.start * width for at, width in zip(starts, widths, strict=True)]
            own = map(np.array, zip(*rows, strict=True), _COLUMNS, strict=False)
            columns = [*own, *layout.columns(rows, places[3:])]
            write(self._file, zip(places, columns, strict=True), shared=False)
            sizes = layout.points, layout.cells, self._mesh_sum
            record = _RECORD.pack(self._mark, FORMAT, *sizes, *table, len(frames), self._resumable)
            record += _OF_A_SYSTEM.pack(self._names_sum, room) * layout.is_system
            record += struct.pack("<I", zlib.crc32(record))
            end = self._end(frames, table)
            if self._file.stat().st_size < end:
                os.truncate(self._file, end)
            for piece in layout.head(frames, [starts[0], *starts[3:]], end, record, room):
                write(self._file, [piece], shared=False)

        self._on_root(task)
        self._frames, self._table, self._room = frames, table, room

    def _close_gaps(self) -> None:
        """Move frames down into the room of those that were dropped, one at a time."""
        layout, table = self._layout, self._table
        free = layout.end + table_size(layout, layout.rows)
        for k, frame in enumerate(self._frames):
            if free + self._size > table.address:
                free = max(free, table.address + table_size(layout, table.rows))
            if free + self._size <= frame.address:
                self._write(free, self._read(frame))
                frames = self._frames.copy()
                frames[k] = frame._replace(address=free)
                self._commit(frames, table, slice(k, k + 1))  # either address holds the frame
                self._announce(frames)
            free = self._frames[k].address + self._size
        self._trim()

    def _read_head(self) -> tuple[int, _Table, int, int, list[Frame]] | None:
        if not self._file.is_file():
            return None
        more = _OF_A_SYSTEM.size * self._layout.is_system
        data = read(self._file, hdf5.SUPERBLOCK, _RECORD.size + more + 4, "u1").tobytes()
        mark, version, points, cells, mesh_sum, *place, count, resumable = _RECORD.unpack_from(data)
        names, room = _OF_A_SYSTEM.unpack_from(data, _RECORD.size) if more else (self._names_sum, 0)
        if mark == self._mark and data[-4:] == struct.pack("<I", zlib.crc32(data[:-4])):
            if version > FORMAT:
                raise InputError(
                    f"{self._file} has format {version}, and this release reads format {FORMAT}. "
                    "Upgrade dolfinx-tamed."
                )
            ours = self._layout.points, self._layout.cells, self._names_sum
            if resumable and (points, cells, names) == ours:
                table = _Table(*place)
                starts = zip(self._columns(table)[1], _COLUMNS, strict=False)
                columns = (read(self._file, at, count, kind).tolist() for at, kind in starts)
                return version, table, mesh_sum, room, list(map(Frame, *columns, strict=False))
        return None

    def _has_our_mesh(self, version: int) -> bool:
        """A damaged mesh is written again. A sound one must have our points, in our order."""
        pieces = self._layout.pieces()
        with self._writing():
            stored = [(at, read(self._file, at, a.size, a.dtype.str)) for at, a in pieces]
        if checksum(self._comm, stored) != self._mesh_sum:
            self._write_mesh(pieces)
            return True
        ours, theirs = pieces[0][1].ravel(), stored[0][1]
        size = max(self._comm.allgather(abs(ours).max(initial=0)))
        is_ours = all(self._comm.allgather(np.allclose(ours, theirs, 0, 1e-12 * size)))
        if is_ours and version < 3:  # its cells may be inside out
            self._write_mesh(pieces)
        return is_ours

    def _write_mesh(self, pieces: Sequence[Piece]) -> None:
        self._mesh_sum = checksum(self._comm, pieces)
        with self._writing():
            write(self._file, pieces)

    def _columns(self, table: _Table) -> tuple[list[int], list[int]]:
        """Their widths and addresses."""
        widths = [8, 8, 8, *self._layout.widths]
        first = table.address + table.copy * table.rows * sum(widths)
        return widths, [first + table.rows * sum(widths[:k]) for k in range(len(widths))]

    def _end(self, frames: Sequence[Frame], table: _Table) -> int:
        last = frames[-1].address + self._size if frames else 0
        return max(last, table.address + table_size(self._layout, table.rows))

    def _announce(self, frames: Sequence[Frame]) -> None:
        with self._writing():
            if self._comm.rank == 0:
                self._layout.announce(frames)
                self._files.note()

    def _trim(self) -> None:
        self._on_root(lambda: os.truncate(self._file, self._end(self._frames, self._table)))

    def _places(self, address: int) -> range:
        """A place in a frame's first array, and the same place in each of the others."""
        return range(address, address + self._size, 8 * self._layout.points)

    def _read(self, frame: Frame) -> AnyArray:
        count, places = len(self._values.blocks.own), self._places(frame.address + self._skipped)
        with self._writing():
            return np.array([read(self._file, at, count) for at in places])

    def _write(self, address: int, block: AnyArray) -> None:
        pieces = zip(self._places(address + self._skipped), block, strict=True)
        with self._writing():
            write(self._file, pieces, shared=self._comm.size > 1)

    def _checksum(self, t: float, block: AnyArray) -> int:
        return checksum(self._comm, zip(self._places(self._skipped), block, strict=True), t)

    def _on_root(self, task: Callable[[], object]) -> None:
        with self._writing():
            if self._comm.rank == 0:
                task()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with together(self._comm), writing(self._layout.file):
            yield
