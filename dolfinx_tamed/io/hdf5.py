"""The bytes of HDF5's oldest structures: groups, attributes and contiguous datasets.

The HDF5 library updates a file in many writes, so that a kill can ruin it, and it may hang on a
full disk. With these few structures, one small write switches a file from one whole state to the
next. The names follow the HDF5 File Format Specification, and nothing here reads a file.
"""

import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

_NOWHERE = 2**64 - 1
_SPACE, _LINK_INFO, _TYPE, _FILL, _LINK, _LAYOUT = 1, 2, 3, 5, 6, 8
_GROUP_INFO, _ATTRIBUTE, _CONTINUATION = 10, 12, 16
SUPERBLOCK = 96


@dataclass(frozen=True)
class Dataset:
    """An array of little-endian integers or doubles that lies at an address in the file."""

    address: int
    shape: tuple[int, ...]
    dtype: str = "<f8"

    @property
    def size(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    def header(self) -> bytes:
        messages = [
            _message(_SPACE, _space(self.shape)),
            _message(_TYPE, _type(np.dtype(self.dtype))),
            _message(_FILL, struct.pack("<4BI", 2, 1, 2, 1, 0)),
            _message(_LAYOUT, struct.pack("<BBQQ", 3, 1, self.address, self.size)),
        ]
        return _header(messages, len(messages))


@dataclass(frozen=True)
class Group:
    """Its members by name.

    Attributes:
        links: Further members, as made by `link`: rows of bytes elsewhere in the file.
    """

    members: Mapping[str, Group | Dataset]
    attributes: Mapping[str, np.ndarray] = field(default_factory=dict)
    links: Dataset | None = None


def head(root: Group, end: int, own: bytes, apart: int | None = None) -> list[tuple[int, bytes]]:
    """The start of a file of `end` bytes, by address: the superblock, `own`, and all headers.

    Args:
        apart: Where the headers go, if not after `own`. They then come first, in their own write.
    """
    body, first = bytearray(), apart or SUPERBLOCK + len(_padded(own))

    def place(item: Group | Dataset) -> int:
        header = item.header() if isinstance(item, Dataset) else group_header(item)
        body.extend(header)
        return first + len(body) - len(header)

    def group_header(group: Group) -> bytes:
        messages = [
            _message(_LINK_INFO, struct.pack("<2x2Q", _NOWHERE, _NOWHERE)),
            _message(_GROUP_INFO, bytes(2)),
            *(link(name, place(member)) for name, member in group.members.items()),
            *(_attribute(name, value) for name, value in group.attributes.items()),
        ]
        if not (more := group.links):
            return _header(messages, len(messages))
        messages.append(_message(_CONTINUATION, struct.pack("<2Q", more.address, more.size)))
        return _header(messages, len(messages) + more.shape[0])

    address = place(root)
    start = b"\x89HDF\r\n\x1a\n" + struct.pack("<5xBBxHH4x", 8, 8, 4, 16)
    start += struct.pack("<6Q24x", 0, _NOWHERE, end, _NOWHERE, 0, address) + _padded(own)
    return [(apart, bytes(body)), (0, start)] if apart else [(0, start + body)]


def link(name: str, address: int, size: int = 0) -> bytes:
    """The message that names the header at an address, padded to `size` bytes."""
    text, flags = name.encode(), [0] if name.isascii() else [0x10, 1]  # which say UTF-8
    body = bytes([1, *flags, len(text)]) + text + struct.pack("<Q", address)
    return _message(_LINK, body.ljust(size - 8, b"\0"))


def _header(messages: Sequence[bytes], count: int) -> bytes:
    # The count has 16 bits. The library goes by the sizes, and reads on past it.
    body = b"".join(messages)
    return struct.pack("<BxHII4x", 1, min(count, 2**16 - 1), 1, len(body)) + body


def _message(kind: int, body: bytes) -> bytes:
    return struct.pack("<HH4x", kind, len(_padded(body))) + _padded(body)


def _attribute(name: str, value: np.ndarray) -> bytes:
    parts = name.encode() + b"\0", _type(value.dtype), _space(value.shape)
    sizes = struct.pack("<Bx3H", 1, *map(len, parts))
    return _message(_ATTRIBUTE, sizes + b"".join(map(_padded, parts)) + value.tobytes())


def _space(shape: tuple[int, ...]) -> bytes:
    return struct.pack(f"<BB6x{len(shape)}Q", 1, len(shape), *shape)


def _type(dtype: np.dtype) -> bytes:
    size = dtype.itemsize
    if dtype.kind == "S":
        return struct.pack("<BB2xI", 0x13, 1, size)
    if dtype.kind == "f":
        return struct.pack("<3BxIHH4BI", 0x11, 0x20, 63, 8, 0, 64, 52, 11, 0, 52, 1023)
    return struct.pack("<BB2xIHH", 0x10, 8 * (dtype.kind == "i"), size, 0, 8 * size)


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 8)
