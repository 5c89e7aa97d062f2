"""Finding the group numbers among a file's cell data."""

from collections.abc import Mapping

import numpy as np

from .raw import Indices

# What meshio and gmsh call them when they convert a mesh, and a name that is common by custom.
_USUAL = ("gmsh:physical", "medit:ref", "CellEntityIds", "name_to_read")


def choose_labels(arrays: Mapping[str, np.ndarray]) -> Indices | None:
    """The array with a usual name, or else the only one that holds an integer for each cell."""
    candidates = {
        name: values.ravel().astype(np.int64)
        for name, values in arrays.items()
        if values.size == len(values)
        and (name in _USUAL or (values.dtype.kind in "iu" and not name.startswith("vtk")))
    }
    for name in _USUAL:
        if name in candidates:
            return candidates[name]
    return next(iter(candidates.values())) if len(candidates) == 1 else None
