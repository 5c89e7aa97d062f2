"""A cache of compiled code that parallel jobs can share.

An entry is built in a folder of its own and then renamed into place, so a killed job leaves
nothing that another could mistake for a finished entry. Checksums catch later damage.
"""

import atexit
import fcntl
import functools
import hashlib
import json
import os
import platform
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_MANIFEST = "checksums.json"
_PATIENCE_SECONDS = 20.0


def cached_folder(key: str, build: Callable[[Path], object]) -> Path:
    """The folder that `build` fills for this key on this kind of processor."""
    name = hashlib.sha256(f"{_machine()}\n{key}".encode()).hexdigest()[:32]
    root = _root()
    # The second is for when another account's entry is in the way, and cannot be read.
    entries = [root / name, root / f"{name}-{os.getuid()}"]
    if found := next(filter(_is_whole, entries), None):
        return found
    with suppress(OSError):
        root.mkdir(parents=True, exist_ok=True)
    if not os.access(root, os.W_OK | os.X_OK) or not root.is_dir():
        entries = [(root := _scratch()) / name]
    with _turn(root / f"{name}.lock"):
        for entry in entries:
            if _is_whole(entry):
                return entry
            shutil.rmtree(entry, ignore_errors=True)
        draft = root / f"draft-{uuid.uuid4().hex}"
        draft.mkdir()  # unlike mkdtemp, this follows the umask
        atexit.register(shutil.rmtree, draft, ignore_errors=True)
        build(draft)
        (draft / _MANIFEST).write_text(json.dumps(_checksums(draft)))
        for entry in entries:
            with suppress(OSError):
                return draft.rename(entry)
            if _is_whole(entry):  # another job got there first
                break
    return draft


def _root() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("DOLFINX_TAMED_CACHE") or Path(home, "dolfinx-tamed"))


@functools.cache
def _scratch() -> Path:
    folder = tempfile.mkdtemp(prefix="dolfinx-tamed-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@functools.cache
def _machine() -> str:
    features = ""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()} {platform.libc_ver()} {sys.implementation.cache_tag} {features}"


@contextmanager
def _turn(path: Path) -> Iterator[None]:
    """Wait a while for a job that builds the same entry. This only saves work."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    with ExitStack() as stack:
        with suppress(OSError):  # another account's file, or a file system with no locks
            lock = stack.enter_context(open(path, "a"))
            while time.monotonic() < deadline:
                with suppress(BlockingIOError):
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.02)
        yield


def _checksums(folder: Path) -> dict[str, str]:
    files = (path for path in folder.iterdir() if path.is_file() and path.name != _MANIFEST)
    return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in files}


def _is_whole(entry: Path) -> bool:
    try:
        return bool(json.loads((entry / _MANIFEST).read_text()) == _checksums(entry))
    except OSError, ValueError:
        return False
