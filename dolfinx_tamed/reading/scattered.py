"""Values at points that form no grid, as a field on their Delaunay triangulation."""

import itertools

import numpy as np

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.reading.pieces import Field
from dolfinx_tamed.reading.source import Source, rows_of

# A cell this many times longer than the spacing at all its corners bridges a hole or a notch.
_BRIDGE = 3


def triangulated(name: str, points: AnyArray, values: AnyArray) -> Field:
    from scipy.spatial import Delaunay, KDTree, QhullError  # slow to import

    dim = points.shape[1]
    try:
        # Qhull loses digits far from the origin.
        cells = Delaunay((points - points.mean(axis=0)) / np.ptp(points, axis=0).max()).simplices
    except QhullError, ValueError:
        raise InputError(
            f"its {len(points)} points do not fill a {dim}D region. Give points all over the mesh."
        ) from None
    spacing = KDTree(points).query(points, [min(3**dim, len(points))])[0][:, 0]
    edges = itertools.combinations(cells.T, 2)
    longest = np.max([np.linalg.norm(points[a] - points[b], axis=1) for a, b in edges], axis=0)
    cells = cells[longest <= _BRIDGE * spacing[cells].max(axis=1)]
    frame = rows_of(values)
    source = Source(dim, rows_of(points), rows_of(cells), {name: (0.0,)}, lambda *_: frame)
    return Field(name, source, frame)
