"""Turning a file's named cells and nodes into sets of facets."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from dolfinx_tamed.meshes.readers.raw import KINDS, Indices, RawMesh
from dolfinx_tamed.meshes.rows import distinct, keys, multiplicity
from dolfinx_tamed.meshes.split import FACETS, split_facets


def facet_groups(
    raw: RawMesh, numbers: Indices, cells: Mapping[str, Indices], facets: Indices
) -> dict[str, Indices]:
    """The groups that hold facets of the mesh.

    Args:
        raw: The file's content.
        numbers: The vertex number of each of its nodes, or -1 for one that is dropped.
        cells: The cells of each kind, before they are split.
        facets: Every facet of every simplex.
    """
    named = defaultdict(list)
    for kind, nodes, names in raw.blocks:
        if names and KINDS[kind].dim == facets.shape[1] - 1:
            corners = numbers[nodes[:, : KINDS[kind].corners]]
            pieces = split_facets(corners[(corners >= 0).all(axis=1)])
            for name in names:
                named[name].append(pieces)
    outer = _outer_faces(cells, facets) if raw.node_sets else []
    for name, nodes in raw.node_sets.items():
        # A set of facets says more than the set of their nodes.
        if name not in named:
            named[name] = [split_facets(f[np.isin(f, numbers[nodes]).all(axis=1)]) for f in outer]
    groups = {name: distinct(np.concatenate(parts)) for name, parts in named.items() if parts}
    return _among(groups, facets) if groups else {}


def _outer_faces(cells: Mapping[str, Indices], facets: Indices) -> list[Indices]:
    """Faces whose corners all lie on the boundary, and that no two cells of the file share.

    They are left whole, so that three corners in a node set do not select half a quadrilateral.
    """
    rim = np.zeros(facets.max() + 1, dtype=bool)
    rim[facets[multiplicity(facets) == 1]] = True
    by_width = defaultdict(list)
    for kind, rows in cells.items():
        for corners in FACETS[kind]:
            faces = rows[:, corners]
            by_width[len(corners)].append(faces[rim[faces].all(axis=1)])
    joined = (np.concatenate(parts) for parts in by_width.values())
    return [faces[multiplicity(faces) == 1] for faces in joined]


def _among(groups: dict[str, Indices], facets: Indices) -> dict[str, Indices]:
    """The groups without the rows that are not facets, and without those left empty."""
    listed = np.concatenate(list(groups.values()))
    near = facets[np.isin(facets, listed).all(axis=1)]
    codes = keys(np.concatenate([listed, near]))
    found = np.isin(codes[: len(listed)], codes[len(listed) :])
    masks = np.split(found, np.cumsum([len(rows) for rows in groups.values()])[:-1])
    return {
        name: rows[mask]
        for (name, rows), mask in zip(groups.items(), masks, strict=True)
        if mask.any()
    }
