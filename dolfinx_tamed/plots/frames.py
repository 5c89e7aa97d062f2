"""The frames of one array of a field file, as grids that VTK can draw."""

import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyvista

from dolfinx_tamed.errors import suggest, warn
from dolfinx_tamed.io.fields import LEAST
from dolfinx_tamed.plots.field_file import OpenFile, Unreadable
from dolfinx_tamed.plots.streaming.sampled import Box
from dolfinx_tamed.plots.subdivision import Subdivision
from dolfinx_tamed.reading.source import is_curved

_MAX_FRAMES = 40
_CELLS = {1: ("LINE", "CURVE"), 2: ("TRIANGLE", "TRIANGLE"), 3: ("TETRA", "TETRAHEDRON")}


@dataclass(frozen=True)
class Frame:
    """Its grids hold the values as "u".

    Attributes:
        grid: Of straight cells, or else an image of samples that are NaN outside the mesh.
        cut: With samples in 3D, the finer image of the middle slice.
        note: What a caption says if it is coarser than the mesh.
    """

    t: float
    dim: int
    grid: Any
    cut: Any = None
    note: str = ""

    @property
    def is_curved(self) -> bool:
        return is_curved(self.dim, np.ptp(np.reshape(self.grid.bounds, (3, 2)), axis=1))


class Frames:
    """Those that an animation shows: the first, the last, and others evenly between.

    Attributes:
        times: Those of all the file's frames, any of which can be read by its number.
        ranges: By the frame's number, the least and greatest finite value, if there is any.
    """

    def __init__(self, file: OpenFile, name: str = "u") -> None:
        self._file, self._least, self._is_polynomial = file, LEAST.get(file.path.stem), False
        self._choose(name)
        self._mesh = mesh = file.ask("mesh")
        if not isinstance(mesh, Box):
            straight, curved = _CELLS[mesh.dim]
            kind = straight if mesh.cells.shape[1] == mesh.dim + 1 else f"LAGRANGE_{curved}"
            cells = np.insert(mesh.cells.astype(np.int64), 0, mesh.cells.shape[1], axis=1)
            kinds = np.full(len(cells), pyvista.CellType[kind], np.uint8)
            self._grid = pyvista.UnstructuredGrid(cells.ravel(), kinds, mesh.points)
            self._subdivide = Subdivision(self._grid)
            self._is_polynomial = kind != straight
        self._widen()

    def of(self, name: str) -> Self:
        """Those of another array, on the same mesh."""
        other = copy.copy(self)
        other._choose(name)
        other._widen()
        return other

    def __getitem__(self, number: int) -> Frame:
        t, values = self.times[number], self._file.ask("values", self._name, number)
        if isinstance(self._mesh, Box):
            image, *cut = (_image(self._mesh, u) for u in values)
            note = f"Sampled at {' x '.join(map(str, image.dimensions))} points"
            return Frame(t, len(self._mesh.axes), image, *(cut and [*cut, note]))
        grid = self._grid.copy(deep=False)
        grid["u"] = values[0]
        note = f"Sampled at {grid.n_points:,} of its points" * self._mesh.is_coarsened
        return Frame(t, self._mesh.dim, self._subdivide(grid, self._least), note=note)

    def revive(self) -> bool:
        """Open the file again if its reader has stopped, and say whether it had."""
        return self._file.revive()

    def held_value(self) -> float | None:
        """A value that as many points of the last frame have as a boundary would."""
        if isinstance(self._mesh, Box):
            usual, count, size = self._file.ask("usual", self._name, self.last)
        else:
            values, counts = np.unique(self[self.last].grid["u"], return_counts=True)
            usual, count, size = values[counts.argmax()], counts.max(), counts.sum()
        return float(usual) if count > 2 * size ** (2 / 3) else None

    def _choose(self, name: str) -> None:
        file = self._file
        if not file.arrays.get(name):
            others = [other for other, times in file.arrays.items() if times]
            remedy = suggest(name, others) if others else "Try again once the run has written one."
            raise Unreadable(f"{file.path} holds no frame of {name}. {remedy}")
        self._name, self.times = name, file.arrays[name]
        self.ranges = self._readable()
        self.last = max(self.ranges)

    def _widen(self) -> None:
        """A polynomial may pass its values at the points."""
        if self._is_polynomial:
            self.ranges = {k: finite_range(self[k].grid["u"]) for k in self.ranges}

    def _readable(self) -> dict[int, list[float]]:
        chosen = np.unique(np.linspace(0, len(self.times) - 1, _MAX_FRAMES).round().astype(int))
        ranges, faults = {}, {}
        for k in chosen.tolist():
            try:
                ranges[k] = self._file.ask("range", self._name, k)
            except Unreadable as error:
                faults[k] = error
                if self.revive():  # each later frame would cost the same wait
                    break
        if not ranges:
            raise faults[0]
        if faults:
            k = min(faults)
            lost = len(chosen) - len(ranges)
            warn(f"{lost} frame(s) are left out. At t = {self.times[k]:g}, {faults[k]}")
        return ranges


def finite_range(values: Any) -> list[float]:
    finite = values[np.isfinite(values)]
    return [float(finite.min()), float(finite.max())] if finite.size else []


def _image(box: Box, values: Any) -> Any:
    shape = np.ones(3, int)
    shape[box.axes] = values.shape
    spacing = np.where(shape > 1, (box.high - box.low) / np.maximum(shape - 1, 1), 1)
    origin = np.where(shape > 1, box.low, box.low / 2 + box.high / 2)
    image = pyvista.ImageData(dimensions=shape, spacing=spacing, origin=origin)
    image["u"] = values.ravel(order="F")
    return image
