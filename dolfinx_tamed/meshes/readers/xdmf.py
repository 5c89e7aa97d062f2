"""XDMF files, through ElementTree and h5py.

meshio takes only files of one grid, which rules out DOLFINx's tags and time series, and VTK's
reader crashes on the latter.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from .labels import choose_labels, label_arrays
from .pieces import join
from .raw import KINDS, Fault, Indices, RawMesh, truncated, unsupported
from .xdmf_file import INCLUDE, XdmfFile, not_read

_KIND_OF = {kind: kind for kind in KINDS} | {
    "polyvertex": "point",
    "polyline": "polyline",
    "polygon": "polygon",
    "edge": "line",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "wedge": "prism",
    "hex": "hexahedron",
}
# In a mixed topology: a cell's kind and its number of nodes, or None where the file gives that.
_MIXED = {
    1: ("point", None),
    2: ("polyline", None),
    3: ("polygon", None),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("prism", 6),
    9: ("hexahedron", 8),
    34: ("line", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    39: ("pyramid", 13),
    40: ("prism", 15),
    41: ("prism", 18),
    48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}

# A kind of cell, the nodes of such cells, and their positions in their grid.
type _Cells = tuple[str, Indices, Indices]


def read(path: str) -> RawMesh:
    """Read the first mesh, whole or in pieces, and the tags of the grids that share its nodes."""
    file = XdmfFile(Path(path))
    meshes = [grids for top in file.root.iterfind("*/Grid") if (grids := [*_grids(file, top)])]
    if not meshes:
        if file.root.find(f".//{INCLUDE}[@href]") is not None:
            raise not_read("xi:include of another file")
        raise Fault("the file holds no mesh. Write the mesh into it, or give the mesh's own file.")
    pieces: dict[str, RawMesh] = {}
    found, notes = [], []
    for number, grids in enumerate(meshes):
        for grid, topology, geometry in grids:
            source = file.source(geometry)
            if number == 0 and source not in pieces:
                pieces[source] = RawMesh(file.points(geometry))
            if source in pieces:
                found.append((number, grid, pieces[source], list(cells_of(file, topology))))
            else:
                name = grid.get("Name", "")
                notes.append(f'it holds several meshes. Only the first is read, not "{name}".')

    dim = max((KINDS[kind].dim for *_, cells in found for kind, _, _ in cells), default=0)
    first_tagged = None
    for number, grid, raw, cells in found:
        facets = [block for block in cells if KINDS[block[0]].dim == dim - 1]
        solids = [block for block in cells if KINDS[block[0]].dim == dim]
        count = max((positions[-1] + 1 for *_, positions in cells), default=0)
        arrays = _region_arrays(file, grid, count) if solids else {}
        for kind, nodes, positions in solids:
            raw.add_tagged(kind, nodes, {k: v[positions] for k, v in arrays.items()}, number)
        if facets and (labels := _labels(file, grid)) is not None:
            first_tagged = number if first_tagged is None else first_tagged
            # Two sets of tags may use the same number for different facets.
            prefix = "" if number == first_tagged else f"{grid.get('Name', '')}:"
            for kind, nodes, positions in facets:
                raw.add_labelled(kind, nodes, labels[positions], prefix)
        _add_sets(file, grid, raw, facets + solids)
    whole = join(list(pieces.values()))
    whole.notes += notes
    return whole


def _grids(file: XdmfFile, grid: Element) -> Iterator[tuple[Element, Element, Element]]:
    """The grids that make up one at its first time, each with its topology and its geometry."""
    if grid.get("GridType") == "Subset":
        raise not_read('GridType="Subset"')
    members = grid.findall("Grid")
    if grid.get("GridType") in ("Collection", "Tree") and grid.find(INCLUDE) is not None:
        raise not_read("xi:include in a collection")
    for member in members[:1] if grid.get("CollectionType") == "Temporal" else members:
        yield from _grids(file, member)
    topology, geometry = file.child(grid, "Topology"), file.child(grid, "Geometry")
    # A function's grid includes both, and so adds nothing.
    if grid.find("Topology") is not None and topology is not None:
        geometry = file.root.find(".//Geometry") if geometry is None else geometry
        if geometry is not None:
            _kind(topology)  # a structured grid is known by its topology
            yield grid, topology, geometry


def _kind(topology: Element) -> tuple[str, str]:
    """The kind of its cells, or "mixed", and the number of nodes in the type's name."""
    name = topology.get("TopologyType") or topology.get("Type", "")
    base, _, width = name.lower().partition("_")
    if base != "mixed" and base not in _KIND_OF:
        raise unsupported(name)
    return _KIND_OF.get(base, base), width


