"""Which files of a folder are ours, so that no other is ever deleted or replaced.

A file is ours while it holds what the folder's record says. That goes by its contents, so it
outlasts a copy or a move. A file enters the record before it takes its name. None of this is
collective: call it on one rank.
"""

import hashlib
import io
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.io import evidence, names
from dolfinx_tamed.io.folder import locked, replacing, writing
from dolfinx_tamed.reading.record import (
    RECORD,
    Entry,
    Stage,
    has_finished,
    read_record,
    record_text,
)

_PIECES, _PIECE = 256, 2**16  # of a file that is too large to read whole


class Record:
    """That of a folder. Where it has none, its files are known by the evidence in them."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._stored = folder, read_record(folder)
        if self._stored is None:
            stage: Stage = "whole" if has_finished(folder) else "stopped"
            found = evidence.recognise(folder)
            self._entries = {self._name(p): Entry(digests_of(p), stage) for p in found}
        else:
            self._entries = dict(self._stored)

    @classmethod
    @contextmanager
    def changing(cls, folder: Path) -> Iterator[Record]:
        """Scripts and `plot` may write to one folder at once, so they take turns here."""
        with locked(folder, 60, f"{RECORD}.lock", quiet=True), writing(folder):
            yield (record := cls(folder))
            record.store()

    def __contains__(self, path: Path) -> bool:
        """Whether we wrote a file of this name, whatever has become of it."""
        return self._name(path) in self._entries

    def __setitem__(self, path: Path, entry: Entry) -> None:
        self._entries[self._name(path)] = entry

    def forget(self, path: Path) -> None:
        self._entries.pop(self._name(path), None)

    def results(self) -> list[Path]:
        """The names of the folder's results, whether or not they are still there and ours."""
        return [self.folder / name for name, entry in self._entries.items() if entry.is_result]

    def owns(self, path: Path) -> bool:
        series = names.series_of(path)
        if path.is_symlink() or series.is_symlink() or not path.is_file():
            return False
        if entry := self._entries.get(self._name(path)):
            is_marked = entry.stage == "open" and evidence.is_marked(path)
            return is_marked or not set(entry.digests).isdisjoint(digests_of(path))
        is_named = series.suffix in names.SUFFIXES.values() and series.stem not in names.FIELDS
        return is_named and evidence.is_series(path)

    def in_the_way(self, paths: Iterable[Path], resuming: bool = False) -> list[Path]:
        """What must not be replaced by these. A resume keeps a copy of one that has changed."""
        found = []
        for path in paths:
            home = path.parent
            if home != self.folder and home.suffix == ".bp" and _is_no_folder(home):
                found.append(home)
            elif os.path.lexists(path) and not self.owns(path):
                is_changed = path in self and path.is_file() and not path.is_symlink()
                found += [] if resuming and is_changed else [path]
        return list(dict.fromkeys(found))

    def store(self) -> None:
        if self._entries != self._stored:
            with replacing(self.folder / RECORD) as stream:
                stream.write(record_text(self._entries).encode())
            self._stored = dict(self._entries)

    def put(self, path: Path, contents: bytes, is_result: bool = True) -> None:
        """Write a file whole, in `changing`. The caller has seen that nothing is in the way."""
        new = _digest(path, io.BytesIO(contents))
        self[path] = Entry((new, *digests_of(path)), "whole", is_result)
        self.store()
        with replacing(path) as stream:
            stream.write(contents)

    def _name(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()


def refuse(in_the_way: list[Path]) -> None:
    if in_the_way:
        it = "it" if len(in_the_way) == 1 else "them"
        raise InputError(f"{describe(in_the_way)} Move or rename {it}, or choose another folder.")


def describe(in_the_way: list[Path]) -> str:
    listed = ", ".join(f"{path}{' (a link)' * path.is_symlink()}" for path in in_the_way)
    it, has = ("it", "it has") if len(in_the_way) == 1 else ("them", "they have")
    return (
        f"{listed} would be replaced, but dolfinx-tamed did not write {it} there, or {has} changed "
        "since."
    )


def write_files(folder: Path, files: dict[str, bytes]) -> None:
    """Write them in order, or none if another's file is in the way."""
    with Record.changing(folder) as record:
        refuse(record.in_the_way(folder / name for name in files))
        for name, contents in files.items():
            record.put(folder / name, contents)


def remove(path: Path) -> None:
    """Delete a file of ours. A VTX folder goes with the last that it holds."""
    path.unlink(missing_ok=True)
    if names.series_of(path) == path.parent:
        with suppress(OSError):
            path.parent.rmdir()


def digests_of(path: Path) -> tuple[str, ...]:
    """Its digest, or none if it cannot be read."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as stream:
                return (_digest(path, stream),)
    return ()


def _digest(path: Path, stream: IO[bytes]) -> str:
    """Of a field series it reads up to 16 MiB, since one rank cannot read a cluster's output."""
    size = stream.seek(0, os.SEEK_END)
    digest = hashlib.sha256(str(size).encode())
    count = -(-size // _PIECE)
    if names.series_of(path).suffix in names.SUFFIXES.values():
        count = min(count, _PIECES)
    for k in range(count):
        stream.seek(k * max(size - _PIECE, 0) // max(count - 1, 1))
        digest.update(stream.read(_PIECE))
    return digest.hexdigest()[:32]


def _is_no_folder(path: Path) -> bool:
    return path.is_symlink() or (path.exists() and not path.is_dir())
