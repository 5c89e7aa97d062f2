"""Telling a file's format, by its content where that is possible."""

import re
from pathlib import Path

from dolfinx_tamed.meshes.readers.raw import COPY_AGAIN, HDF_SUFFIXES, Fault
from dolfinx_tamed.meshes.readers.text import decode, is_lfs_pointer

_SIGNATURES = {
    "msh": r"\A\s*(\$Comments(?s:.*))?\$MeshFormat",
    "vtk": r"\A# vtk DataFile|<VTKFile",
    "xdmf": r"<Xdmf",
    "medit": r"(?m)^\s*MeshVersionFormatted",
    "abaqus": r"(?im)^ *\*(node|heading|part|include)\b",
    "stl": r"(?i)\A\s*solid.*\s+facet",
    "polygons": r"\Aply\s+(format|comment)|\A(\s*#.*\n)*\s*(ST)?C?N?OFF\s",
}
# Scripts, OBJ and binary files have no text to be known by, and a deck's may come late.
_SUFFIXES = {
    ".geo": "geo",
    ".geo_unrolled": "geo",
    ".meshb": "medit",
    ".inp": "abaqus",
    ".stl": "stl",
    ".obj": "polygons",
} | dict.fromkeys(HDF_SUFFIXES, "vtk")
_FORMATS = (
    "gmsh (.msh 2.2, 4.1 or 4.2, .geo), XDMF, VTK (.vtu, .vtk), Medit (.mesh), Abaqus (.inp), STL, "
    "OBJ, PLY or OFF"
)


def choose_reader(path: Path) -> str:
    """The name of the module in `readers` that reads this file.

    Raises:
        Fault: The file is missing, empty, a Git LFS pointer, or in no known format.
    """
    try:
        if not path.exists():
            raise Fault("there is no such file. Check the path.")
        if not path.is_file():
            raise Fault("this is a folder or a device. Give the mesh file itself.")
        if is_lfs_pointer(path):
            raise Fault("this is a Git LFS pointer, not the mesh. Run `git lfs pull`.")
        with path.open("rb") as file:
            head = decode(file.read(4096))
    except OSError as error:
        raise Fault(f"it cannot be opened ({error.strerror}). Check path and rights.") from error
    if not head.strip() and path.stat().st_size <= 4096:
        raise Fault(f"the file is empty. {COPY_AGAIN}")
    if reader := _SUFFIXES.get(path.suffix.lower()):
        return reader
    for reader, signature in _SIGNATURES.items():
        if re.search(signature, head):
            return reader
    if head[1:4] == "HDF":
        raise Fault("this is an HDF5 file. Give the .xdmf file that describes it, or a .vtu file.")
    raise Fault(f"the format is unknown. Use {_FORMATS}.")
