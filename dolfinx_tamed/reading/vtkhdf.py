"""A VTKHDF UnstructuredGrid of one part, whose mesh does not change."""

from pathlib import Path
from typing import Any

import h5py

from dolfinx_tamed.reading.source import DIMENSIONS, OtherLayout, Rows, Source, rows_of


def read(path: Path) -> Source:
    root = h5py.File(path, "r", locking=False)["VTKHDF"]
    if not _is_plain_series(root):
        raise OtherLayout("it is no series on one mesh of simplices")
    points, cells = (int(root[f"NumberOf{name}"][0]) for name in ("Points", "Cells"))
    width, connectivity, steps = int(root["Offsets"][1]), root["Connectivity"], root["Steps"]
    # There may be room for more frames than were written, and the last may be incomplete.
    times = steps["Values"][: steps.attrs["NSteps"].item()].tolist()
    # All at once, since a run may move their headers. They lie in the order of a system's fields.
    arrays = dict(sorted(root["PointData"].items(), key=lambda item: item[1].id.get_offset() or 0))
    starts = {
        name: [
            int(k) for k in steps["PointDataOffsets"][name][: len(times)] if k + points <= len(u)
        ]
        for name, u in arrays.items()
        if u.size == len(u) and not name.startswith("vtk")
    }
    return Source(
        DIMENSIONS[int(root["Types"][0])],
        rows_of(root["Points"], 0, points),
        Rows(cells, lambda a, b: connectivity[a * width : b * width].reshape(-1, width)),
        {name: times[: len(found)] for name, found in starts.items()},
        lambda name, k: rows_of(arrays[name], starts[name][k], points),
    )


def _is_plain_series(root: Any) -> bool:
    if not {"Steps", "Types", "PointData"} <= root.keys() or "vtkGhostType" in root.get(
        "CellData", ()
    ):
        return False
    steps, cells = root["Steps"], int(root["NumberOfCells"][0])
    count = steps.attrs["NSteps"].item()
    usual = {"NumberOfParts": 1, "PointOffsets": 0, "CellOffsets": 0}
    if any(name not in steps or (steps[name][:count] != k).any() for name, k in usual.items()):
        return False
    kind = int(root["Types"][0])
    return (
        kind in DIMENSIONS
        and root["NumberOfConnectivityIds"][0] == cells * int(root["Offsets"][1])
        and all((part == kind).all() for _, part in rows_of(root["Types"], 0, cells).chunks(2**20))
    )
