"""The bytes of the metadata of ADIOS2's format BP4, for variables of one block in data.0.

DOLFINx's VTX writer cannot append, and what it writes depends on the partition.
"""

import struct
from collections.abc import Mapping, Sequence

import numpy as np

from dolfinx_tamed.io.hdf5 import Dataset

HEADER = 64
_TYPES = {"<i8": 4, "<f8": 6, "|u1": 50, "<u4": 52}
_STRING = 9
_VALUE, _OFFSET, _DIMENSIONS, _PAYLOAD, _FILE, _STEP = 0, 3, 4, 6, 7, 8
_LOCAL_VALUE = 2**64 - 3  # in the place of a shape

# An array in data.0, a value of the whole file, or an array of one value, which is the block's.
type Variable = Dataset | np.generic | np.ndarray
type Step = tuple[bytes, bytes, bytes]  # the indices of its group, variables and attributes


def header(kind: str) -> bytes:
    """Of a little-endian file that no writer has open."""
    return f"ADIOS-BP v2.9.0 {kind}".encode().ljust(32, b"\0") + b"290\0\0\4".ljust(32, b"\0")


def step(number: int, variables: Mapping[str, Variable], attributes: Mapping[str, str]) -> Step:
    """Steps count from 1."""
    group = _text("VTX function writer") + b"n" + bytes(4) + _text(str(number))
    group = _sized("H", group + struct.pack("<IQ", number, HEADER))
    described = [_variable(k, name, number, v) for k, (name, v) in enumerate(variables.items())]
    texts = [
        _entry(k, name, _STRING, number, [_dimensions([(1, 0, 0)]), bytes([_VALUE]) + _text(text)])
        for k, (name, text) in enumerate(attributes.items())
    ]
    return struct.pack("<Q", 1) + _sized("Q", group), _index(described), _index(texts)


def metadata(steps: Sequence[Step]) -> bytes:
    """The file md.0."""
    return header("Metadata") + b"".join(part for parts in steps for part in parts)


def index_table(steps: Sequence[Step]) -> bytes:
    """The file md.idx, which says where each step lies in md.0."""
    rows = np.zeros((len(steps), 8), "<u8")
    sizes = np.array([list(map(len, parts)) for parts in steps])
    ends = HEADER + sizes.cumsum().reshape(sizes.shape)
    rows[:, 0], rows[:, 2], rows[:, 3:6] = range(1, len(steps) + 1), ends[:, 0] - sizes[:, 0], ends
    return header("Index Table") + rows.tobytes()


def _variable(member: int, name: str, number: int, variable: Variable) -> bytes:
    kind = _TYPES[np.dtype(variable.dtype).str]
    if isinstance(variable, Dataset):
        shape = _dimensions([(count, 0, 0) for count in variable.shape])
        return _entry(member, name, kind, number, [shape], variable.address)
    shape = _dimensions([(1, _LOCAL_VALUE, 0)] * variable.ndim)
    return _entry(member, name, kind, number, [shape, bytes([_VALUE]) + variable.tobytes()])


def _entry(
    member: int, name: str, kind: int, number: int, own: list[bytes], address: int = HEADER
) -> bytes:
    facts = [struct.pack("<BI", _STEP, number), struct.pack("<BI", _FILE, 0), *own]
    facts += [struct.pack("<BQ", _OFFSET, address), struct.pack("<BQ", _PAYLOAD, address)]
    start = struct.pack("<I", member) + _text("") + _text(name) + b"K\0"
    return _sized("I", start + struct.pack("<BQB", kind, 1, len(facts)) + _sized("I", *facts))


def _dimensions(axes: Sequence[tuple[int, int, int]]) -> bytes:
    """For each axis: the block's count, the global shape, and the block's start."""
    return bytes([_DIMENSIONS, len(axes)]) + _sized("H", *(struct.pack("<3Q", *a) for a in axes))


def _index(entries: Sequence[bytes]) -> bytes:
    return struct.pack("<I", len(entries)) + _sized("Q", *entries)


def _text(text: str) -> bytes:
    return _sized("H", text.encode())


def _sized(kind: str, *parts: bytes) -> bytes:
    return struct.pack(f"<{kind}", sum(map(len, parts))) + b"".join(parts)
