"""VTK's XML and legacy files, read by VTK itself: meshio fails on some valid ones."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkIOLegacy import vtkDataSetReader
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

from .labels import choose_labels
from .raw import KINDS, Indices, RawMesh, truncated, unsupported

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


def read(path: str) -> RawMesh:
    """Read any single data set, structured or not."""
    grid = _unstructured_grid(Path(path))
    if not grid.GetNumberOfCells():
        return RawMesh(np.empty((0, 3)))
    raw = RawMesh(vtk_to_numpy(grid.GetPoints().GetData()))
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    connectivity = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    widths = np.diff(offsets)
    types = np.fromiter(map(grid.GetCellType, range(len(widths))), dtype=np.int64)
    labels = choose_labels(_cell_arrays(grid))
    for number in np.unique(types[types > 0]):
        for width in np.unique(widths[types == number]):
            chosen = (types == number) & (widths == width)
            nodes = connectivity[offsets[:-1][chosen, None] + np.arange(width)]
            kind, nodes = _standard(int(number), nodes)
            if labels is None or KINDS[kind].dim == 3 or number == _POLYLINE:
                raw.add(kind, nodes)
            else:
                raw.add_labelled(kind, nodes, labels[chosen])
    return raw


def _unstructured_grid(path: Path) -> Any:
    # VTK reports faults as text, and returns whatever it has read so far.
    log = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(log)
    with path.open("rb") as file:
        legacy = b"<VTKFile" not in file.read(4096)
        file.seek(max(path.stat().st_size - 4096, 0))
        if not legacy and b"</VTKFile>" not in file.read():
            raise truncated("it does not end with </VTKFile>")
    reader: Any = vtkDataSetReader() if legacy else vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(path))
    if legacy:
        reader.ReadAllScalarsOn()
    reader.Update()
    report = re.search(r"(?:ERROR|Warning): In .*\n(?:.*\(0x\w+\): )?(.*)", log.GetOutput())
    if report:
        raise ValueError(report[1])
    data = reader.GetOutput()
    if data.IsA("vtkUnstructuredGrid"):
        return data
    converter = vtkAppendFilter()
    converter.AddInputData(data)
    converter.Update()
    return converter.GetOutput()


def _cell_arrays(grid: Any) -> dict[str, np.ndarray]:
    data = grid.GetCellData()
    arrays = (data.GetArray(i) for i in range(data.GetNumberOfArrays()))
    return {array.GetName() or "": vtk_to_numpy(array) for array in arrays if array is not None}


def _standard(number: int, nodes: Indices) -> tuple[str, Indices]:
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
