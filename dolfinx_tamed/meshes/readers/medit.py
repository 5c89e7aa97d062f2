"""Medit's `.mesh` and `.meshb` files. meshio skips the kinds of cell that it does not know."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .raw import COPY_AGAIN, KINDS, Fault, RawMesh, truncated
from .text import read_text, real

# The kind of each keyword's cells, and their number of nodes.
_CELLS = {
    "Edges": ("line", 2),
    "EdgesP2": ("line", 3),
    "Triangles": ("triangle", 3),
    "TrianglesP2": ("triangle", 6),
    "Quadrilaterals": ("quadrilateral", 4),
    "Quadrangles": ("quadrilateral", 4),
    "QuadrilateralsQ2": ("quadrilateral", 9),
    "Tetrahedra": ("tetrahedron", 4),
    "TetrahedraP2": ("tetrahedron", 10),
    "Pyramids": ("pyramid", 5),
    "PyramidsP2": ("pyramid", 14),
    "Prisms": ("prism", 6),
    "Pentahedra": ("prism", 6),
    "PrismsP2": ("prism", 18),
    "Hexahedra": ("hexahedron", 8),
    "Hexaedra": ("hexahedron", 8),
    "HexahedraQ2": ("hexahedron", 27),
}
_SPELLING = {name.lower(): name for name in [*_CELLS, "Vertices", "Dimension", "End"]}
# Hints for meshers, links to a geometry, and solutions.
_HARMLESS = re.compile(
    r"(?i)MeshVersionFormatted|Identifier|Geometry|Corners|Ridges|Required|Normal|Tangent|Angle"
    r"|SubDomain|\w+On(Geometric|Support)|MeshSupport|\w*SolAt|Fault_|BoundingBox|Time|Iterations"
    r"|Comments|Periodic|Equivalenc|Cracked|Parallel|hVertices|Metric|PrivateTable|\w*RefGroups"
    r"|FloatingPointPrecision|ReferenceStrings|\w+GID|MaximalAngle|ExtraVertices|CoarseHexahedra"
)
_KEYWORD = re.compile(r"(?<!\S)(?!(?i:nan|inf))([A-Za-z]\w+)(?!\S)")

# A keyword, the coordinates or nodes on each of its lines, and their references.
type _Table = tuple[str, np.ndarray, np.ndarray]


def read(path: str) -> RawMesh:
    """Read a text or binary file. References become regions and, but for 0, groups."""
    notes: list[str] = []
    tables = list((_binary if Path(path).suffix.lower() == ".meshb" else _text)(Path(path), notes))
    vertices = [table for table in tables if table[0] == "Vertices"]
    if len(vertices) != 1:
        raise Fault(f"it has {len(vertices)} Vertices sections, and not one. {COPY_AGAIN}")
    cells = [table for table in tables if table[0] in _CELLS and len(table[1])]
    raw = RawMesh(vertices[0][1], notes=notes)
    dim = max((KINDS[_CELLS[keyword][0]].dim for keyword, _, _ in cells), default=0)
    for keyword, nodes, references in cells:
        kind = _CELLS[keyword][0]
        if KINDS[kind].dim == dim - 1:
            raw.add_labelled(kind, nodes[references != 0] - 1, references[references != 0])
        else:
            raw.add_tagged(kind, nodes - 1, {"": references})
    # A vertex has one reference even where two sides meet, so those of facets are better.
    if not any(block.groups for block in raw.blocks):
        references = vertices[0][2].astype(np.int64)
        raw.node_sets = {
            str(n): np.flatnonzero(references == n) for n in np.unique(references) if n
        }
    return raw


def _width(keyword: str, dim: int) -> int | None:
    """How many numbers come before each reference, or None if the keyword can be skipped."""
    if keyword == "Vertices":
        return dim
    if keyword in _CELLS:
        return _CELLS[keyword][1]
    if keyword in ("Dimension", "End") or _HARMLESS.match(keyword):
        return None
    raise Fault(
        f"the keyword {keyword} is not read, and may describe cells. Export the mesh as plain "
        "triangles or tetrahedra."
    )


def _text(path: Path, notes: list[str]) -> Iterator[_Table]:
    _, *pieces = _KEYWORD.split(re.sub(r'#.*|".*"', "", read_text(path)))
    keywords = [_SPELLING.get(word.lower(), word) for word in pieces[::2]]
    if "End" not in keywords:
        notes.append(f"it has no End line, so it may be truncated. {COPY_AGAIN}")
    dim = int(pieces[1::2][keywords.index("Dimension")])
    for keyword, body in zip(keywords, pieces[1::2], strict=True):
        if keyword == "End":
            return
        if width := _width(keyword, dim):
            count, *words = body.split() or ["1"]
            if len(words) < int(count) * (width + 1):
                raise truncated(f"its {keyword} section is shorter than it claims")
            numbers = np.array(list(map(real if keyword == "Vertices" else int, words)))
            table = numbers.reshape(int(count), width + 1)
            yield keyword, table[:, :-1], table[:, -1]


def _binary(path: Path, notes: list[str]) -> Iterator[_Table]:
    from meshio.medit._medit_internal import medit_codes  # the keyword of each number

    data, start, dim = path.read_bytes(), 4, 0
    if data[:4] not in (b"\1\0\0\0", b"\0\0\0\1"):
        raise Fault("it does not start as a binary Medit file does. If it is text, name it .mesh.")

    def take(dtype: str | np.dtype, count: int = 1) -> np.ndarray:
        nonlocal start
        size = np.dtype(dtype).itemsize * count
        if not 0 <= size <= len(data) - start:
            raise truncated("a section is shorter than it claims")
        start += size
        ordered = np.dtype(dtype).newbyteorder("<" if data[0] else ">")
        return np.frombuffer(data, ordered, count, start - size)

    version = take("i4")[0]
    position, whole = "i8" if version > 2 else "i4", "i8" if version > 3 else "i4"
    while start < len(data):
        code = int(take("i4")[0])
        keyword = medit_codes.get(code, [f"number {code}"])[0].removeprefix("Gmf")
        if keyword == "End":
            return
        following = int(take(position)[0])
        if keyword == "Dimension":
            dim = int(take("i4")[0])
        elif width := _width(keyword, dim):
            number = whole if keyword != "Vertices" else "f8" if version > 1 else "f4"
            line = np.dtype([("values", number, (width,)), ("reference", whole)])
            table = take(line, int(take(whole)[0]))
            yield keyword, table["values"], table["reference"]
        elif following >= start:
            start = following
        else:
            raise Fault(f"its {keyword} section is damaged. {COPY_AGAIN}")
    notes.append(f"it has no End keyword, so it may be truncated. {COPY_AGAIN}")
