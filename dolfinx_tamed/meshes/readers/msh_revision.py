"""What gmsh 5 changed in `.msh` files of version 4.

It writes revision 4.2, which gmsh 4 cannot read. That adds to each curve, surface and volume a list
of the entities embedded in it, and has new sections, of which a mesh needs none. In either revision
its ghost cells have no entities of their own, so only `$GhostElements` tells them from the others.
"""

import re
import struct
from dataclasses import dataclass

from .raw import truncated

_HEADER = re.compile(rb"\$MeshFormat\s+4\.([12])\s+([01])\s+([48])\s*?\n")
_NOT_NEEDED = re.compile(rb"\n\$(GhostElements|Edges|Faces)\r?\n.*?\$End\1", re.DOTALL)
_WORD = re.compile(rb"\s*\S+")


@dataclass
class _Section:
    """Its numbers, as text or in a byte order. Their types are the codes of `struct`."""

    data: bytes
    at: int
    order: str | None
    count_code: str

    def skip(self, code: str, count: int) -> None:
        if self.order:
            self.at += count * struct.calcsize(self.order + code)
            return
        for _ in range(count):
            if (word := _WORD.match(self.data, self.at)) is None:
                raise truncated("a section is shorter than its counts say")
            self.at = word.end()

    def integer(self, code: str = "i") -> int:
        start = self.at
        self.skip(code, 1)
        number = self.data[start : self.at]
        return int(struct.unpack(self.order + code, number)[0] if self.order else number)

    def count(self) -> int:
        return self.integer(self.count_code)


def as_4_1(data: bytes) -> bytes:
    """A file of revision 4.2 as one that gmsh 4 reads. Any other stays as it is."""
    if not _is_4_2(data):
        return data
    for name in (b"Entities", b"PartitionedEntities"):
        if section := _section(data, name):
            data = _without_embedded(section, is_partitioned=name != b"Entities")
    return _NOT_NEEDED.sub(b"", data.replace(b"4.2", b"4.1", 1))


def has_one_halo(data: bytes) -> bool:
    """Whether all its ghost cells surround one partition. In a whole mesh, neighbours have some."""
    surrounded = set[int]()
    if section := _section(data, b"GhostElements"):
        is_4_2, rows = _is_4_2(data), section.count()
        section.skip(section.count_code, is_4_2)  # the number of cells in all rows
        for _ in range(rows):
            if is_4_2:  # their owner, the partition that they surround, and their numbers
                section.integer()
                surrounded.add(section.integer())
                section.skip(section.count_code, section.count())
            else:  # a cell's number, its owner, and the partitions that it touches
                section.count()
                section.integer()
                surrounded.update(section.integer() for _ in range(section.count()))
            if len(surrounded) > 1:
                break
    return len(surrounded) == 1


def _is_4_2(data: bytes) -> bool:
    header = _HEADER.match(data)
    return header is not None and header[1] == b"2"


def _section(data: bytes, name: bytes) -> _Section | None:
    header = _HEADER.match(data)
    if header is None or (found := re.search(rb"\n\$%b\r?\n" % name, data)) is None:
        return None
    order = None if header[2] == b"0" else "<" if data[header.end()] else ">"
    return _Section(data, found.end(), order, "Q" if header[3] == b"8" else "I")


def _without_embedded(section: _Section, is_partitioned: bool) -> bytes:
    kept, start = [], 0
    if is_partitioned:
        section.count()  # of the partitions
        section.skip("i", 2 * section.count())  # the ghost entities
    for dim, count in enumerate([section.count() for _ in range(4)]):
        for _ in range(count):
            section.skip("i", 1)  # its number
            if is_partitioned:
                section.skip("i", 2)  # its parent
                section.skip("i", section.count())  # its partitions
            section.skip("d", 6 if dim else 3)  # its box
            section.skip("i", section.count())  # its physical groups
            if dim:
                section.skip("i", section.count())  # its boundary
                kept.append(section.data[start : section.at])
                section.skip("i", 2 * section.count())
                start = section.at
    return b"".join([*kept, section.data[start:]])
