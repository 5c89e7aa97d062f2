"""Splitting cells into simplices that meet face to face, without new vertices.

A quadrilateral face is cut from its lowest-numbered vertex, so that the cells on both sides cut
it alike. A solid is the cone from its own lowest vertex over the faces that do not touch it.
"""

import numpy as np

from dolfinx_tamed.meshes.geometry import place, signed_volumes
from dolfinx_tamed.meshes.readers.raw import Fault, Indices, Points
from dolfinx_tamed.meshes.rows import no_repeats

# The facets of each kind of cell. Those of one solid all turn the same way, seen from outside.
FACETS: dict[str, list[tuple[int, ...]]] = {
    "line": [(0,), (1,)],
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quadrilateral": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetrahedron": [(0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3)],
    "pyramid": [(0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "prism": [(0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [
        (0, 3, 2, 1),
        (4, 5, 6, 7),
        (0, 1, 5, 4),
        (1, 2, 6, 5),
        (2, 3, 7, 6),
        (3, 0, 4, 7),
    ],
}
SIMPLICES = ("line", "triangle", "tetrahedron")
_HALVES = np.array([(0, 1, 2), (0, 2, 3)])


def split_facets(facets: Indices) -> Indices:
    """Facets as simplices, matching what `split_cells` makes of the cells beside them."""
    pieces = _facet_pieces(facets)
    pieces = pieces.reshape(-1, pieces.shape[2])
    return pieces[no_repeats(pieces)]


def split_cells(kind: str, cells: Indices, points: Points) -> tuple[Indices, Indices]:
    """Cells of one kind as simplices, and the cell that each came from.

    Raises:
        Fault: A cell is flat, or so distorted that its pieces would overlap.
    """
    if kind in SIMPLICES:
        return cells, np.arange(len(cells))
    if kind == "quadrilateral":
        pieces = cells[:, _HALVES]
        # Only one diagonal lies inside a cell that is not convex.
        areas = _volumes(pieces, points)
        other = np.roll(cells, 1, axis=1)[:, _HALVES]
        sliver = np.prod(areas, axis=1) <= 1e-6 * np.prod(_volumes(other, points), axis=1)
        pieces[sliver] = other[sliver]
    else:
        bases = np.concatenate([_facet_pieces(cells[:, face]) for face in FACETS[kind]], axis=1)
        apex = np.broadcast_to(cells.min(axis=1)[:, None, None], (*bases.shape[:2], 1))
        pieces = np.concatenate([apex, bases], axis=2)
    # This drops the faces at the apex, and the empty pieces of a cell with collapsed edges.
    kept = no_repeats(pieces.reshape(-1, pieces.shape[2])).reshape(pieces.shape[:2])
    volumes = np.where(kept, _volumes(pieces, points), 0.0)
    folded = ~kept.any(axis=1) | ((volumes > 0).any(axis=1) & (volumes < 0).any(axis=1))
    if folded.any():
        raise Fault(
            f"the {kind} near {place(points[cells[folded][0]])} has no volume, or is too twisted "
            "to split. Mesh the domain with triangles or tetrahedra."
        )
    return pieces[kept], np.nonzero(kept)[0]


def _facet_pieces(facets: Indices) -> Indices:
    """An array of shape (facets, pieces of each, vertices of a piece)."""
    if facets.shape[1] < 4:
        return facets[:, None, :]
    turned = (facets.argmin(axis=1)[:, None] + np.arange(4)) % 4
    return np.take_along_axis(facets, turned, axis=1)[:, _HALVES]


def _volumes(pieces: Indices, points: Points) -> Points:
    if pieces.shape[2] == points.shape[1]:  # on a surface, as seen along the cell's mean normal
        edges = points[pieces[:, :, 1:]] - points[pieces[:, :, :1]]
        normals = np.cross(edges[:, :, 0], edges[:, :, 1])
        mean = normals.sum(axis=1, keepdims=True)
        return (normals * mean).sum(axis=2) / np.linalg.norm(mean, axis=2).clip(1e-300) / 2
    return signed_volumes(points, pieces.reshape(-1, pieces.shape[2])).reshape(pieces.shape[:2])
