"""XDMF files, through ElementTree and h5py.

meshio takes only files of one grid, which rules out DOLFINx's tags and time series, and VTK's
reader crashes on the latter.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from .labels import choose_labels
from .raw import COPY_AGAIN, KINDS, Fault, Indices, RawMesh, truncated, unsupported
from .text import beside

_KIND_OF = {kind: kind for kind in KINDS} | {
    "polyvertex": "point",
    "polyline": "line",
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
    2: ("line", None),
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


def read(path: str) -> RawMesh:
    """Read the first mesh, and the tags of the grids that share its nodes."""
    file = _File(Path(path))
    grids = [grid for grid in file.root.iter("Grid") if grid.find("Topology") is not None]
    geometry = next(file.root.iter("Geometry"), None)
    if not grids or geometry is None:
        raise Fault("the file holds no mesh. Write the mesh into it, or give the mesh's own file.")
    raw = RawMesh(np.column_stack([file.array(item) for item in geometry.findall("DataItem")]))

    blocks = list(file.cells(grids[0]))
    dim = max((KINDS[kind].dim for kind, _, _ in blocks), default=0)
    for kind, nodes, _ in blocks:
        raw.add(kind, nodes)
    steps = {
        step
        for grid in file.root.iter("Grid")
        if grid.get("CollectionType") == "Temporal"
        for step in grid.findall("Grid")
    }
    tagged = False
    for grid in grids:
        name = grid.get("Name", "")
        if grid is not grids[0] and grid in steps:
            continue
        own = grid.find("Geometry")
        if own is not None and _source(own) != _source(geometry):
            raw.notes.append(f'it holds several meshes. Only the first is read, not "{name}".')
            continue
        cells = blocks if grid is grids[0] else file.cells(grid)
        facets = [block for block in cells if KINDS[block[0]].dim == dim - 1]
        labels = file.labels(grid) if facets else None
        if labels is not None:
            for kind, nodes, positions in facets:
                # Two sets of tags may use the same number for different facets.
                raw.add_labelled(kind, nodes, labels[positions], f"{name}:" if tagged else "")
            tagged = True
    return raw


def _source(geometry: Element) -> str:
    return "".join(geometry.itertext()).strip()


class _File:
    def __init__(self, path: Path) -> None:
        self.path = path
        data = path.read_bytes()
        try:
            self.root = ElementTree.fromstring(data)
        except ElementTree.ParseError as error:
            if b"</Xdmf>" not in data:
                raise truncated("it does not end with </Xdmf>") from error
            raise

    def cells(self, grid: Element) -> Iterator[tuple[str, Indices, Indices]]:
        """For each kind of cell: its name, the nodes, and the cells' positions in the grid."""
        topology = grid.findall("Topology")[0]
        name = topology.get("TopologyType") or topology.get("Type", "")
        kind = _KIND_OF.get(re.sub(r"_\d+$", "", name.lower()))
        if kind is None and name.lower() != "mixed":
            raise unsupported(name)
        nodes = self.array(topology.findall("DataItem")[0]).astype(np.int64)
        nodes -= int(topology.get("BaseOffset", 0)) if kind else 0
        if kind is None:
            yield from _unmix(nodes.ravel().tolist())
        elif nodes.size:
            if nodes.ndim == 1:
                width = topology.get("NodesPerElement") or name.partition("_")[2]
                nodes = nodes.reshape(-1, int(width or KINDS[kind].corners))
            yield kind, nodes, np.arange(len(nodes))

    def labels(self, grid: Element) -> Indices | None:
        """The group number of each of a grid's cells."""
        return choose_labels(
            {
                attribute.get("Name", ""): _whole(self.array(attribute.findall("DataItem")[0]))
                for attribute in grid.findall("Attribute")
                if attribute.get("Center") == "Cell"
            }
        )

    def array(self, item: Element) -> np.ndarray:
        """The numbers of a `DataItem`."""
        text = (item.text or "").strip()
        if reference := item.get("Reference"):
            target = text if reference == "XML" else reference
            return self.array(self.root.findall("." + target.removeprefix("/Xdmf"))[0])
        shape = [int(n) for n in item.get("Dimensions", "-1").split()]
        storage = item.get("Format", "XML").upper()
        if storage == "XML":
            return np.array(text.split(), dtype=np.float64).reshape(shape)
        if storage == "HDF":
            return self._dataset(*text.rsplit(":", 1))
        code = (item.get("DataType") or item.get("NumberType", "Float"))[0].lower()
        order = ">" if item.get("Endian") == "Big" else "<"
        dtype = f"{order}{code}{item.get('Precision', '4')}"
        return np.fromfile(beside(self.path, text), dtype=dtype).reshape(shape)

    def _dataset(self, name: str, key: str) -> np.ndarray:
        import h5py  # inline files do without it

        try:
            # The caller may still have the file open, and locked.
            with h5py.File(beside(self.path, name), "r", locking=False) as file:
                return np.asarray(file[key])
        except (OSError, KeyError) as error:
            raise Fault(f"{name} is damaged or truncated, or lacks {key}. {COPY_AGAIN}") from error


def _whole(values: np.ndarray) -> np.ndarray:
    """Integers where the values are whole: DOLFINx declares no type for its tags."""
    return values.astype(np.int64) if np.all(values % 1 == 0) else values


def _unmix(stream: list[int]) -> Iterator[tuple[str, Indices, Indices]]:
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
