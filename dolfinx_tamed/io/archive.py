"""The checkpoint file: a NumPy .npz of arrays, with a JSON header for everything else."""

import json
from pathlib import Path
from typing import IO, Any

import numpy as np

from dolfinx_tamed.errors import InputError

FORMAT = 1

_ARRAY = "@array"


class Damaged(Exception):
    """The file is cut short, or its checksums fail."""


def write_archive(stream: IO[bytes], contents: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}

    def set_aside(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value.item()
        arrays[name := f"array{len(arrays)}"] = value
        return {_ARRAY: name}

    header = json.dumps({"format": FORMAT} | contents, default=set_aside)
    np.savez(stream, header=np.frombuffer(header.encode(), np.uint8), **arrays)


def read_archive(path: Path, arrays: bool = True) -> dict[str, Any]:
    """Without `arrays`, only the header is read."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
            if arrays and stored.zip.testzip():
                raise Damaged(path)
            contents: dict[str, Any] = json.loads(
                stored["header"].tobytes(),
                object_hook=lambda item: (
                    stored[item[_ARRAY]] if arrays and _ARRAY in item else item
                ),
            )
            version = contents["format"]
    except MemoryError:
        raise
    except Exception as error:  # a damaged zip file can fail in almost any way
        raise Damaged(path) from error
    if version != FORMAT:
        raise InputError(
            f"{path} has checkpoint format {version}, and this release reads format {FORMAT}. "
            "Upgrade dolfinx-tamed."
        )
    return contents