def cells_of(file: XdmfFile, topology: Element) -> Iterator[_Cells]:
    kind, width = _kind(topology)
    if (item := topology.find("DataItem")) is None:
        raise not_read("Topology without a DataItem")
    nodes = file.array(item).astype(np.int64)
    if not nodes.size:
        return
    if kind == "mixed":
        blocks = list(_unmix(nodes.ravel().tolist()))
    else:
        width = topology.get("NodesPerElement") or width
        rows = nodes.ndim == 2 and nodes.shape[1] > 1
        usual = KINDS[kind].corners if kind in KINDS else 2
        nodes = nodes.reshape(-1, int(width or (nodes.shape[1] if rows else usual)))
        blocks = [(kind, nodes, np.arange(len(nodes)))]
    if (order := topology.get("Order", "").split()) != sorted(order, key=int):
        raise not_read(f'Order="{" ".join(order)}"')
    base = int(topology.get("BaseOffset") or topology.get("Offset", "0"))
    for kind, nodes, positions in blocks:
        corners = nodes.shape[1]
        if kind == "polyline":
            kind, positions = "line", np.repeat(positions, corners - 1)
            nodes = np.stack([nodes[:, :-1], nodes[:, 1:]], axis=2).reshape(-1, 2)
        elif kind == "polygon":
            if corners not in (3, 4):
                raise unsupported("Polygon")
            kind = "triangle" if corners == 3 else "quadrilateral"
        yield kind, nodes - base, positions


def _labels(file: XdmfFile, grid: Element) -> Indices | None:
    """The group number of each of a grid's cells."""
    return choose_labels(
        {
            attribute.get("Name", ""): _whole(file.array(attribute.findall("DataItem")[0]))
            for attribute in grid.findall("Attribute")
            if attribute.get("Center") == "Cell"
        }
    )


def _region_arrays(file: XdmfFile, grid: Element, count: int) -> dict[str, Indices]:
    """The arrays of labels for so many cells. The mesh is of use without one that is unreadable."""
    found: dict[str, Indices] = {}
    for attribute in grid.findall("Attribute"):
        if attribute.get("Center") == "Cell":
            with suppress(Fault, OSError, LookupError, ValueError, TypeError):
                values = _whole(file.array(attribute.findall("DataItem")[0]))
                found |= label_arrays({attribute.get("Name", ""): values})
    return {name: values for name, values in found.items() if len(values) == count}


def _add_sets(file: XdmfFile, grid: Element, raw: RawMesh, cells: list[_Cells]) -> None:
    for group in grid.findall("Set"):
        name, kind = group.get("Name", ""), group.get("SetType") or group.get("Type", "")
        if kind not in ("Node", "Cell"):
            raise not_read(f'Set of SetType="{kind}"')
        members = file.array(group.findall("DataItem")[0]).astype(np.int64).ravel()
        if kind == "Node":
            raw.node_sets[name] = np.union1d(raw.node_sets.get(name, members), members)
        else:
            for cell, nodes, positions in cells:
                raw.add(cell, nodes[np.isin(positions, members)], [name])


def _whole(values: np.ndarray) -> np.ndarray:
    """Integers where the values are whole: DOLFINx declares no type for its tags."""
    return values.astype(np.int64) if np.all(values % 1 == 0) else values


def _unmix(stream: list[int]) -> Iterator[_Cells]:
    rows = defaultdict(list)
    start = position = 0
    while start < len(stream):
        if stream[start] not in _MIXED:
            raise unsupported(f"{stream[start]} (in XDMF's numbering)")
        kind, width = _MIXED[stream[start]]
        start += 1
        if width is None:
            width = max(stream[start], 1)
            start += 1
        rows[kind, width].append([position, *stream[start : start + width]])
        start += width
        position += 1
    if start > len(stream):
        raise truncated("its last cell is incomplete")
    for (kind, _), found in rows.items():
        table = np.array(found)
        yield kind, table[:, 1:], table[:, 0]
