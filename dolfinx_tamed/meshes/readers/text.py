"""Text files as editors leave them, and the files that they refer to."""

import codecs
import re
from pathlib import Path

from .raw import Fault

MAX_INCLUDES = 100


def decode(data: bytes) -> str:
    """Text from UTF-8, UTF-16 or a Windows code page, with Unix line ends."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", errors="replace")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path) -> str:
    """A whole file, decoded."""
    return decode(path.read_bytes())


def real(word: str) -> float:
    """A number, also as Fortran writes it: 2.5D-3 or 2.5-3."""
    try:
        return float(word)
    except ValueError:
        return float(re.sub(r"(?<=[\d.])(?:[dD]|(?=[+-]))", "e", "".join(word.split())))


def is_lfs_pointer(path: Path) -> bool:
    """Whether Git left a pointer in place of the file's content."""
    with path.open("rb") as file:
        return file.read(64).startswith(b"version https://git-lfs")


def beside(owner: Path, name: str) -> Path:
    """The file that `owner` refers to by a name relative to itself."""
    path = owner.parent / name
    if not path.is_file():
        raise Fault(f"it refers to {name}, which is missing. Put that file beside {owner.name}.")
    if is_lfs_pointer(path):
        raise Fault(f"it refers to {name}, which is a Git LFS pointer. Run `git lfs pull`.")
    return path


def included(owner: Path, name: str, loaded: list[Path]) -> Path:
    """As `beside`, but the file is added to `loaded`, whose length is limited."""
    loaded.append(beside(owner, name))
    if len(loaded) > MAX_INCLUDES:
        raise Fault(f"it includes over {MAX_INCLUDES} files. Check whether one includes itself.")
    return loaded[-1]
