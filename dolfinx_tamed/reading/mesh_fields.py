"""The point fields of a mesh file. Field series stay on disk, and other files are read whole."""

from contextlib import suppress
from importlib import import_module
from pathlib import Path

import numpy as np

from dolfinx_tamed.meshes.readers.raw import KINDS, Fault, RawMesh
from dolfinx_tamed.reading.source import Array, Source, rows_of

type Piece = tuple[RawMesh, dict[str, Array]]

_SERIES = {".vtkhdf": "vtkhdf", ".bp": "vtx"}
_SIMPLICES = {
    "quadrilateral": "012 023",
    "pyramid": "0124 0234",
    "prism": "0123 1234 2345",
    "hexahedron": "0126 0236 0376 0746 0456 0516",
}
_QUADRATIC = {"line": 3, "triangle": 6, "tetrahedron": 10}


def read(path: Path) -> Source:
    suffix = path.suffix.lower()
    if suffix in _SERIES:
        return _series(_SERIES[suffix], path)
    if suffix in (".xdmf", ".xmf"):
        with suppress(Exception):  # it is not laid out as a series
            if (source := _series("xdmf", path)).times:
                return source
        return _joined(_xdmf(path))
    return _joined(_msh(path) if suffix == ".msh" else _vtk(path))


def _series(reader: str, path: Path) -> Source:
    return import_module(f"{__package__}.{reader}").read(path)  # type: ignore[no-any-return]


def _vtk(path: Path) -> list[Piece]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    from dolfinx_tamed.meshes.readers import vtk, vtk_files

    pieces = []
    for grid in vtk_files.grids(path, double=False):
        if grid.GetNumberOfCells():
            data = grid.GetPointData()
            arrays = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
            fields = {array.GetName() or "": vtk_to_numpy(array).copy() for array in arrays}
            pieces.append((vtk._mesh(grid), fields))
    return pieces


def _xdmf(path: Path) -> list[Piece]:
    from dolfinx_tamed.meshes.readers import xdmf, xdmf_file

    file = xdmf_file.XdmfFile(path)
    if len({file.source(geometry) for geometry in file.root.iter("Geometry")}) > 1:
        raise Fault("it holds several meshes or pieces. Save the field as a .vtu file.")
    # Of a series, the last of each name stays.
    items = {
        array.get("Name", ""): array.findall("DataItem")[0]
        for array in file.root.iter("Attribute")
        if array.get("Center", "Node") == "Node"
    }
    return [(xdmf.read(str(path)), {name: file.array(item) for name, item in items.items()})]


def _msh(path: Path) -> list[Piece]:
    import gmsh

    from dolfinx_tamed.meshes.readers import msh

    raw, fields = msh.read(str(path)), {}
    numbers = np.unique(gmsh.model.mesh.getNodes()[0])
    for index, view in enumerate(gmsh.view.getTags()):
        last = int(gmsh.option.getNumber(f"View[{index}].NbTimeStep")) - 1
        kind, nodes, values, _, width = gmsh.view.getHomogeneousModelData(view, last)
        if kind == "NodeData" and width == 1:
            field = fields[gmsh.option.getString(f"View[{index}].Name")] = numbers * np.nan
            field[np.searchsorted(numbers, nodes)] = values
    for block in raw.blocks:
        if block.kind == "tetrahedron" and block.nodes.shape[1] == 10:
            block.nodes[:, 8:] = block.nodes[:, :7:-1].copy()  # to VTK's order
    return [(raw, fields)]


def _joined(pieces: list[Piece]) -> Source:
    starts = np.cumsum([0, *(len(raw.points) for raw, _ in pieces)])
    blocks = [
        (block.kind, block.nodes + start)
        for (raw, _), start in zip(pieces, starts, strict=False)
        for block in raw.blocks
    ]
    if not (dim := max((KINDS[kind].dim for kind, _ in blocks), default=0)):
        raise Fault("it has no cells. Save the field with its mesh.")
    blocks = [(kind, nodes) for kind, nodes in blocks if KINDS[kind].dim == dim]
    if all(nodes.shape[1] == _QUADRATIC.get(kind) for kind, nodes in blocks):
        cells = [nodes for _, nodes in blocks]
    else:
        cells = [
            nodes[:, list(map(int, corners))]
            for kind, nodes in blocks
            for corners in _SIMPLICES.get(kind, "0123"[: dim + 1]).split()
        ]
    fields = {
        name: np.concatenate([arrays[name].ravel() for _, arrays in pieces])
        for name in pieces[0][1]
        if not name.startswith(("vtk", "gmsh:"))
        and all(np.size(arrays.get(name, ())) == len(raw.points) for raw, arrays in pieces)
    }
    points = rows_of(np.vstack([raw.points for raw, _ in pieces]))
    times = dict.fromkeys(fields, (0.0,))
    return Source(
        dim, points, rows_of(np.vstack(cells)), {**times}, lambda k, _: rows_of(fields[k])
    )
