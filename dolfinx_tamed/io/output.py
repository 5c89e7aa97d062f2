"""A study's folder: what it may hold beforehand, who may write to it, and clearing it."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.io.checkpoint_files import JOURNAL, archives_in, checkpoint_files, is_journal
from dolfinx_tamed.io.folder import draft_of, locked
from dolfinx_tamed.io.names import parts_of, series_of
from dolfinx_tamed.io.ownership import Record, refuse, remove
from dolfinx_tamed.reading.record import CHECKPOINTS, RESULT

_GOING_ON = ("u", "dW")  # the field series that a resumed run adds to


class Tenure:
    """One job's hold on a folder, on rank 0. Make it before the job first looks at the folder."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._is_held = folder, False
        self.look()

    def look(self) -> None:
        self._seen = self._stamps()

    @contextmanager
    def held(self) -> Iterator[None]:
        """It may be nested. A folder that it made goes again, if nothing was written."""
        with ExitStack() as stack:
            if not self._is_held:
                for path in reversed([self._folder, *self._folder.parents]):
                    if not os.path.lexists(path):
                        stack.callback(_remove_if_empty, path)
                stack.enter_context(locked(self._folder))
                if self._stamps() != self._seen:
                    raise InputError(
                        f"Another job wrote to {self._folder} while this one was being set up. "
                        "Give each job a folder of its own."
                    )
                self._is_held = True
                stack.callback(setattr, self, "_is_held", False)
                stack.callback(self.look)
            yield

    def _stamps(self) -> dict[Path, tuple[int, int]]:
        stamps = {}
        for path in (self._folder / RESULT, *archives_in(self._folder)):
            with suppress(OSError):
                stamps[path] = (status := path.stat()).st_ino, status.st_mtime_ns
        return stamps


def require_room(folder: Path, planned: Iterable[Path], resume: bool, overwrite: bool) -> None:
    """Refuse another's file where a study will write, and results that it may not replace."""
    record, goes_on = Record(folder), resume and _has_series(folder)
    found = [
        file
        for path in planned
        for file in record.in_the_way([path], goes_on and series_of(path).stem in _GOING_ON)
    ]
    refuse(list(dict.fromkeys(found)))
    if not resume and not overwrite:
        archives = archives_in(folder)
        for path in (*filter(record.owns, record.results()), *archives):
            advice = "Go on with --resume, replace" if archives else "Replace"
            raise InputError(
                f"{folder} already holds results ({series_of(path).relative_to(folder)}). {advice} "
                "them with --overwrite, or choose another folder."
            )


def require_apart(folder: Path, source: Path, role: str = "The initial data come") -> None:
    """Refuse input that `clear` would delete, and that a later resume would then lack."""
    record, read = Record(folder), _files_behind(source)
    near = (path for path in record.results() if not read.isdisjoint(_and_above(path)))
    if _real(folder) in read or any(map(record.owns, near)):
        raise InputError(
            f"{role} from {source}, which the results in {folder} would replace. "
            "Choose another folder for the results, or start from a copy in another folder."
        )


def clear(folder: Path, keep_checkpoints: bool = False) -> None:
    """Delete earlier results. The field series stays with the checkpoints that go on in it."""
    with Record.changing(folder) as record:
        keep_series = keep_checkpoints and _has_series(folder)
        # Format 1 has its frames in the journal.
        keep_series &= not is_journal(folder / CHECKPOINTS / JOURNAL)
        kept = _GOING_ON if keep_series else ()
        names = [path for path in record.results() if series_of(path).stem not in kept]
        names.sort(key=lambda path: path == parts_of(series_of(path))[-1])  # it bears the mark
        ours = set(filter(record.owns, names))
        if ours:
            record.store()  # the evidence for one file may lie in another
        # After a kill, neither a result nor a checkpoint may promise files that are gone.
        for path in [*ours & {folder / RESULT}, *checkpoint_files(folder) * (not keep_checkpoints)]:
            path.unlink(missing_ok=True)
        for path in names:
            if not series_of(path).is_symlink() and path.parent.is_dir():
                remove(draft_of(path))
            if path in ours:
                remove(path)
            record.forget(path)
        _remove_if_empty(folder / CHECKPOINTS)


def _has_series(folder: Path) -> bool:
    return any(path.name.startswith("run.") for path in archives_in(folder))


def _files_behind(source: Path) -> set[Path]:
    """With those that an XDMF file keeps its numbers in."""
    found = {_real(source)}
    if source.suffix.lower() in (".xdmf", ".xmf") and os.path.isfile(source):
        with suppress(OSError), source.open(errors="replace") as stream:
            heavy = set(re.findall(r">\s*([^<>:\n\0]+):/", stream.read(2**24)))
            found |= {_real(source.parent / name) for name in heavy}
    return found


def _and_above(path: Path) -> set[Path]:
    return {_real(path), _real(series_of(path))}


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
