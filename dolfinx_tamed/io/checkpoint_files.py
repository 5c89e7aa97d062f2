"""Which files in `checkpoint` are ours. They show it themselves, so a save needs no record."""

import os
import re
import secrets
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.io.archive import Damaged, read_archive
from dolfinx_tamed.reading.record import CHECKPOINTS

JOURNAL = "frames.bin"
_ARCHIVE = re.compile(
    r"(run|ensemble|ergodic|convergence|mlmc|passage)(\w*_half_step)?(\.previous)?\.npz"
)
_DATA = re.compile(r"\w+\.([0-9a-f]{8})([0-9a-f]{8})\.bin")


def archives_of(folder: Path, name: str) -> tuple[Path, Path]:
    """Of a pass: the last, and the one before."""
    return folder / CHECKPOINTS / f"{name}.npz", folder / CHECKPOINTS / f"{name}.previous.npz"


def draft_of_archive(archive: Path) -> Path:
    return archive.with_name(f".{archive.name}.draft")


def is_archive(path: Path) -> bool:
    """Whether it starts as ours do, whole or not. An empty file has nothing to lose."""
    start = _start_of(path, 40)
    return start is not None and (not start or start[:4] + start[30:] == b"PK\3\4header.npy")


def archives_in(folder: Path) -> list[Path]:
    return sorted(filter(is_archive, _named(folder, "*.npz")))


def in_their_place(folder: Path, command: str) -> list[Path]:
    """Others' files under the names that a command's passes write."""
    if os.path.lexists(inside := folder / CHECKPOINTS) and not inside.is_dir():
        return [inside]
    named = *_named(folder, f"{command}*.npz"), *_named(folder, f".{command}*.draft")
    return [path for path in named if not is_archive(path)]


def header_of(archive: Path) -> dict[str, Any]:
    """Empty if it cannot be read."""
    with suppress(Damaged, InputError):
        return read_archive(archive, arrays=False)
    return {}


def new_data_name(name: str) -> str:
    """Half of its digits check the others, so that even a half-written file is known as ours."""
    token = secrets.token_hex(4)
    return f"{name}.{token}{_check_digits(token)}.bin"


def is_data(path: Path) -> bool:
    found = _DATA.fullmatch(path.name)
    return bool(found and found[2] == _check_digits(found[1]) and not path.is_symlink())


def data_of(archives: Iterable[Path]) -> list[Path]:
    """The data files that they name."""
    named = ((path, header_of(path).get("data")) for path in archives)
    return [
        path.with_name(data["file"])
        for path, data in named
        if data and _DATA.fullmatch(data["file"]) and not path.with_name(data["file"]).is_symlink()
    ]


def is_journal(path: Path) -> bool:
    """Format 1's copy of the frames starts with the time 0, and a checksum of 32 bits in 64."""
    start = _start_of(path, 16) or b""
    return start[:8] + start[12:] == bytes(12) and any(start) and path.stat().st_size % 8 == 0


def checkpoint_files(folder: Path) -> list[Path]:
    """All of ours, in an order in which a kill can leave none that is no longer known."""
    archives, inside = archives_in(folder), folder / CHECKPOINTS
    drafts = filter(is_archive, _named(folder, ".*.draft"))
    data = list(filter(is_data, inside.glob("*.bin")))
    earlier = set(data_of(archives)).difference(data)  # whose names have no check digits
    return [*drafts, *filter(is_journal, [inside / JOURNAL]), *earlier, *archives, *data]


def _named(folder: Path, pattern: str) -> list[Path]:
    paths = (folder / CHECKPOINTS).glob(pattern)
    return [p for p in paths if _ARCHIVE.fullmatch(re.sub(r"^\.(.*)\.draft$", r"\1", p.name))]


def _check_digits(token: str) -> str:
    return f"{zlib.crc32(f'dolfinx-tamed {token}'.encode()):08x}"


def _start_of(path: Path, count: int) -> bytes | None:
    if path.is_file() and not path.is_symlink():
        with suppress(OSError), path.open("rb") as stream:
            return stream.read(count)
    return None
