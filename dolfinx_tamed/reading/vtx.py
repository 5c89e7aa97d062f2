"""A VTX folder, with a block for each rank that wrote it and the mesh in its first step."""

import faulthandler
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import adios2
import numpy as np

from dolfinx_tamed.reading.source import DIMENSIONS, Array, Rows, Source

_NOT_FIELDS = {"TIME", "vtkOriginalPointIds", "vtkGhostType"}
_PATIENCE_SECONDS = 30


def read(path: Path) -> Source:
    with _watched():
        file = adios2.FileReader(str(path))
        steps = {k: int(v["AvailableStepsCount"]) for k, v in file.available_variables().items()}
        times = np.ravel(file.read("step", step_selection=[0, steps["step"]])).tolist()
        dim = DIMENSIONS[int(np.ravel(file.read("types"))[0])]
    schema = ElementTree.fromstring(file.read_attribute_string("vtk.xml"))
    names = [array.attrib["Name"] for array in schema.iterfind(".//PointData/DataArray")]
    starts = np.cumsum([0, *(shape[0] for shape in _shapes(file, "geometry", 0))])
    cells = _rows(file, "connectivity", 0, starts)
    return Source(
        dim,
        _rows(file, "geometry", 0),
        Rows(cells.count, lambda start, stop: cells.read(start, stop)[:, 1:]),
        {name: times[: steps[name]] for name in names if name not in _NOT_FIELDS},
        lambda name, step: _rows(file, name, step),
        _rows(file, "vtkOriginalPointIds", 0) if len(starts) > 2 else None,
    )


def _shapes(file: Any, name: str, step: int) -> list[list[int]]:
    blocks = file.engine.blocks_info(name, step)
    return [[int(n) for n in block["Count"].split(",")] for block in blocks]


def _rows(file: Any, name: str, step: int, shifts: Array | None = None) -> Rows:
    """The blocks end to end, each with its shift added."""
    shapes = _shapes(file, name, step)
    ends = np.cumsum([0, *(shape[0] for shape in shapes)]).tolist()

    def read(start: int, stop: int) -> Array:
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
