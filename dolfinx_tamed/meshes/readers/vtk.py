"""VTK's XML and legacy files, read by VTK itself: meshio fails on some valid ones."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy

from .labels import label_arrays, main_array
from .pieces import join
from .raw import KINDS, Indices, RawMesh, by_label, unsupported
from .vtk_files import grids

# VTK's numbers for the linear, quadratic and Lagrange cells of each kind.
_TYPES = {
    "point": (1, 2),
    "line": (3, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "quadrilateral": (8, 9, 23, 28, 30, 70),
    "tetrahedron": (10, 24, 71),
    "pyramid": (14, 27, 37),
    "prism": (13, 26, 31, 32, 73),
    "hexahedron": (11, 12, 25, 29, 33, 72),
}
_KIND_OF = {number: kind for kind, numbers in _TYPES.items() for number in numbers}
_REFUSED = {6: "triangle strip", 7: "polygon", 42: "polyhedron"}
_POLYLINE, _POLYGON, _PIXEL, _VOXEL = 4, 7, 8, 11
# The flags of vtkGhostType for what another piece owns, and for what is blanked out.
_DUPLICATE_CELL, _HIDDEN_CELL, _HIDDEN_POINT = 1, 8 | 32, 2


def read(path: str) -> RawMesh:
    """Read a data set, structured or not, whole or in pieces."""
    raw = _joined(Path(path), double=False)
    # Far from the origin, text has digits that the single precision it declares would lose.
    far = raw.points.size and np.abs(raw.points).max() > 10 * np.ptp(raw.points, axis=0).max()
    return _joined(Path(path), double=True) if far else raw


def _joined(path: Path, double: bool) -> RawMesh:
    pieces, numbers, ghosts = [], [], False
    for grid in grids(path, double):
        if grid.GetNumberOfCells():
            pieces.append(_mesh(grid))
            data = grid.GetPointData()
            ids = data.GetGlobalIds()
            ids = data.GetArray("vtkOriginalPointIds") if ids is None else ids
            numbers += [] if ids is None else [vtk_to_numpy(ids).copy()]
            flags = _flags(grid.GetCellData(), grid.GetNumberOfCells())
            ghosts |= bool(np.any(flags & _DUPLICATE_CELL))
    if not pieces:
        return RawMesh(np.empty((0, 3)))
    if len(pieces) == 1 and ghosts:
        pieces[0].notes.append(
            "it has ghost cells, which are dropped, so it is one piece of a larger mesh. For the "
            "whole, give the .pvtu file."
        )
    return join(pieces, np.concatenate(numbers) if len(numbers) == len(pieces) else None)


def _flags(data: Any, count: int) -> np.ndarray:
    flags = data.GetArray("vtkGhostType")
    return np.zeros(count, np.uint8) if flags is None else vtk_to_numpy(flags).astype(np.uint8)


def cells(grid: Any) -> Iterator[tuple[str, Indices, Indices]]:
    """Each kind of the cells that show, the nodes of those, and their places in the grid."""
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    connectivity = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    widths = np.diff(offsets)
    types = np.fromiter(map(grid.GetCellType, range(len(widths))), dtype=np.int64)
    types[_flags(grid.GetCellData(), len(types)) & (_DUPLICATE_CELL | _HIDDEN_CELL) > 0] = 0
    hidden = _flags(grid.GetPointData(), grid.GetNumberOfPoints()) & _HIDDEN_POINT > 0
    if hidden.any():
        types[np.repeat(np.arange(len(types)), widths)[hidden[connectivity]]] = 0
    for number in np.unique(types[types > 0]):
        for width in np.unique(widths[types == number]):
            chosen = np.flatnonzero((types == number) & (widths == width))
            nodes = connectivity[offsets[chosen, None] + np.arange(width)]
            kind, nodes = standard(int(number), nodes)
            yield kind, nodes, np.repeat(chosen, len(nodes) // len(chosen))


def arrays(data: Any) -> dict[str, np.ndarray]:
    """Those of a grid's points or cells."""
    found = (data.GetArray(i) for i in range(data.GetNumberOfArrays()))
    return {array.GetName() or "": vtk_to_numpy(array) for array in found if array is not None}


def _mesh(grid: Any) -> RawMesh:
    raw = RawMesh(vtk_to_numpy(grid.GetPoints().GetData()).copy())
    main = main_array(labels := label_arrays(arrays(grid.GetCellData())))
    for kind, nodes, places in cells(grid):
        own = {k: v[places] for k, v in labels.items()}
        if main is None or KINDS[kind].dim == 3:
            raw.add_tagged(kind, nodes, own)
            continue
        for label, rows in by_label(own[main]):  # these may be facets
            others = {k: v[rows] for k, v in own.items()}
            raw.add_tagged(kind, nodes[rows], others, groups=[str(label)])
    return raw


def standard(number: int, nodes: Indices) -> tuple[str, Indices]:
    """The kind of a VTK cell, and its nodes in the usual order."""
    width = nodes.shape[1]
    if number == _POLYLINE:
        return "line", np.stack([nodes[:, :-1], nodes[:, 1:]], axis=2).reshape(-1, 2)
    if number == _POLYGON and width in (3, 4):
        return ("triangle" if width == 3 else "quadrilateral"), nodes
    if number in (_PIXEL, _VOXEL):
        nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][:width]]
    if number not in _KIND_OF:
        raise unsupported(_REFUSED.get(number, f"{number} (in VTK's numbering)"))
    return _KIND_OF[number], nodes
