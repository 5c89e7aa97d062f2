"""Writing safely in a folder: whole files or none, and one job at a time."""

import fcntl
import itertools
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from dolfinx_tamed.errors import InputError, warn

_LOCK = ".dolfinx-tamed.lock"  # not a result: a killed job leaves it behind


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal into advice."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path} ({error.strerror or error}). Free some space, or choose another "
            "folder. Any earlier checkpoint is whole, and --resume goes on from it."
        ) from None


@contextmanager
def replacing(
    path: Path, keep_as: Path | None = None, draft: Path | None = None
) -> Iterator[IO[bytes]]:
    """Write a file so that it is always either the old one or the whole new one.

    The caller has made sure, through `io/ownership.py`, that any old one is ours.
    """
    draft = draft or draft_of(path)
    with writing(path):
        try:
            with begin(draft) as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if keep_as and path.exists():
                path.replace(keep_as)
            draft.replace(path)
        finally:
            with suppress(OSError):
                draft.unlink()


def draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.dolfinx-tamed-draft")


def begin(draft: Path) -> IO[bytes]:
    """A new file in place of one that a killed job left, and never the far end of a link."""
    draft.unlink(missing_ok=True)
    return draft.open("xb")


def spare_name(path: Path, word: str = "old") -> Path:
    """The first that is free of u.old1.h5, u.old2.h5, …"""
    names = (path.with_stem(f"{path.stem}.{word}{k}") for k in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def require_writable(folder: Path) -> None:
    """It changes nothing."""
    with writing(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        with tempfile.TemporaryFile(dir=nearest) as trial:
            trial.write(b"?")


@contextmanager
def locked(
    folder: Path, patience: float = 5.0, name: str = _LOCK, quiet: bool = False
) -> Iterator[None]:
    """Keep a second job out of the folder. The system unlocks it if this job is killed."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    path, handle, deadline = folder / name, None, time.monotonic() + patience
    try:
        while (handle := _try_lock(path)) is None:
            if time.monotonic() > deadline:
                raise InputError(f"Another job is writing to {folder}. Stop it, or choose another.")
            time.sleep(0.02)
    except OSError as error:  # some cluster file systems have no locks
        if not quiet:
            warn(
                f"Cannot lock {folder} ({error.strerror}). The run goes on, but nothing keeps a "
                "second job out: give each job a folder of its own."
            )
    try:
        yield
    finally:
        with suppress(OSError):
            if path.lstat().st_size == 0:  # as ours always is
                path.unlink()
        if handle is not None:
            os.close(handle)


def _try_lock(path: Path) -> int | None:
    """A handle that holds the lock, or None if another job has it."""
    try:
        handle = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)  # NFS locks only what may be written
    except FileNotFoundError:  # a job that wrote nothing has taken its empty folder away
        if path.is_symlink():
            raise
        path.parent.mkdir(parents=True, exist_ok=True)
        return None
    except PermissionError:  # another account's file
        handle = os.open(path, os.O_RDONLY)
    with ExitStack() as stack, suppress(BlockingIOError, FileNotFoundError):
        stack.callback(os.close, handle)
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if os.path.samestat(os.fstat(handle), path.stat()):  # or its last holder has deleted it
            stack.pop_all()
            return handle
    return None
