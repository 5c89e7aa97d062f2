"""The files of one field series, in the record of their folder. Call it on one rank."""

import shutil
from contextlib import suppress
from pathlib import Path

from dolfinx_tamed.errors import InputError, warn
from dolfinx_tamed.io.evidence import is_marked
from dolfinx_tamed.io.folder import spare_name
from dolfinx_tamed.io.names import FIELDS, parts_of
from dolfinx_tamed.io.ownership import Record, digests_of, refuse, remove
from dolfinx_tamed.reading.record import Entry, Stage

_HEAD = 4096  # bytes, which give the count of frames


class SeriesFiles:
    def __init__(self, path: Path) -> None:
        self._path, self._folder, self._parts = path, path.parent, parts_of(path)
        self._data, self._head, self._listing = self._parts[-1], b"", tuple[str, ...]()

    def require_free(self, resuming: bool = False) -> None:
        if any(path.is_symlink() or path.exists() for path in (self._path, self._data)):
            refuse(Record(self._folder).in_the_way(self._parts, resuming))

    def may_resume(self) -> bool:
        return self._data.exists() and not Record(self._folder).in_the_way(self._parts, True)

    def delete(self, begin: bool = False) -> None:
        """Refuses unless all of it is ours. With `begin`, a new one is about to be written."""
        with Record.changing(self._folder) as record:
            refuse(record.in_the_way(self._parts))
            further = [p for p in record.results() if p.parent == self._path and record.owns(p)]
            for part in dict.fromkeys([*self._parts, *further]):
                remove(part)
                record.forget(part)
            self._listing = ()
            if begin:
                self._enter(record, "open")

    def take_over(self, can_go_on: bool) -> list[Path]:
        """Before a resume changes them, copy those that were changed. Returns the copies.

        If it cannot go on in the numbers, they are to be set aside, and need no copy.
        """
        with Record.changing(self._folder) as record:
            refuse(record.in_the_way(self._parts, resuming=True))
            changed, copies = record.in_the_way(self._parts), list[Path | str]()
            if self._path.suffix == ".bp":
                if changed and can_go_on:
                    copies = [shutil.copytree(self._path, spare_name(self._path), symlinks=True)]
            else:
                wanted = (part for part in changed if can_go_on or part != self._data)
                copies = [shutil.copy2(part, spare_name(part)) for part in wanted]
            self._enter(record, "open")
        return list(map(Path, copies))

    def set_aside(self) -> Path | None:
        """Keep numbers that a run cannot go on in, since they may be the only copy."""
        path = self._path if self._path.suffix == ".bp" else self._data
        if not any(part.exists() for part in self._parts if path in (part, part.parent)):
            return None
        return path.rename(spare_name(path))

    def require_same(self) -> None:
        """Before each frame, since the user or another job may have been at the files."""
        if not is_marked(self._data) or self._read_head() != self._head:
            raise InputError(
                f"{self._data} was moved, deleted or replaced while the run wrote to it. Give "
                "each job a folder of its own. Go on with --resume, or start again."
            )
        if self._listing and digests_of(self._path) not in (self._listing, ()):
            kept = self._path.rename(spare_name(self._path))
            warn(f"{self._path} was changed during the run. It is kept as {kept.name}.")

    def note(self) -> None:
        """After each change. XDMF's list of the frames is text, which invites editing."""
        self._head = self._read_head()
        self._listing = digests_of(self._path) if self._path.suffix == ".xdmf" else ()

    def seal(self, finished: bool) -> None:
        """If this fails, as on a full disk, they are still known by their mark."""
        with suppress(InputError, OSError):
            self.require_same()
            with Record.changing(self._folder) as record:
                self._enter(record, "whole" if finished else "stopped")

    def _read_head(self) -> bytes:
        with self._data.open("rb") as stream:
            return stream.read(_HEAD)

    def _enter(self, record: Record, stage: Stage) -> None:
        for part in self._parts:
            digests = () if (part, stage) == (self._data, "open") else digests_of(part)
            record[part] = Entry(digests, stage, self._path.stem in FIELDS)
