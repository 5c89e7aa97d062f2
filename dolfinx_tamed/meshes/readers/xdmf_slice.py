"""One rank's rows of an XDMF file of straight simplices. Any other file raises an exception."""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from .raw import KINDS, Block, RawMesh
from .xdmf import _grids, _kind, _labels, _region_arrays, cells_of
from .xdmf_file import XdmfFile, not_read


class _Slice(XdmfFile):
    def __init__(self, path: Path, rank: int, ranks: int) -> None:
        super().__init__(path)
        self.rank, self.ranks = rank, ranks
        self.shapes: list[tuple[int, ...]] = []

    def array(self, item: Element) -> np.ndarray:
        if self._resolved(item).get("Format", "XML").upper() != "HDF":
            raise NotImplementedError("data outside HDF5")  # no Fault, which may be passed over
        return super().array(item)

    def _rows(self, shape: tuple[int, ...]) -> slice:
        self.shapes.append(shape)
        size = max(-(-shape[0] // self.ranks), 1)
        return slice(self.rank * size, (self.rank + 1) * size)


def read(path: str, rank: str, ranks: str) -> RawMesh:
    """The points, the first grid's cells as the first block, and then those of the other grids.

    Cells refer to the whole file's points. A tagged block's groups are its name, its grid's
    position and its tag.
    """
    file = _Slice(Path(path), int(rank), int(ranks))
    meshes = [grids for top in file.root.iterfind("*/Grid") if (grids := [*_grids(file, top)])]
    _, topology, geometry = meshes[0][0]
    raw = RawMesh(file.points(geometry))
    if [shape[1:] for shape in file.shapes] not in ([(2,)], [(3,)]):
        raise not_read("layout of points")
    dim, source = KINDS[_kind(topology)[0].replace("polyline", "line")].dim, file.source(geometry)
    first_tagged = None
    for number, [(grid, topology, geometry)] in enumerate(meshes):
        [(kind, nodes, _)] = cells_of(file, topology)
        shape, own = file.shapes[-1], KINDS[kind].dim
        plain = shape[1:] == nodes.shape[1:] == (own + 1,) and own <= dim
        if not plain or file.source(geometry) != source or grid.find("Set") is not None:
            raise not_read("layout of cells")
        arrays = [a for a in grid.findall("Attribute") if a.get("Center") == "Cell"]
        if own != dim - 1 or not arrays:
            tags = _region_arrays(file, grid, len(nodes)) if own == dim else {}
            raw.add_tagged(kind, nodes, tags, number)
            continue
        # The choice among several arrays depends on all of their values.
        labels = _labels(file, grid)
        if len(arrays) > 1 or labels is None or file.shapes[-1][0] != shape[0]:
            raise not_read("layout of tags")
        first_tagged = number if first_tagged is None else first_tagged
        prefix = "" if number == first_tagged else f"{grid.get('Name', '')}:"
        for tag in np.unique(labels):
            names = f"{prefix}{tag}", str(number), str(tag)
            raw.blocks.append(Block(kind, nodes[labels == tag], names))
    if not raw.blocks or KINDS[raw.blocks[0].kind].dim != dim:
        raise not_read("empty slice")
    return raw
