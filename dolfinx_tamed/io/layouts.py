"""Where VTKHDF and XDMF expect a mesh and its frames, as trees of HDF5 datasets."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import escape

import numpy as np

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.io import hdf5
from dolfinx_tamed.io.folder import replacing
from dolfinx_tamed.io.hdf5 import Dataset, Group
from dolfinx_tamed.io.point_values import PointValues
from dolfinx_tamed.io.shared_file import Piece

HEAD = 4096  # one page, which a kill cannot leave half written
_LINK, _HEADER = 48, len(Dataset(0, (1, 1)).header())
_PER_ARRAY = 640  # two headers, and two links with a name of 160 bytes
_XDMF_CELLS = [
    ("PolyLine", "Edge_3"),
    ("Triangle", "Triangle_6"),
    ("Tetrahedron", "Tetrahedron_10"),
]


class Frame(NamedTuple):
    t: float
    address: int
    checksum: int


class Layout:
    """The mesh follows the head, and the frames follow the mesh. Collective to make.

    A frame is its arrays one after another. The headers of a system's arrays may not fit in the
    head, so they have two rooms between it and the mesh, and the head points to each in turn.

    Attributes:
        file: The one that holds the numbers. A viewer opens `path`.
        names: Those of the arrays.
        is_system: Whether they are other than u alone.
        mesh: Its datasets by name.
        end: Where those end.
        rows: How many frames the first table has room for.
        widths: The bytes of each column that this format adds to the table of frames.
    """

    rows: int
    widths: tuple[int, ...]

    def __init__(self, path: Path, values: PointValues) -> None:
        self.path, self.file, self._values = path, path, values
        count, self._width = values.cell_shape
        self._first = values.comm.exscan(count) or 0
        self._own = range(self._first, self._first + count)
        self.points, self.cells = values.blocks.total, values.comm.allreduce(count)
        self._index = "<i4" if self.cells * self._width < 2**31 else "<i8"
        self.mesh: dict[str, Dataset] = {}
        self.names, self.is_system = values.names, values.names != ("u",)
        self._room = self.is_system * (HEAD + _PER_ARRAY * len(self.names))
        self.end = HEAD + 2 * self._room
        for name, (shape, dtype) in self._shapes().items():
            self.mesh[name] = Dataset(self.end, shape, dtype)
            self.end += -(-self.mesh[name].size // 8) * 8

    def pieces(self) -> list[Piece]:
        """This rank's part of the mesh, with its points first. Collective."""
        pieces = []
        for name, (skipped, data) in self._arrays().items():
            data = np.ascontiguousarray(data, self.mesh[name].dtype)
            pieces.append((self.mesh[name].address + skipped * data.itemsize, data))
        return pieces

    def columns(self, frames: Sequence[Frame], addresses: Sequence[int]) -> list[AnyArray | bytes]:
        """This format's part of the table's rows for some frames, which go to these addresses."""
        return []

    def head(
        self, frames: Sequence[Frame], addresses: Sequence[int], end: int, own: bytes, room: int
    ) -> list[tuple[int, bytes]]:
        """The writes, in order, that start a file of `end` bytes with our `own` record in it.

        The addresses are those of the times, and of this format's columns.
        """
        apart = HEAD + room * self._room if self.is_system else None
        writes = hdf5.head(self._tree(frames, addresses), end, own, apart)
        assert all(len(data) <= (self._room if at else HEAD) for at, data in writes)
        return writes

    def arrays_at(self, address: int, rows: int | None = None) -> dict[str, Dataset]:
        """Those of the frame at an address, or longer ones that start with it."""
        return {
            name: Dataset(address + 8 * k * self.points, (rows or self.points, 1))
            for k, name in enumerate(self.names)
        }

    def _tree(self, frames: Sequence[Frame], addresses: Sequence[int]) -> Group:
        raise NotImplementedError

    def announce(self, frames: Sequence[Frame]) -> None:
        """Name the frames in any other file that viewers read."""

    def _shapes(self) -> dict[str, tuple[tuple[int, ...], str]]:
        raise NotImplementedError

    def _arrays(self) -> dict[str, tuple[int, AnyArray]]:
        """For each dataset, the place of this rank's first number, and its numbers."""
        raise NotImplementedError

    def _points(self, columns: int) -> tuple[int, AnyArray]:
        blocks = self._values.blocks
        return blocks.own.start * columns, blocks.collect(self._values.x().T[:columns]).T

    def _cells(self) -> tuple[int, AnyArray]:
        return self._first * self._width, self._values.cells(self._index)


