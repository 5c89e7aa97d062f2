"""A VTX folder with the variables that DOLFINx writes from one rank."""

import functools
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.io import bp4, hdf5
from dolfinx_tamed.io.folder import replacing
from dolfinx_tamed.io.layouts import Frame, Layout
from dolfinx_tamed.io.point_values import PointValues

_SCHEMA = """<?xml version="1.0"?>
<VTKFile type="UnstructuredGrid" version="0.1">
  <UnstructuredGrid>
    <Piece NumberOfPoints="NumberOfNodes" NumberOfCells="NumberOfCells">
      <Points>
        <DataArray Name="geometry" />
      </Points>
      <Cells>
        <DataArray Name="connectivity" />
        <DataArray Name="types" />
      </Cells>
      <PointData>
        <DataArray Name="TIME">step</DataArray>
        <DataArray Name="vtkOriginalPointIds" />
        <DataArray Name="vtkGhostType" />
{arrays}      </PointData>
    </Piece>
  </UnstructuredGrid>
</VTKFile>
"""
_TAKEN = {"step", "TIME", "geometry", "connectivity", "types", "vtkOriginalPointIds"}
_TAKEN |= {"vtkGhostType", "NumberOfNodes", "NumberOfCells", "NumberOfEntities"}


def require_free(names: Iterable[str]) -> None:
    """Fields and the parts of the mesh are all variables of one file."""
    for name in sorted(_TAKEN.intersection(names)):
        raise InputError(
            f"fields.{name}: a VTX file (.bp) has its own variable of that name. Rename the "
            "field, or write vtkhdf or xdmf."
        )


class Vtx(Layout):
    """The numbers lie in data.0, and viewers find them through md.idx and md.0.

    Every step lists the mesh, since ParaView may start at any. They all point to its one copy.
    """

    rows, widths = 64, ()

    def __init__(self, path: Path, values: PointValues) -> None:
        require_free(values.names)
        super().__init__(path, values)
        self.file = path / "data.0"
        self._steps = functools.cache(self._step)

    def head(
        self, frames: Sequence[Frame], addresses: Sequence[int], end: int, own: bytes, room: int
    ) -> list[tuple[int, bytes]]:
        return [(0, bp4.header("Data").ljust(hdf5.SUPERBLOCK, b"\0") + own)]

    def announce(self, frames: Sequence[Frame]) -> None:
        """A step's place in md.0 follows from its number, so the old index fits the new file."""
        index = self.path / "md.idx"
        listed = index.stat().st_size // 64 - 1 if index.exists() else 0
        padded = [*frames, *[frames[-1]] * (listed - len(frames))]
        steps = [self._steps(k + 1, frame) for k, frame in enumerate(padded)]
        if listed > 0 and index.read_bytes() != bp4.index_table(steps[:listed]):
            # Format 2 lists the mesh once, so only its first step is where ours is.
            with replacing(index) as stream:
                stream.write(bp4.index_table(steps[:1]))
        with replacing(self.path / "md.0") as stream:
            stream.write(bp4.metadata(steps))
        with replacing(index) as stream:
            stream.write(bp4.index_table(steps[: len(frames)]))

    def _step(self, number: int, frame: Frame) -> bp4.Step:
        variables: dict[str, bp4.Variable] = {
            "step": np.float64(frame.t),
            **self.arrays_at(frame.address),
        }
        variables |= {name: self.mesh[name] for name in ("vtkOriginalPointIds", "vtkGhostType")}
        variables |= self.mesh
        variables["types"] = np.uint32(self._values.vtk_type)
        variables["NumberOfNodes"] = np.array([self.points], "<u4")
        variables["NumberOfEntities"] = np.array([min(self.cells, 2**32 - 1)], "<u4")
        if number > 1:
            return bp4.step(number, variables, {})
        arrays = "".join(f'        <DataArray Name="{name}" />\n' for name in self.names)
        return bp4.step(number, variables, {"vtk.xml": _SCHEMA.format(arrays=arrays)})

    def _shapes(self) -> dict[str, tuple[tuple[int, ...], str]]:
        return {
            "geometry": ((self.points, 3), "<f8"),
            "connectivity": ((self.cells, self._width + 1), "<i8"),
            "vtkOriginalPointIds": ((self.points, 1), "<i8"),
            "vtkGhostType": ((self.points, 1), "<u1"),
        }

    def _arrays(self) -> dict[str, tuple[int, AnyArray]]:
        own, width = self._values.blocks.own, self._width
        cells = np.full((len(self._own), width + 1), width, "<i8")
        cells[:, 1:] = self._cells()[1].reshape(-1, width)
        return {
            "geometry": self._points(3),
            "connectivity": (self._first * (width + 1), cells),
            "vtkOriginalPointIds": (own.start, np.arange(own.start, own.stop)),
            "vtkGhostType": (own.start, np.zeros(len(own), "<u1")),
        }
