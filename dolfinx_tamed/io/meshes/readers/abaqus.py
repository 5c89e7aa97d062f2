"""Abaqus `.inp` decks, through meshio.

meshio knows few element names and keeps only the last `*Node` section, and its sets go wrong
when they are nested or repeated. So it is given a plain deck with the same content.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from io import StringIO
from pathlib import Path
from typing import NamedTuple

import meshio
import numpy as np

from .meshio_kinds import kind_of
from .raw import KINDS, Fault, RawMesh, truncated, unsupported
from .text import included, read_text

# An element's name gives its dimension and its number of nodes.
_FAMILIES = {
    3: re.compile(r"(?:DCC|DC|AC|C|F)3D(\d+)"),
    2: re.compile(r"(?:CPEG|CPE|CPS|D?CAX|ACAX|CGAX|(?:DCC|DC|AC)2D|S?F?M3D|R3D|STRI|D?S)(\d)"),
    1: re.compile(r"(?:T[23]D|(?:DCC|DC|AC)1D|R2D)(\d)"),
}
# For each dimension and number of nodes: the linear element that meshio knows, and its corners.
_LINEAR = {
    (dim, width): (name, corners)
    for name, dim, corners, widths in [
        ("T3D2", 1, [0, -1], (2, 3)),  # a line's middle node comes between its ends
        ("CPS3", 2, range(3), (3, 6)),
        ("CPS4", 2, range(4), (4, 8, 9)),
        ("C3D4", 3, range(4), (4, 10)),
        ("C3D6", 3, range(6), (6, 15)),
        ("C3D8", 3, range(8), (8, 20, 27)),
    ]
    for width in widths
}
# A pyramid is a hexahedron whose top is one point.
_LINEAR[3, 5] = ("C3D8", [0, 1, 2, 3, 4, 4, 4, 4])
_WITHOUT_EXTENT = ("MASS", "ROTARYI", "SPRING", "DASHPOT", "CONN", "HEATCAP")


class _Section(NamedTuple):
    keyword: str
    options: dict[str, str]
    rows: list[list[str]]


def read(path: str) -> RawMesh:
    """Read a deck of one part. Node sets, and element sets of facets, become groups."""
    notes: list[str] = []
    text = _expanded(Path(path), [])
    sections = list(_sections(text))
    deck = _plain_deck(sections, notes)
    # A deck has neither counts nor an end mark, so this is the only sign of a cut in a number.
    if sections[-1].keyword == "ELEMENT" and not text.endswith("\n"):
        notes.append("its last line has no line end, so the file may be truncated.")
    try:
        mesh = meshio.abaqus.read(StringIO("\n".join(deck)))
    except KeyError as error:
        raise Fault(
            f"node {error.args[0]} is used but not defined, so the file may be truncated. "
            "Export it again."
        ) from error
    raw = RawMesh(mesh.points, node_sets=dict(mesh.point_sets), notes=notes)
    dim = max((block.dim for block in mesh.cells), default=0)
    for i, block in enumerate(mesh.cells):
        kind = kind_of(block.type)
        raw.add(kind, block.data)
        if KINDS[kind].dim == dim - 1:
            for name, members in mesh.cell_sets.items():
                raw.add(kind, block.data[members[i]], [name])
    return raw


def _expanded(path: Path, loaded: list[Path]) -> str:
    return re.sub(
        r'(?im)^ *\*include *, *input *= *"?([^"\n]*?)"? *$',
        lambda line: _expanded(included(path, line[1], loaded), loaded),
        re.sub(r"(?m)^ *\*\*.*", "", read_text(path)),
    )


def _sections(text: str) -> Iterator[_Section]:
    for section in re.split(r"(?m)^ *\*", text)[1:]:
        head, *lines = section.split("\n")
        keyword, *pairs = (part.partition("=") for part in head.split(","))
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        rows = ([word.strip() for word in line.split(",") if word.strip()] for line in lines)
        yield _Section(keyword[0].strip().upper(), options, [row for row in rows if row])


def _plain_deck(sections: list[_Section], notes: list[str]) -> list[str]:
    _refuse_assemblies(sections)
    nodes: list[list[str]] = []
    elements: list[str] = []
    sets: dict[str, dict[str, list[str]]] = {"NSET": defaultdict(list), "ELSET": defaultdict(list)}
    in_assembly = False
    for keyword, options, rows in sections:
        if keyword in ("END INSTANCE", "END ASSEMBLY"):
            in_assembly = keyword == "END INSTANCE"
        # An assembly's own nodes are reference points, whose numbers start again from 1.
        if not rows or (in_assembly and "INSTANCE" not in options):
            continue
        if keyword == "NODE":
            nodes += rows
            if "NSET" in options:
                sets["NSET"][options["NSET"]] += [row[0] for row in rows]
        elif keyword == "ELEMENT" and not options["TYPE"].upper().startswith(_WITHOUT_EXTENT):
            name, table = _linear_elements(options["TYPE"].upper(), rows, notes)
            elements += [f"*ELEMENT,TYPE={name}", *map(",".join, table)]
            if "ELSET" in options:
                sets["ELSET"][options["ELSET"]] += list(table[:, 0])
        elif keyword in sets:
            sets[keyword][options[keyword]] += _members(rows, "GENERATE" in options, sets[keyword])
    if not elements:
        raise Fault("the file has no *Element section, so it may be truncated. Export it again.")

    # Coordinates that are left out are zero.
    deck = ["*NODE", *(",".join([*row, "0", "0", "0"][:4]) for row in nodes), *elements]
    # A generated range may span gaps in the numbering.
    defined = {row[0] for row in nodes}
    sets["NSET"] = {name: [n for n in ids if n in defined] for name, ids in sets["NSET"].items()}
    for keyword, named in sets.items():
        for name, members in named.items():
            if members:
                deck += [f"*{keyword},{keyword}={name}", ",".join(members)]
    return deck


def _refuse_assemblies(sections: list[_Section]) -> None:
    parts = sum(section.keyword == "PART" for section in sections)
    instances = [section for section in sections if section.keyword == "INSTANCE"]
    if parts > 1 or len(instances) > 1 or any(instance.rows for instance in instances):
        raise Fault(
            "the deck has several parts, or moves its part. "
            "Write it again without parts and assemblies."
        )


def _linear_elements(name: str, rows: list[list[str]], notes: list[str]) -> tuple[str, np.ndarray]:
    """The name of the linear element, and a table of element numbers and corners."""
    shape = (0, 0)
    if beam := re.match(r"B[23]([123])", name):
        shape = (1, 3 if beam[1] == "2" else 2)
    for dim, family in _FAMILIES.items():
        if match := family.match(name):
            shape = (dim, int(match[1]))
    if shape not in _LINEAR:
        raise unsupported(name)
    linear, corners = _LINEAR[shape]
    words = [word for row in rows for word in row]
    if len(words) % (shape[1] + 1):
        raise truncated(f"one of its {name} elements is incomplete")
    table = np.array(words, dtype=object).reshape(-1, shape[1] + 1)
    if len(corners) < shape[1]:
        notes.append(f"only the corners of its {name} elements are used, so curved sides are lost.")
    return linear, np.column_stack([table[:, 0], table[:, 1:][:, list(corners)]])


def _members(rows: list[list[str]], generate: bool, known: dict[str, list[str]]) -> list[str]:
    if generate:
        ranges = ([int(word) for word in [*row, "1"][:3]] for row in rows)
        return [str(n) for first, last, step in ranges for n in range(first, last + 1, step)]
    by_name = {name.upper(): members for name, members in known.items()}
    words = (word.strip('"').upper().rpartition(".")[2] for row in rows for word in row)
    return [n for word in words for n in ([word] if word.isdigit() else by_name.get(word, []))]