class VtkHdf(Layout):
    """An UnstructuredGrid of one part, whose Steps point into a long dataset for each array.

    A system's datasets overlap, each a little later than the last, so they have the same offsets.
    """

    rows, widths = 512, (8, 8, 8)

    def columns(self, frames: Sequence[Frame], addresses: Sequence[int]) -> list[AnyArray | bytes]:
        offsets = np.array([(frame.address - self.start) // 8 for frame in frames], "<i8")
        return [offsets, np.zeros_like(offsets), np.ones_like(offsets)]

    def _tree(self, frames: Sequence[Frame], addresses: Sequence[int]) -> Group:
        times, count = addresses[0], (len(frames),)
        offsets, zeros, ones = (Dataset(address, count, "<i8") for address in addresses[1:])
        steps: dict[str, Group | Dataset] = {
            "Values": Dataset(times, count),
            "NumberOfParts": ones,
            "PointDataOffsets": Group(dict.fromkeys(self.names, offsets)),
        }
        steps |= {f"{name}Offsets": zeros for name in ("Part", "Point", "Cell", "ConnectivityId")}
        rows = (frames[-1].address - self.start) // 8 + self.points
        members = {
            "PointData": Group(self.arrays_at(self.start, rows)),
            "Steps": Group(steps, {"NSteps": np.array(count, "<i4")}),
        }
        kind = {"Type": np.array(b"UnstructuredGrid"), "Version": np.array([2, 2], "<i4")}
        return Group({"VTKHDF": Group({**self.mesh, **members}, kind)})

    @property
    def start(self) -> int:
        """Of the first frame, which follows the first table."""
        return self.end + table_size(self, self.rows)

    def _shapes(self) -> dict[str, tuple[tuple[int, ...], str]]:
        return {
            "Points": ((self.points, 3), "<f8"),
            "Connectivity": ((self.cells * self._width,), self._index),
            "Offsets": ((self.cells + 1,), self._index),
            "Types": ((self.cells,), "<u1"),
        } | {f"NumberOf{name}": ((1,), "<i8") for name in ("Points", "Cells", "ConnectivityIds")}

    def _arrays(self) -> dict[str, tuple[int, AnyArray]]:
        kind, root = self._values.vtk_type, int(self._values.comm.rank == 0)
        first = self._first + 1 - root
        offsets = np.arange(first, self._own.stop + 1, dtype=self._index) * self._width
        return {
            "Points": self._points(3),
            "Connectivity": self._cells(),
            "Offsets": (first, offsets),
            "Types": (self._first, np.full(len(self._own), kind, "<u1")),
            "NumberOfPoints": (0, np.full(root, self.points)),
            "NumberOfCells": (0, np.full(root, self.cells)),
            "NumberOfConnectivityIds": (0, np.full(root, self.cells * self._width)),
        }


class Xdmf(Layout):
    """As DOLFINx writes it, with a dataset for each frame. The table holds their headers."""

    rows = 64

    def __init__(self, path: Path, values: PointValues) -> None:
        self._axes = max(values.gdim, 2)
        super().__init__(path, values)
        self.file = path.with_suffix(".h5")
        self.widths = (_LINK, _HEADER) * len(self.names)

    def columns(self, frames: Sequence[Frame], addresses: Sequence[int]) -> list[AnyArray | bytes]:
        columns: list[AnyArray | bytes] = []
        arrays = [self.arrays_at(frame.address) for frame in frames]
        for name, first in zip(self.names, addresses[1::2], strict=True):
            links = (
                hdf5.link(_name(frame), first + k * _HEADER, _LINK)
                for k, frame in enumerate(frames)
            )
            columns += b"".join(links), b"".join(each[name].header() for each in arrays)
        return columns

    def _tree(self, frames: Sequence[Frame], addresses: Sequence[int]) -> Group:
        functions = {
            name: Group({}, links=Dataset(address, (len(frames), _LINK), "<u1"))
            for name, address in zip(self.names, addresses[1::2], strict=True)
        }
        return Group({"Mesh": Group({"mesh": Group(self.mesh)}), "Function": Group(functions)})

    def announce(self, frames: Sequence[Frame]) -> None:
        def item(name: str, rows: int, columns: int, dtype: str = "<f8") -> str:
            kind = "Float" if dtype == "<f8" else "Int"
            return (
                f'<DataItem Dimensions="{rows} {columns}" NumberType="{kind}" '
                f'Precision="{dtype[2]}" Format="HDF">{escape(self.file.name)}:/{name}</DataItem>'
            )

        def attributes(frame: Frame) -> str:
            return "".join(
                f"""
        <Attribute Name="{name}" AttributeType="Scalar" Center="Node">
          {item(f"Function/{name}/{_name(frame)}", self.points, 1)}
        </Attribute>"""
                for name in self.names
            )

        dim, width = self._values.topology.dim, self._width
        mesh = f"""
      <Topology TopologyType="{_XDMF_CELLS[dim - 1][width > dim + 1]}" \
NumberOfElements="{self.cells}" NodesPerElement="{width}">
        {item("Mesh/mesh/topology", self.cells, width, self._index)}
      </Topology>
      <Geometry GeometryType="{"XYZ"[: self._axes]}">
        {item("Mesh/mesh/geometry", self.points, self._axes)}
      </Geometry>"""
        indented = mesh.replace("\n", "\n  ")
        grids = "".join(
            f"""
      <Grid Name="u" GridType="Uniform">{indented}
        <Time Value="{frame.t!r}" />{attributes(frame)}
      </Grid>"""
            for frame in frames
        )
        # DOLFINx reads the mesh from the grid of that name. ParaView's "XDMF Reader" would add a
        # uniform one to each frame, but shows nothing of a tree that has no grids in it.
        text = f"""<?xml version="1.0"?>
<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>
<Xdmf Version="3.0">
  <Domain>
    <Grid Name="mesh" GridType="Tree">{mesh}
    </Grid>
    <Grid Name="u" GridType="Collection" CollectionType="Temporal">{grids}
    </Grid>
  </Domain>
</Xdmf>
"""
        with replacing(self.path) as stream:
            stream.write(text.encode())

    def _shapes(self) -> dict[str, tuple[tuple[int, ...], str]]:
        return {
            "geometry": ((self.points, self._axes), "<f8"),
            "topology": ((self.cells, self._width), self._index),
        }

    def _arrays(self) -> dict[str, tuple[int, AnyArray]]:
        return {"geometry": self._points(self._axes), "topology": self._cells()}


def table_size(layout: Layout, rows: int) -> int:
    """Two copies, each with the three columns of a `Frame` and the format's own."""
    return 2 * rows * (24 + sum(layout.widths))


def _name(frame: Frame) -> str:
    return repr(frame.t).removesuffix(".0").replace(".", "_")
