"""The field of a mesh file. Series on simplices stay on disk, and other files are read whole."""

import re
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import numpy as np

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.meshes.readers.raw import KINDS, Fault
from dolfinx_tamed.reading.names import choose
from dolfinx_tamed.reading.pieces import Field, Piece, joined
from dolfinx_tamed.reading.source import OtherLayout

_SERIES = {".vtkhdf": "vtkhdf", ".bp": "vtx", ".xdmf": "xdmf", ".xmf": "xdmf"}
_LABEL = r"([a-z]I[dD]|(^|_)[iI][dD])s?$|:ref$"  # as in GlobalNodeId and medit:ref


def read(path: Path, wanted: str | None, usual: str) -> Field:
    """Its last frame. Where no name decides, point fields come before cell fields."""
    suffix = path.suffix.lower()
    if reader := _SERIES.get(suffix):
        source = None
        with suppress(Exception if reader == "xdmf" else OtherLayout):
            source = import_module(f"{__package__}.{reader}").read(path)
        names = [name for name, times in source.times.items() if times] if source else []
        if source and names and wanted in (None, *names):
            name = choose(names, wanted, usual, "field")
            return Field(name, source, source.frame(name, len(source.times[name]) - 1))
    pieces = list({"xdmf": _xdmf, "vtx": _vtx}.get(reader or "", _other)(path))
    if not (dim := max((KINDS[k].dim for piece in pieces for k, _, _ in piece.blocks), default=0)):
        raise Fault("it has no cells. Save the field with its mesh.")
    pieces = [piece for piece in pieces if any(KINDS[k].dim == dim for k, _, _ in piece.blocks)]
    at_points = {k: v for piece in pieces for k, v in piece.at_points.items() if _is_field(k)}
    in_cells = {k: v for piece in pieces for k, v in piece.in_cells.items() if _is_field(k)}
    names = list(at_points | in_cells)
    if names and wanted is None and usual not in names:
        # Whole numbers in cells are rather the labels of regions.
        fields = [k for k in at_points if not re.search(_LABEL, k)]
        if not (fields := fields or [k for k, v in in_cells.items() if v.dtype.kind == "f"]):
            raise InputError(f'it has only labels. To start from them, give field = "{names[0]}".')
        names = fields
    name = choose(names, wanted, usual, "field")
    return joined(pieces, dim, name, is_at_points=name in at_points)


def _is_field(name: str) -> bool:
    return not name.startswith(("vtk", "gmsh:"))


def _other(path: Path) -> Iterator[Piece]:
    return _msh(path) if path.suffix.lower() == ".msh" else _vtk(path)


def _vtk(path: Path) -> Iterator[Piece]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    from dolfinx_tamed.meshes.readers import vtk, vtk_files

    for grid in vtk_files.grids(path, double=False, last=True):
        if grid.GetNumberOfCells():
            points = vtk_to_numpy(grid.GetPoints().GetData()).copy()
            fields = [vtk.arrays(data) for data in (grid.GetPointData(), grid.GetCellData())]
            for arrays in fields:
                # Where ParaView has sampled outside the domain, it puts zeros.
                is_valid = arrays.get("vtkValidPointMask", np.ones(1)).ravel() != 0
                for name, values in arrays.items():
                    if values.ndim == 1:
                        arrays[name] = values.copy() if is_valid.all() else values / is_valid
            yield Piece.of(
                points, list(vtk.cells(grid)), fields[0], fields[1], grid.GetNumberOfCells()
            )


def _vtx(path: Path) -> Iterator[Piece]:
    from dolfinx_tamed.meshes.readers import vtk
    from dolfinx_tamed.reading import vtx

    points, number, nodes, *fields = vtx.last_step(path)
    block = *vtk.standard(number, nodes), np.arange(len(nodes))
    yield Piece.of(points, [block], fields[0], fields[1], len(nodes))


def _xdmf(path: Path) -> Iterator[Piece]:
    from dolfinx_tamed.meshes.readers import xdmf, xdmf_file

    file = xdmf_file.XdmfFile(path)
    if len({file.source(geometry) for geometry in file.root.iter("Geometry")}) > 1:
        raise Fault("it holds several meshes or pieces. Save the field as a .vtu file.")
    raw = xdmf.read(str(path))
    # Of a series, the last of each name stays.
    found = {
        (array.get("Center", "Node"), array.get("Name", "")): (grid, array.findall("DataItem")[0])
        for grid in file.root.iter("Grid")
        for array in grid.findall("Attribute")
    }
    fields = {k: file.array(item) for (centre, k), (_, item) in found.items() if centre == "Node"}
    yield Piece.of(raw.points, [(b.kind, b.nodes, b.nodes[:0]) for b in raw.blocks], fields, {}, 0)
    for (centre, name), (grid, item) in found.items():
        if centre == "Cell" and (topology := file.child(grid, "Topology")) is not None:
            blocks = list(xdmf.cells_of(file, topology))
            count = max((places[-1] + 1 for *_, places in blocks), default=0)
            yield Piece.of(raw.points, blocks, {}, {name: file.array(item)}, count)


def _msh(path: Path) -> Iterator[Piece]:
    import gmsh

    from dolfinx_tamed.meshes.readers import msh

    raw = msh.read(str(path))
    numbers = {"NodeData": np.unique(gmsh.model.mesh.getNodes()[0])}
    # In the order of the blocks.
    tags = [
        k for entity in gmsh.model.getEntities() for k in gmsh.model.mesh.getElements(*entity)[1]
    ]
    numbers["ElementData"] = np.concatenate([np.zeros(0, np.uint64), *tags])
    fields: dict[str, dict[str, np.ndarray]] = {kind: {} for kind in numbers}
    for index, view in enumerate(gmsh.view.getTags()):
        last = int(gmsh.option.getNumber(f"View[{index}].NbTimeStep")) - 1
        kind, owners, values, _, width = gmsh.view.getHomogeneousModelData(view, last)
        name = gmsh.option.getString(f"View[{index}].Name")
        if kind == "ElementNodeData" and width == 1:  # each cell has its own copy of its nodes
            nodes = np.concatenate([gmsh.model.mesh.getElement(k)[1] for k in owners])
            kind, (owners, first, same) = "NodeData", np.unique(nodes, True, True)
            values = np.asarray(values)
            has_jump = abs(values - values[first][same]) > 1e-12 * abs(values).max()
            values = np.where(np.bincount(same, has_jump), np.nan, values[first])
        if kind in numbers and width == 1:
            field = numbers[kind] * np.nan
            _, own, given = np.intersect1d(numbers[kind], owners, return_indices=True)
            field[own] = np.asarray(values)[given]
            fields[kind][name] = field
    blocks, count = [], 0
    for kind, nodes, _ in raw.blocks:
        if kind == "tetrahedron" and nodes.shape[1] == 10:
            nodes[:, 8:] = nodes[:, :7:-1].copy()  # to VTK's order
        blocks.append((kind, nodes, count + np.arange(len(nodes))))
        count += len(nodes)
    yield Piece.of(raw.points, blocks, fields["NodeData"], fields["ElementData"], count)
