"""Finding the numbers of groups and regions among a file's cell data."""

from collections.abc import Collection, Mapping

import numpy as np

from .raw import Indices

# What meshio and gmsh call them when they convert a mesh, and a name that is common by custom.
_USUAL = ("gmsh:physical", "medit:ref", "CellEntityIds", "name_to_read")


def label_arrays(arrays: Mapping[str, np.ndarray]) -> dict[str, Indices]:
    """Those that have a usual name, or hold an integer for each cell."""
    return {
        name: values.ravel().astype(np.int64)
        for name, values in arrays.items()
        if values.size == len(values)
        and (name in _USUAL or (values.dtype.kind in "iu" and not name.startswith("vtk")))
    }


def main_array(names: Collection[str]) -> str | None:
    """The usual name, or else the only one."""
    only = next(iter(names)) if len(names) == 1 else None
    return next((name for name in _USUAL if name in names), only)


def choose_labels(arrays: Mapping[str, np.ndarray]) -> Indices | None:
    """The main one of the arrays of labels."""
    name = main_array(candidates := label_arrays(arrays))
    return None if name is None else candidates[name]
