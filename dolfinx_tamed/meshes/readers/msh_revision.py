"""What gmsh 5 changed in `.msh` files of version 4.

It writes revision 4.2, which gmsh 4 cannot read. That adds to each curve, surface and volume a list
of the entities embedded in it, keeps a view's values in blocks, and has new sections, of which a
mesh needs none. In either revision its ghost cells have no entities of their own, so only
`$GhostElements` tells them from the others.
"""

import math
import re
import struct
from dataclasses import dataclass, replace

from .raw import truncated

_HEADER = re.compile(rb"\$MeshFormat\s+4\.([12])\s+([01])\s+([48])\s*?\n")
_NOT_NEEDED = re.compile(rb"\n\$(GhostElements|Edges|Faces)\r?\n.*?\$End\1", re.DOTALL)
_VIEW = re.compile(rb"(\n\$(NodeData|ElementData|ElementNodeData)\r?\n)(.*?)(?=\$End\2)", re.DOTALL)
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

    def take(self, code: str, count: int) -> bytes:
        start = self.at
        self.skip(code, count)
        return self.data[start : self.at]

    def line(self) -> bytes:
        start, self.at = self.at, self.data.index(b"\n", self.at) + 1
        return self.data[start : self.at]

    def integer(self, code: str = "i") -> int:
        number = self.take(code, 1)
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
    if nodes := _section(data, b"Nodes"):  # for the file's way to write numbers
        data = _VIEW.sub(lambda v: v[1] + _in_rows(replace(nodes, data=v[3], at=0), v[2]), data)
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


def _in_rows(view: _Section, kind: bytes) -> bytes:
    """A row has the number of a node or cell, a count of nodes if each has values, and those."""
    *_, integers = [[view.line() for _ in range(int(view.line()))] for _ in range(3)]
    rows, components = [view.data[: view.at]], int(integers[1])
    blocks, *_ = [view.count() for _ in range(4)]
    for _ in range(blocks):
        nodes = [view.integer(), view.integer()][1:] if kind == b"ElementNodeData" else []
        for number in [view.count() for _ in range(view.count())]:
            start, values = [number, *nodes], view.take("d", components * math.prod(nodes))
            if view.order:
                rows.append(struct.pack(f"{view.order}{len(start)}i", *start) + values)
            else:
                rows.append(b" ".join([*(b"%d" % k for k in start), *values.split()]) + b"\n")
    return b"".join(rows) + (b"\n" if view.order else b"")
