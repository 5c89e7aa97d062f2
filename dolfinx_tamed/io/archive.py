"""A checkpoint's small file: a NumPy .npz of arrays, with a JSON header for everything else."""

import json
import struct
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.io.nodal_file import DTYPE, Stored

FORMAT = 2

_ARRAY, _NODAL = "@array", "@nodal"


class Damaged(Exception):
    """The file is cut short, or its checksums fail."""


def write_archive(stream: IO[bytes], contents: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}

    def set_aside(value: Any) -> Any:
        if isinstance(value, Stored):
            layout = {"offset": value.offset, "shape": value.shape, "dtype": DTYPE}
            return {_NODAL: value.path.name} | layout
        if not isinstance(value, np.ndarray):
            return value.item()
        arrays[name := f"array{len(arrays)}"] = value
        return {_ARRAY: name}

    header = json.dumps({"format": FORMAT} | contents, default=set_aside)
    np.savez(stream, header=np.frombuffer(header.encode(), np.uint8), **arrays)


def read_archive(path: Path, arrays: bool = True) -> dict[str, Any]:
    """Nodal arrays are left on disk, as `Stored`. Without `arrays`, only the header is read."""

    def revive(value: Any, keys: tuple[str, ...]) -> Any:
        if isinstance(value, list):
            return [revive(item, keys) for item in value]
        if not isinstance(value, dict):
            return value
        if _NODAL in value:
            return Stored(path.with_name(value[_NODAL]), value["offset"], tuple(value["shape"]))
        if _ARRAY not in value:
            return {key: revive(item, (*keys, key)) for key, item in value.items()}
        if version == 1 and (keys[-1] in ("state", "guess") or keys[:2] == ("tally", "field")):
            return _locate(path, stream, stored.zip.getinfo(f"{value[_ARRAY]}.npy"))
        return stored[value[_ARRAY]]

    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
            contents: dict[str, Any] = json.loads(stored["header"].tobytes())
            version = contents["format"]
            if arrays and version in (1, FORMAT):
                if stored.zip.testzip():  # which reads a piece at a time
                    raise Damaged(path)
                contents["state"] = revive(contents["state"], ())
    except MemoryError:
        raise
    except Exception as error:  # a damaged zip file can fail in almost any way
        raise Damaged(path) from error
    if version not in (1, FORMAT):
        raise InputError(
            f"{path} has checkpoint format {version}, and this release reads formats 1 to "
            f"{FORMAT}. Upgrade dolfinx-tamed."
        )
    return contents


def _locate(path: Path, stream: IO[bytes], member: zipfile.ZipInfo) -> Stored:
    """Format 1 has its nodal arrays in the archive itself, uncompressed."""
    stream.seek(member.header_offset + 26)  # the lengths of the member's name and extra field
    stream.seek(sum(struct.unpack("<HH", stream.read(4))), 1)
    np.lib.format.read_magic(stream)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype != DTYPE:
        raise Damaged(path)
    return Stored(path, stream.tell(), shape, fortran)
