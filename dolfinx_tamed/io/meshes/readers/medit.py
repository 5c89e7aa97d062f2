"""Medit's `.mesh` and `.meshb` files, through meshio."""

import re
from pathlib import Path

import meshio
import numpy as np

from .meshio_kinds import kind_of
from .raw import COPY_AGAIN, KINDS, RawMesh, truncated, unsupported
from .text import read_text

_CORNERS = {
    "Edges": 2,
    "Triangles": 3,
    "Quadrilaterals": 4,
    "Tetrahedra": 4,
    "Pyramids": 5,
    "Prisms": 6,
    "Hexahedra": 8,
}
_SYNONYMS = {"Hexaedra": "Hexahedra", "Quadrangles": "Quadrilaterals", "Pentahedra": "Prisms"}
_KEYWORD = re.compile(r"(?<!\S)(?!(?i:nan|inf))([A-Z][A-Za-z0-9_]+)(?!\S)")
_HIGHER_ORDER = {"EdgesP2": 3, "TrianglesP2": 6, "QuadrilateralsQ2": 9, "TetrahedraP2": 10}
_HIGHER_ORDER |= {"PyramidsP2": 14, "PrismsP2": 18, "HexahedraQ2": 27}


def read(path: str) -> RawMesh:
    """Read a text or binary file. References other than 0 become groups."""
    notes: list[str] = []
    if Path(path).suffix.lower() == ".meshb":
        tidy = Path("mesh.meshb")
        tidy.symlink_to(path)
    else:
        tidy = Path("mesh.mesh")
        tidy.write_text(_tidied(read_text(Path(path)), notes))
    mesh = meshio.medit.read(str(tidy))

    raw = RawMesh(mesh.points, notes=notes)
    dim = max((block.dim for block in mesh.cells if len(block)), default=0)
    for block, references in zip(mesh.cells, mesh.cell_data["medit:ref"], strict=True):
        kind = kind_of(block.type)
        if KINDS[kind].dim == dim - 1:
            raw.add_labelled(kind, block.data[references != 0], references[references != 0])
        else:
            raw.add(kind, block.data)
    # A vertex has one reference even where two sides meet, so those of facets are better.
    if not any(block.groups for block in raw.blocks):
        references = mesh.point_data["medit:ref"]
        raw.node_sets = {
            str(n): np.flatnonzero(references == n) for n in np.unique(references) if n
        }
    return raw


def _tidied(text: str, notes: list[str]) -> str:
    """The file in the one layout that meshio takes, without the sections that it refuses."""
    _, *pieces = _KEYWORD.split(re.sub(r'#.*|".*"', "", text))
    sections = list(zip(pieces[::2], pieces[1::2], strict=True))
    dim = int(dict(sections)["Dimension"])
    # Told of version 1, meshio would round the coordinates to single precision.
    lines = ["MeshVersionFormatted 2", f"Dimension {dim}"]
    for keyword, body in sections:
        name = re.sub(r"[PQ]\d$", "", _SYNONYMS.get(keyword, keyword))
        if name != "Vertices" and name not in _CORNERS:
            continue
        kept = width = _CORNERS.get(name, dim)
        if keyword in _HIGHER_ORDER:
            width = _HIGHER_ORDER[keyword]
            notes.append(f"only the corners of its {keyword} are used, so curved sides are lost.")
        elif keyword[-1].isdigit():
            raise unsupported(keyword)
        count, *words = body.split() or ["1"]
        if len(words) < int(count) * (width + 1):
            raise truncated(f"its {keyword} section is shorter than it claims")
        rows = np.array(words, dtype=object).reshape(int(count), width + 1)
        lines += [name, count, " ".join(rows[:, [*range(kept), width]].ravel())]
    if "End" not in dict(sections):
        notes.append(f"it has no End line, so it may be truncated. {COPY_AGAIN}")
    return "\n".join([*lines, "End\n"])
