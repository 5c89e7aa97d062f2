"""The folder of results: what is ours in it, and how it is written safely."""

import fcntl
import itertools
import json
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from mpi4py import MPI

from dolfinx_tamed.errors import InputError, warn
from dolfinx_tamed.parallel import on_root

RESULT = "result.json"
CHECKPOINTS = "checkpoint"
PICTURE_FORMATS = ("png", "pdf", "svg")
CREATOR = "dolfinx-tamed plot"  # in the metadata of its PDF and SVG files
_LOCK = ".dolfinx-tamed.lock"  # not a result: a killed job leaves it behind

_TABLES = ["series", "spread", "samples", "chains", "convergence", "levels"]
_FIELDS = [
    f"{n}.{s}" for n in ("u", "dW", "mean", "variance") for s in ("vtkhdf", "xdmf", "h5", "bp")
]
_FIGURES = ["series", "field", "space_time", "mean", "variance"]
_FIGURES += ["convergence", "ergodic", "mlmc", "check", "passage"]
_PICTURES = [*(f"{name}.png" for name in _FIGURES), "field.gif"]
# Only these are ever deleted, so a user's own files in the folder are safe.
_OURS = [RESULT, CHECKPOINTS, "convergence.txt", "convergence.tex", "last.vtkhdf", *_FIELDS]
_OURS += [*(f"{name}.csv" for name in _TABLES), *_PICTURES]
# A user may well have files of these names, so they are ours only if result.json has the key.
_OURS_WITH = {
    "correlation": ["correlation.csv", "structure.csv", "correlation.png"],
    "probability": ["survival.csv"],
    "repeats": ["repeats.csv", "reach.csv", "transitions.csv"],
}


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
def replacing(path: Path, keep_as: Path | None = None) -> Iterator[IO[bytes]]:
    """Write a file so that it is always either the old one or the whole new one."""
    draft = draft_of(path)
    with writing(path):
        try:
            with draft.open("wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if keep_as and path.exists():
                path.replace(keep_as)
            draft.replace(path)
        finally:
            with suppress(OSError):
                draft.unlink()


def require_usable(folder: Path, may_hold_results: bool) -> None:
    """Refuse a folder that cannot be written, or that holds results. It changes nothing."""
    with writing(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        with tempfile.TemporaryFile(dir=nearest) as trial:
            trial.write(b"?")
    held = [name for name in _OURS if (folder / name).exists()]
    if held and not may_hold_results:
        raise InputError(
            f"{folder} already holds results ({held[0]}). Go on with --resume, replace them with "
            "--overwrite, or choose another folder."
        )


def require_apart(folder: Path, start: Path) -> None:
    """Refuse initial data that `clear` would delete, and that a later resume would then lack."""
    start, ours = start.resolve(), {folder.resolve() / name for name in _OURS}
    if start == folder.resolve() or ours & {start, *start.parents}:
        raise InputError(
            f"The initial data come from {start}, which the results in {folder} would replace. "
            "Choose another folder for the results, or start from a copy."
        )


def further_files(folder: Path) -> list[str]:
    """Those that only some results have, and that this folder's has."""
    with suppress(OSError, ValueError, TypeError):
        summary = json.loads((folder / RESULT).read_text())
        return [name for key, names in _OURS_WITH.items() if key in summary for name in names]
    return []


def _drawings(folder: Path) -> list[str]:
    """Those that `plot` made. A user may have compiled convergence.tex to convergence.pdf."""
    paths = (folder / f"{k}.{end}" for k in [*_FIGURES, "correlation"] for end in ("pdf", "svg"))
    mark = re.compile(rf"(/Creator \(|<dc:title>){CREATOR}".encode())
    return [path.name for path in paths if path.is_file() and mark.search(path.read_bytes())]


def clear(folder: Path, keep_checkpoints: bool = False) -> None:
    """Delete earlier results. The field series stays with the checkpoints that go on in it."""
    checkpoints = folder / CHECKPOINTS
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        keep_series = keep_checkpoints and any(checkpoints.glob("run*.npz"))
        keep_series &= not (checkpoints / "frames.bin").exists()  # format 1 has its frames there
        names = [*_drawings(folder), *further_files(folder), *_OURS]
        for path in (folder / name for name in names):
            if path == checkpoints:
                ours = ["*.npz", "*.bin", ".*.npz.draft", ".*.bin.draft"]
                for pattern in [] if keep_checkpoints else ours:
                    for file in path.glob(pattern):
                        file.unlink()
                with suppress(OSError):
                    path.rmdir()
                continue
            remove(draft_of(path))
            if not (keep_series and path.stem in ("u", "dW")):
                remove(path)


def remove(path: Path) -> None:
    """Delete a file, or a VTX folder, if it is there."""
    if path.suffix == ".bp" and path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.draft")


def set_aside(comm: MPI.Comm, path: Path) -> None:
    """Keep a field file that a run cannot go on in, since it may be the only copy. Collective."""

    def move() -> Path | None:
        names = (path.with_stem(f"{path.stem}.old{k}") for k in itertools.count(1))
        with writing(path):
            return path.rename(next(n for n in names if not n.exists())) if path.exists() else None

    if moved := on_root(comm, move):
        warn(
            f"{path} is damaged, or is not of this run. It is kept as {moved.name}, and later "
            "frames go to a new file."
        )


@contextmanager
def locked(folder: Path, patience: float = 5.0) -> Iterator[None]:
    """Keep a second job out of the folder. The system unlocks it if this job is killed."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    path, handle, deadline = folder / _LOCK, None, time.monotonic() + patience
    try:
        while (handle := _try_lock(path)) is None:
            if time.monotonic() > deadline:
                raise InputError(f"Another job is writing to {folder}. Stop it, or choose another.")
            time.sleep(0.1)
    except OSError as error:  # some cluster file systems have no locks
        warn(
            f"Cannot lock {folder} ({error.strerror}). The run goes on, but nothing keeps a second "
            "job out: give each job a folder of its own."
        )
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        if handle is not None:
            os.close(handle)


def _try_lock(path: Path) -> int | None:
    """A handle that holds the lock, or None if another job has it."""
    try:
        handle = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)  # NFS locks only what may be written
    except PermissionError:  # another account's file
        handle = os.open(path, os.O_RDONLY)
    with ExitStack() as stack, suppress(BlockingIOError, FileNotFoundError):
        stack.callback(os.close, handle)
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if os.path.samestat(os.fstat(handle), path.stat()):  # or its last holder has deleted it
            stack.pop_all()
            return handle
    return None
