"""STL files, which give every triangle its own three points. meshio reads a truncated one."""

import re
from pathlib import Path

import numpy as np

from .pieces import merged
from .raw import COPY_AGAIN, Fault, Points, RawMesh, truncated
from .text import decode, real

_HEADER = 84
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])
_ROUNDING = 1e-6  # of the extent: writers keep single precision, or about seven digits


def read(path: str) -> RawMesh:
    """Read a text or binary file. Named solids become regions."""
    data = Path(path).read_bytes()
    count = int.from_bytes(data[_HEADER - 4 : _HEADER], "little")
    size = _HEADER + count * _FACET.itemsize
    # The header of a binary file may start with "solid" too.
    is_text = re.match(r"(?i)\s*solid[^\0]*\Z", decode(data[:1024]))
    if is_text and len(data) != size:
        solids = _text(decode(data))
    elif len(data) < size:
        raise truncated("it has fewer triangles than its header claims, or is no STL file")
    elif len(data) >= size + _FACET.itemsize and data[size:].strip(b"\0"):
        raise Fault(f"it has more than the {count} triangles that its header claims. {COPY_AGAIN}")
    else:
        solids = [("", np.frombuffer(data, _FACET, count, _HEADER)["corners"].reshape(-1, 3))]
    points, numbers = merged(np.concatenate([corners for _, corners in solids]), _ROUNDING)
    raw, ends = RawMesh(points), np.cumsum([len(corners) for _, corners in solids])
    for (name, _), rows in zip(solids, np.split(numbers, ends[:-1]), strict=True):
        cells = rows.reshape(-1, 3)
        # A grid of latitudes has triangles with two corners at the pole.
        whole = (cells != np.roll(cells, 1, axis=1)).all(axis=1)
        raw.add("triangle", cells[whole], [name] if name else [])
    return raw


def _text(text: str) -> list[tuple[str, Points]]:
    _, *pieces = re.split(r"(?im)^[ \t]*solid(.*)", text)
    solids = []
    for name, body in zip(pieces[::2], pieces[1::2], strict=True):
        body, *end = re.split(r"(?i)end\s*solid", body)
        if not end:
            raise truncated("a solid has no endsolid line")
        *loops, rest = (
            re.findall(r"(?i)vertex\s+(\S+)\s+(\S+)\s+(\S+)", loop)
            for loop in re.split(r"(?i)end\s*loop", body)
        )
        if rest or any(len(loop) != 3 for loop in loops):
            raise Fault("one of its facets does not have three vertices. Export it as triangles.")
        numbers = [real(word) for loop in loops for vertex in loop for word in vertex]
        solids.append((name.strip(), np.reshape(numbers, (-1, 3))))
    return solids
