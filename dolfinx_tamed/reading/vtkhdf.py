"""A VTKHDF UnstructuredGrid of one part, whose mesh does not change."""

from pathlib import Path

import h5py

from dolfinx_tamed.reading.source import DIMENSIONS, Rows, Source, rows_of


def read(path: Path) -> Source:
    root = h5py.File(path, "r", locking=False)["VTKHDF"]
    points, cells = (int(root[f"NumberOf{name}"][0]) for name in ("Points", "Cells"))
    width, connectivity, steps = int(root["Offsets"][1]), root["Connectivity"], root["Steps"]
    if root["NumberOfConnectivityIds"][0] != cells * width:
        raise ValueError("its cells are not all of one kind")
    # There may be room for more frames than were written, and the last may be incomplete.
    times = steps["Values"][: steps.attrs["NSteps"].item()].tolist()
    # All at once, since a run may move their headers. They lie in the order of a system's fields.
    arrays = dict(sorted(root["PointData"].items(), key=lambda item: item[1].id.get_offset() or 0))
    starts = {
        name: [
            int(k) for k in steps["PointDataOffsets"][name][: len(times)] if k + points <= len(u)
        ]
        for name, u in arrays.items()
    }
    return Source(
        DIMENSIONS[int(root["Types"][0])],
        rows_of(root["Points"], 0, points),
        Rows(cells, lambda a, b: connectivity[a * width : b * width].reshape(-1, width)),
        {name: times[: len(found)] for name, found in starts.items()},
        lambda name, k: rows_of(arrays[name], starts[name][k], points),
    )
