"""An XDMF series on one mesh, with its numbers in HDF5."""

import functools
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py

from dolfinx_tamed.reading.source import OtherLayout, Rows, Source, rows_of

_DIMENSIONS = {"polyline": 1, "edge": 1, "triangle": 2, "tetrahedron": 3}


def read(path: Path) -> Source:
    root: Any = ElementTree.parse(path).getroot()
    opened = functools.cache(lambda name: h5py.File(path.parent / name, "r", locking=False))

    def rows(item: Any) -> Rows:
        if item.get("ItemType", "").lower() != "hyperslab":
            file, _, name = item.text.strip().rpartition(":")
            return rows_of(opened(file)[name], 0, int(item.get("Dimensions").split()[0]))
        numbers = [int(word) for word in item[0].text.split()]
        (first, *_), stride, (count, *others) = (
            numbers[k * len(numbers) // 3 : (k + 1) * len(numbers) // 3] for k in range(3)
        )
        whole = rows(item[1])
        if set(stride) != {1} or set(others) - {1}:
            raise ValueError("a hyperslab is not a run of rows")
        return Rows(count, lambda start, stop: whole.read(first + start, first + stop))

    frames: dict[str, list[tuple[float, Any]]] = {}
    mesh = root.find(".//Grid[Topology]")
    for grid in root.iterfind(".//Grid[Time]"):
        # A mesh may move or be refined, and then the last frame has its own.
        is_own = grid.find("Topology") is not None and grid.find("Geometry") is not None
        mesh = grid if is_own else mesh
        for array in grid.iterfind("Attribute[@Center='Node']"):
            if array.get("AttributeType", "Scalar") == "Scalar":
                t = float(grid.find("Time").get("Value"))
                found = frames.setdefault(array.get("Name"), [])
                if is_own and found and found[-1][0] == t:
                    raise OtherLayout("it is in pieces")
                found.append((t, array.find("DataItem")))
    topology = mesh.find("Topology")
    return Source(
        _DIMENSIONS[topology.get("TopologyType").lower().partition("_")[0]],
        rows(mesh.find("Geometry/DataItem")),
        rows(topology.find("DataItem")),
        {name: [t for t, _ in found] for name, found in frames.items()},
        lambda name, k: rows(frames[name][k][1]),
    )
