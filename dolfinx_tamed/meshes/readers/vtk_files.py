"""Opening VTK's files, and the files that they list, as unstructured grids."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from vtkmodules import vtkIOXML
from vtkmodules.vtkCommonCore import vtkCharArray, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkIOLegacy import vtkDataSetReader

from .raw import HDF_SUFFIXES, Fault, truncated
from .text import beside

_DATA_SETS = ("UnstructuredGrid", "PolyData", "ImageData", "RectilinearGrid", "StructuredGrid")
_LISTS = (
    "Collection",
    "vtkMultiBlockDataSet",
    "vtkPartitionedDataSet",
    "vtkPartitionedDataSetCollection",
)
_LISTS_OF_PIECES = tuple(f"P{name}" for name in _DATA_SETS)
_LEGACY_TEXT = rb"# vtk.*\n.*\n\s*(?i:ascii)"
_TEXT_ARRAY = rb"<DataArray[^>]*format\s*=\s*[\"']ascii[^>]*>"


def grids(
    path: Path, double: bool, last: bool = False, parents: tuple[Path, ...] = ()
) -> Iterator[Any]:
    """Each piece of the file's mesh, or of the first mesh in a series.

    Args:
        path: The file.
        double: Whether to keep all the digits of text that is declared as single precision.
        last: Whether to take the latest mesh of a series instead.
        parents: The files that led to this one.
    """
    if path.resolve() in parents:
        raise Fault(f"{path.name} lists itself as a piece. Export the mesh again.")
    if path.suffix.lower() in HDF_SUFFIXES:
        yield from _hdf(path, last)
        return
    data = path.read_bytes()
    header = re.search(rb"<VTKFile[^>]*?\stype\s*=\s*[\"'](\w+)", data[:4096])
    kind = header[1].decode() if header else None
    if kind and b"</VTKFile>" not in data[-4096:]:
        raise truncated(f"{path.name} does not end with </VTKFile>")
    if kind in _LISTS + _LISTS_OF_PIECES:
        entries = [e for e in ElementTree.fromstring(data).iter() if e.tag in ("DataSet", "Piece")]
        times = [float(entry.get("timestep") or 0) for entry in entries]
        for entry, t in zip(entries, times, strict=True):
            name = entry.get("Source") or entry.get("file")
            if name and t == (max(times) if last else times[0]):
                yield from grids(beside(path, name), double, last, (*parents, path.resolve()))
        return
    if kind and kind not in _DATA_SETS:
        raise Fault(f"VTK files of type {kind} are not read. Save the mesh as a .vtu file.")
    _require_plain_numbers(data)
    if double:
        path = Path("double")
        path.write_bytes(data := _in_double_precision(data))
    reader: Any = getattr(vtkIOXML, f"vtkXML{kind}Reader")() if kind else vtkDataSetReader()
    reader.SetFileName(str(path))
    if not kind:
        reader.ReadAllScalarsOn()
    if re.match(_LEGACY_TEXT, data):
        # Where the text ends early, VTK leaves the rest of an array as the memory was. It does
        # report a keyword in a number's place.
        text = vtkCharArray()
        text.SetVoidArray(ended := bytearray(data + b"\n\nFIELD end 0\n"), len(ended), 1)
        reader.SetInputArray(text)
        reader.ReadFromInputStringOn()
    # VTK itself joins the pieces of a structured grid.
    count = data.partition(b"<AppendedData")[0].count(b"<Piece") if kind in _DATA_SETS[:2] else 1
    for piece in range(count):
        with checked():
            reader.UpdatePiece(piece, count, 0)
        yield unstructured(reader.GetOutput())


@contextmanager
def checked(kinds: str = "ERROR|Warning") -> Iterator[None]:
    """VTK reports faults as text, and returns whatever it has read so far."""
    log = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(log)
    yield
    if report := re.search(rf"(?:{kinds}): In .*\n(?:.*\(0x\w+\): )?(.*)", log.GetOutput()):
        raise ValueError(report[1])


def _hdf(path: Path, last: bool) -> Iterator[Any]:
    from vtkmodules.vtkIOHDF import vtkHDFReader

    reader = vtkHDFReader()
    reader.SetFileName(str(path))
    with checked():
        reader.UpdateInformation()
        reader.SetStep(max(reader.GetNumberOfSteps() - 1, 0) if last else 0)
        reader.Update()
    data = reader.GetOutputDataObject(0)
    if not data.IsA("vtkCompositeDataSet"):
        yield unstructured(data)
        return
    parts = data.NewIterator()
    parts.InitTraversal()
    while not parts.IsDoneWithTraversal():
        yield unstructured(parts.GetCurrentDataObject())
        parts.GoToNextItem()


def unstructured(data: Any) -> Any:
    """Any data set, with its cells listed."""
    if data.IsA("vtkUnstructuredGrid"):
        return data
    converter = vtkAppendFilter()
    if not data.IsA("vtkPointSet"):  # its points would be computed, and then rounded
        converter.SetOutputPointsPrecision(converter.DOUBLE_PRECISION)
    converter.AddInputData(data)
    converter.Update()
    return converter.GetOutput()


def _require_plain_numbers(data: bytes) -> None:
    """VTK takes Fortran's 1.0-100 for two numbers, and as much of a last one as it can."""
    for array in re.finditer(_TEXT_ARRAY + rb"([^<]*)", data):
        if odd := re.search(rb"[\d.][-+dD,][-+]?\d+", array[1]):
            word = array[1][max(odd.start() - 40, 0) : odd.end()].split()[-1].decode("latin-1")
            raise Fault(f"{word} is not a number like -1.5e-100. Write them so, or in binary.")
    if re.match(_LEGACY_TEXT, data) and not data[-1:].isspace():
        before, last = (word.lstrip(b"-") for word in data[-200:].split()[-2:])
        exponent = re.compile(rb"\d[eE][-+]\d\d+$")
        if exponent.search(before) and not exponent.search(last) and re.match(rb"[1-9]", last):
            raise Fault(
                f"it ends in {last.decode('latin-1')}, so it may be truncated. Copy it again, or "
                "if it is whole, end its last line."
            )


def _in_double_precision(data: bytes) -> bytes:
    if re.match(_LEGACY_TEXT, data):
        return re.sub(rb"(?i)((?:POINTS|_COORDINATES)\s+\d+\s+)float", rb"\1double", data)
    return re.sub(_TEXT_ARRAY, lambda tag: tag[0].replace(b"Float32", b"Float64"), data)
