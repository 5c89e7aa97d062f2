"""Abaqus's types of element, and its numbering of their faces."""

import re

import numpy as np

from .abaqus_text import Section
from .raw import KINDS, Fault, Indices, truncated, unsupported

# An element's name gives its dimension and its number of nodes.
_FAMILIES = {
    3: re.compile(r"(?:DCC|DC|AC|EC|EMC|FC|C|Q)3D(\d+)(?![\dV])"),
    2: re.compile(r"(?:CPEG|CPE|CPS|D?CAX|ACAX|CGAX|(?:DCC|DC|AC)2D|S?F?M3D|[FR]3D|STRI|D?S)(\d)"),
    1: re.compile(r"(?:T[23]D|(?:DCC|DC|AC)1D|[FR]2D|RAX)(\d)"),
}
_KIND_OF = {
    (KINDS[kind].dim, width): kind
    for kind, widths in {
        "line": (2, 3),
        "triangle": (3, 6),
        "quadrilateral": (4, 8, 9),
        "tetrahedron": (4, 10),
        "pyramid": (5,),
        "prism": (6, 15),
        "hexahedron": (8, 20, 27),
    }.items()
    for width in widths
}
WITHOUT_EXTENT = ("MASS", "ROTARYI", "SPRING", "DASHPOT", "CONN", "HEATCAP", "DCOUP", "GAP", "DGAP")
# The corners of the faces S1, S2 and so on.
FACES: dict[str, list[tuple[int, ...]]] = {
    "line": [(0,), (1,)],
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quadrilateral": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetrahedron": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    "pyramid": [(0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)],
    "prism": [(0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)],
    "hexahedron": [
        (0, 1, 2, 3),
        (4, 7, 6, 5),
        (0, 4, 5, 1),
        (1, 5, 6, 2),
        (2, 6, 7, 3),
        (3, 7, 4, 0),
    ],
}


def linear_elements(section: Section, notes: list[str]) -> tuple[str, Indices]:
    """The kind of a section's elements, and a table of their numbers and corners."""
    name, dim, width = section.options.get("TYPE", "").upper(), 0, 0
    if beam := re.match(r"B[23]([123])", name):
        dim, width = 1, 3 if beam[1] == "2" else 2
    for family_dim, family in _FAMILIES.items():
        if match := family.match(name):
            dim, width = family_dim, int(match[1])
    if (dim, width) not in _KIND_OF:
        raise unsupported(name or "(none given)")
    kind = _KIND_OF[dim, width]
    words: list[str] = []
    for row in section.rows():
        missing = width + 1 - len(words) % (width + 1)
        if len(row) > missing + bool(beam):  # a beam may add a node that gives its orientation
            raise Fault(f"a {name} element has {width} nodes, but the line {row[0]}, … gives more.")
        words += row[:missing]
    if len(words) % (width + 1):
        raise truncated(f"one of its {name} elements is incomplete")
    if width > KINDS[kind].corners:
        notes.append(f"only the corners of its {name} elements are used, so curved sides are lost.")
    # A line's middle node comes between its ends.
    columns = [0, 1, width] if dim == 1 else list(range(KINDS[kind].corners + 1))
    return kind, np.array(words, dtype=np.int64).reshape(-1, width + 1)[:, columns]
