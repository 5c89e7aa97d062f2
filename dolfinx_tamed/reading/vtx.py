"""A VTX folder, with a block for each rank that wrote it."""

import faulthandler
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import adios2
import numpy as np

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.reading.source import DIMENSIONS, OtherLayout, Rows, Source

_NOT_FIELDS = {"TIME", "vtkOriginalPointIds", "vtkGhostType"}
_PATIENCE_SECONDS = 30


def read(path: Path) -> Source:
    """A series on one mesh of simplices."""
    file, steps, number, names = _opened(path)
    if number not in DIMENSIONS:
        raise OtherLayout("its cells are no simplices")
    with _watched():
        times = np.ravel(file.read("step", step_selection=[0, steps["step"]])).tolist()
    points, cells = _mesh(file, steps)
    is_split = len(_shapes(file, "geometry", 0)) > 1
    return Source(
        DIMENSIONS[number],
        points,
        cells,
        {name: times[: steps[name]] for name in names["PointData"]},
        lambda name, step: _rows(file, name, step),
        _rows(file, "vtkOriginalPointIds", 0) if is_split else None,
    )


def last_step(
    path: Path,
) -> tuple[AnyArray, int, AnyArray, dict[str, AnyArray], dict[str, AnyArray]]:
    """The points, VTK's number for the cells, their nodes, and the arrays of points and cells."""
    file, steps, number, names = _opened(path)
    points, cells = _mesh(file, steps)
    at_points, in_cells = (
        {name: _rows(file, name, steps[name] - 1).whole() for name in names[place]}
        for place in ("PointData", "CellData")
    )
    return points.whole(), number, cells.whole(), at_points, in_cells


def _opened(path: Path) -> tuple[Any, dict[str, int], int, dict[str, list[str]]]:
    """The file, each variable's count of steps, the type of the cells, and the scalar fields."""
    with _watched():
        file = adios2.FileReader(str(path))
        steps = {k: int(v["AvailableStepsCount"]) for k, v in file.available_variables().items()}
        number = int(np.ravel(file.read("types"))[0])
    schema = ElementTree.fromstring(file.read_attribute_string("vtk.xml"))
    names = {
        place: [
            name
            for array in schema.iterfind(f".//{place}/DataArray")
            if (name := array.attrib["Name"]) not in _NOT_FIELDS
            and _shapes(file, name, 0)[0][1:] in ([], [1])
        ]
        for place in ("PointData", "CellData")
    }
    return file, steps, number, names


def _mesh(file: Any, steps: dict[str, int]) -> tuple[Rows, Rows]:
    """The last that was written, since a mesh may move."""
    step = min(steps["geometry"], steps["connectivity"]) - 1
    starts = np.cumsum([0, *(shape[0] for shape in _shapes(file, "geometry", step))])
    cells = _rows(file, "connectivity", step, starts)
    return _rows(file, "geometry", step), Rows(cells.count, lambda a, b: cells.read(a, b)[:, 1:])


def _shapes(file: Any, name: str, step: int) -> list[list[int]]:
    blocks = file.engine.blocks_info(name, step)
    return [[int(n) for n in block["Count"].split(",")] for block in blocks]


def _rows(file: Any, name: str, step: int, shifts: AnyArray | None = None) -> Rows:
    """The blocks end to end, each with its shift added."""
    shapes = _shapes(file, name, step)
    ends = np.cumsum([0, *(shape[0] for shape in shapes)]).tolist()

    def read(start: int, stop: int) -> AnyArray:
        parts = []
        for block, (_, *others) in enumerate(shapes):
            low, high = max(start, ends[block]), min(stop, ends[block + 1])
            if low < high:
                corner = [low - ends[block], *[0] * len(others)]
                with _watched():
                    part = file.read(name, corner, [high - low, *others], block, [step, 1])
                parts.append(part if shifts is None else part + shifts[block])
        return np.concatenate(parts)

    return Rows(ends[-1], read)


@contextmanager
def _watched() -> Iterator[None]:
    """At the end of a file that is cut short, ADIOS2 waits for the rest. End this process then."""
    faulthandler.dump_traceback_later(_PATIENCE_SECONDS, exit=True)
    try:
        yield
    finally:
        faulthandler.cancel_dump_traceback_later()
