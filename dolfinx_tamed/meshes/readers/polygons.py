"""OBJ, PLY and OFF files, read by VTK: meshio fails on many ordinary ones."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkIdList
from vtkmodules.vtkCommonDataModel import vtkPolygon
from vtkmodules.vtkIOGeometry import vtkOBJReader, vtkOFFReader
from vtkmodules.vtkIOPLY import vtkPLYReader

from .pieces import merged
from .raw import COPY_AGAIN, Fault, Indices, Points, RawMesh, truncated
from .text import decode
from .vtk_files import checked

_ROUNDING = 1e-12  # of the extent. The copies of a vertex have the same digits.
_PLY_BYTES = {"char": 1, "short": 2, "int": 4, "float": 4, "double": 8}
_PLY_BYTES |= {"int8": 1, "int16": 2, "int32": 4, "float32": 4, "float64": 8}


def read(path: str) -> RawMesh:
    """Read the faces. These formats repeat a vertex along each seam of a texture or a normal."""
    data = Path(path).read_bytes()
    if Path(path).suffix.lower() == ".obj":
        points, faces = _faces(vtkOBJReader(), _obj(decode(data)))
    elif data.removeprefix(b"\xef\xbb\xbf").startswith(b"ply"):
        points, faces = _ply(data.removeprefix(b"\xef\xbb\xbf"))
    else:
        points, faces = _faces(vtkOFFReader(), _off(decode(data)))
    nodes, offsets = faces
    if not len(nodes):
        raise Fault("it has no faces, as a cloud of points has none. Mesh the surface first.")
    if nodes.min() < 0 or nodes.max() >= len(points):
        raise Fault(f"a face refers to a vertex that the file does not have. {COPY_AGAIN}")
    points, numbers = merged(points, _ROUNDING)
    raw, widths = RawMesh(points), np.diff(offsets)
    for width in np.unique(widths):
        rows = numbers[nodes[offsets[:-1][widths == width, None] + np.arange(width)]]
        # A grid of latitudes has faces with two corners at the pole.
        is_new = rows != np.roll(rows, 1, axis=1)
        for count in np.unique(counts := is_new.sum(axis=1)):
            if count >= 3:
                whole = rows[counts == count][is_new[counts == count]].reshape(-1, count)
                whole = whole if count <= 4 else np.vstack([_cut(row, points) for row in whole])
                raw.add("quadrilateral" if count == 4 else "triangle", whole)
    if widths.max() > 4:
        raw.notes.append("its faces of over four sides are split into triangles.")
    return raw


def _faces(reader: Any, data: bytes) -> tuple[Points, tuple[Indices, Indices]]:
    """The points, and the faces' vertices with the place where each face starts."""
    Path("faces").write_bytes(data)
    reader.SetFileName("faces")
    with checked("ERROR"):
        reader.Update()
    output, faces = reader.GetOutput(), reader.GetOutput().GetPolys()
    if not output.GetNumberOfPoints():
        raise Fault(f"it has no vertices. {COPY_AGAIN}")
    nodes, offsets = map(vtk_to_numpy, (faces.GetConnectivityArray(), faces.GetOffsetsArray()))
    return vtk_to_numpy(output.GetPoints().GetData()).copy(), (nodes.copy(), offsets.copy())


def _obj(text: str) -> bytes:
    """Only the vertices and the faces, which is all that VTK then has to agree with."""
    text = re.sub(r"#.*", "", text).replace("\\\n", " ")
    if re.search(r"(?m)^\s*surf\s", text):
        raise Fault("it has free-form surfaces. Export them as a mesh of polygons.")
    lines = (" ".join(line.split()) for line in re.findall(r"(?m)^[ \t]*[vf][ \t].*", text))
    return re.sub(r"/\S*", "", "\n".join(lines) + "\n").encode()


def _off(text: str) -> bytes:
    """With the plain first line that VTK wants. It passes over the colours and the normals."""
    body = re.sub(r"\A\s*\w*OFF", "", re.sub(r"#.*", "", text))
    lines = [" ".join(words) for line in body.split("\n") if (words := line.split())]
    if lines and lines[0].upper() == "BINARY":
        raise Fault("binary OFF is not read. Save it as text, or as PLY.")
    if lines and len(lines) - 1 > sum(map(int, lines[0].split()[:3])):
        raise Fault(f"it has more lines than its header counts. {COPY_AGAIN}")
    return "\n".join(["OFF", *lines, ""]).encode()


def _ply(data: bytes) -> tuple[Points, tuple[Indices, Indices]]:
    header, end, body = data.partition(b"end_header")
    counts = {k: int(n) for k, n in re.findall(rb"(?m)^element\s+(\w+)\s+(\d+)", header)}
    is_text = re.search(rb"format\s+ascii", header)
    if is_text:  # VTK takes an empty line for an element
        lines = [line.strip() for line in body.splitlines() if line.strip()]
        if len(lines) < sum(counts.values()):
            raise truncated("it has fewer lines than its header counts")
        if len(lines) > sum(counts.values()):
            raise Fault(f"it has more lines than its header counts. {COPY_AGAIN}")
        header, body = b"\n".join([*header.splitlines(), b""]), b"\n".join([b"", *lines, b""])
    elif len(body) <= _least_bytes(header):  # VTK would crash
        raise truncated("it has fewer bytes than its header counts")
    reader = vtkPLYReader()
    reader.SetDuplicatePointsForFaceTexture(False)
    points, (nodes, offsets) = _faces(reader, header + end + body)
    if len(offsets) - 1 != counts.get(b"face", 0) or (np.diff(offsets) < 3).any():
        raise truncated("it has fewer whole faces than its header counts")
    # VTK rounds to single precision. meshio does not, and can be trusted with the vertices.
    with suppress(Exception):
        import meshio

        header = re.split(rb"(?m)^element\s+(?!vertex)", header)[0]
        header = re.sub(rb"float(32)?\b", b"double", header) if is_text else header
        Path("vertices.ply").write_bytes(header + end + body)
        exact = meshio.ply.read("vertices.ply").points
        points = exact if np.allclose(exact, points, rtol=2e-7, atol=0) else points
    return points, (nodes, offsets)


def _least_bytes(header: bytes) -> int:
    """The size of a binary PLY's body, if its faces are triangles and its other lists empty."""
    total = count = 0
    for key, *words in (
        line.split() for line in header.decode("latin-1").splitlines() if line.strip()
    ):
        if key == "element":
            count = int(words[1])
        elif key == "property":
            sizes = [_PLY_BYTES.get(word.removeprefix("u"), 0) for word in words[:-1]]
            total += count * (
                sum(sizes[:2]) + 3 * sum(sizes[2:]) * words[-1].startswith("vertex_ind")
            )
    return total


def _cut(face: Indices, points: Points) -> Indices:
    """A polygon's triangles, whether it is convex or not."""
    polygon, corners = vtkPolygon(), vtkIdList()
    polygon.GetPoints().SetDataTypeToDouble()
    for k, point in enumerate(points[face] - points[face[0]]):
        polygon.GetPointIds().InsertNextId(k)
        polygon.GetPoints().InsertNextPoint(point)
    polygon.TriangulateLocalIds(0, corners)
    if corners.GetNumberOfIds() != 3 * (len(face) - 2):
        raise Fault(f"a face of {len(face)} sides cannot be split. Export the mesh as triangles.")
    return face[[corners.GetId(k) for k in range(corners.GetNumberOfIds())]].reshape(-1, 3)
