"""From what a file holds to a checked mesh of simplices."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from dolfinx_tamed.meshes import geometry
from dolfinx_tamed.meshes.groups import facet_groups
from dolfinx_tamed.meshes.manifold import require_manifold
from dolfinx_tamed.meshes.overlaps import find_overlap
from dolfinx_tamed.meshes.readers.raw import COPY_AGAIN, KINDS, Fault, Indices, Points, RawMesh
from dolfinx_tamed.meshes.regions import cell_regions
from dolfinx_tamed.meshes.rows import keys
from dolfinx_tamed.meshes.split import FACETS, SIMPLICES, split_cells
from dolfinx_tamed.space.regions import Regions

CORNERS_ONLY = (
    "only the corners of its higher-order cells are used: curved sides are lost. Triangles and "
    "tetrahedra of order 2 or 3 stay curved if the mesh is read with degree = 2 or 3."
)


@dataclass(frozen=True)
class Simplices:
    """A mesh in which cells use every point.

    Attributes:
        points: The coordinates of the vertices.
        cells: The vertices of each cell.
        groups: The vertices of each group's facets.
        notes: Warnings for the user.
        degree: Above 1, a cell's vertices are followed by its further points, in Basix's order.
        regions: Those of all the cells.
        surface: Whether these are triangles in space. Otherwise points have as many axes as cells.
    """

    points: Points
    cells: Indices
    groups: dict[str, Indices]
    notes: list[str]
    degree: int = 1
    regions: Regions = field(default_factory=Regions)
    surface: bool = False

    @property
    def dim(self) -> int:
        return int(self.points.shape[1]) - self.surface


def clean(raw: RawMesh, surface: bool = False) -> Simplices:
    """Keep the cells of the highest dimension, as simplices, and what belongs to them.

    Raises:
        Fault: They are not a mesh of a domain.
    """
    notes = list(dict.fromkeys(raw.notes))
    dim = max((KINDS[block.kind].dim for block in raw.blocks), default=0)
    if dim == 0:
        raise Fault("it holds no cells, or is truncated. Generate the mesh and save it again.")
    by_kind, places = _corners(raw, dim, notes)

    used = np.zeros(len(raw.points), dtype=bool)
    for rows in by_kind.values():
        used[rows] = True
    numbers = np.where(used, np.cumsum(used) - 1, -1)
    by_kind = {kind: numbers[rows] for kind, rows in by_kind.items()}
    points = geometry.flatten(raw.points[used].astype(np.float64), dim, surface)

    simplices, parents, count = [], [], 0
    for kind, rows in by_kind.items():
        split, origins = split_cells(kind, rows, points)
        simplices.append(split)
        parents.append(count + origins)
        count += len(rows)
    cells = np.concatenate(simplices)
    regions = cell_regions(raw, places, count).taken(np.concatenate(parents))
    if counts := [f"{len(c)} {kind}" for kind, c in by_kind.items() if kind not in SIMPLICES]:
        pieces = "triangles" if dim == 2 else "tetrahedra"
        notes.append(f"its {' and '.join(counts)} cells are split into {pieces}.")

    lengths = geometry.edge_lengths(points, cells)
    geometry.require_volume(points, cells, lengths.max(axis=0))
    single = raw.points.dtype.char == "f"
    if single and (step := 2**-23 * np.abs(points).max()) > 0.01 * lengths.min():
        notes.append(
            f"its coordinates are in single precision, which rounds them by up to {step / 2:.1g}, "
            f"and its shortest edge is {lengths.min():.2g}. Save it in double precision."
        )
    twins = geometry.coincident(points, lengths.min())
    if len(twins):
        notes.append(
            f"{len(twins)} nodes are coincident, the first at {geometry.place(twins[0])}. Cells "
            "are not joined there, which makes an inner wall. Unless that is meant, merge the "
            "nodes (in gmsh, with Coherence or BooleanFragments)."
        )
    facets = cells[:, FACETS[SIMPLICES[dim - 1]]].reshape(-1, dim)
    if surface:
        require_manifold(points, cells)
    else:
        _refuse_branches(points, facets)
        if (where := find_overlap(points, cells)) is not None:
            notes.append(
                f"cells overlap near {geometry.place(where)}. Parts that overlap are not joined, "
                "so an insert has no effect on the body around it, and their volume counts twice. "
                "Cut one out of the other (in gmsh, with BooleanFragments), and mesh again."
            )
    groups = facet_groups(raw, numbers, by_kind, facets)
    return Simplices(points, cells, groups, notes, regions=regions, surface=surface)


def _corners(
    raw: RawMesh, dim: int, notes: list[str]
) -> tuple[dict[str, Indices], dict[int, Indices]]:
    """The corners of the cells of that dimension, by kind, with each cell once.

    Returns also, for each of their blocks, the place of each row among all those cells.
    """
    parts: dict[str, dict[int, Indices]] = defaultdict(dict)
    curved = False
    for number, (kind, nodes, _) in enumerate(raw.blocks):
        corners = KINDS[kind].corners
        if nodes.shape[1] < corners or nodes.min() < 0 or nodes.max() >= len(raw.points):
            raise Fault(f"a {kind} refers to a node that the file does not have. {COPY_AGAIN}")
        if KINDS[kind].dim == dim:
            curved |= nodes.shape[1] > corners
            parts[kind][number] = nodes[:, :corners]
    if curved:
        notes.append(CORNERS_ONLY)
    by_kind, places, count = {}, dict[int, Indices](), 0
    for kind, blocks in parts.items():
        rows = np.concatenate(list(blocks.values()))
        _, first, copy_of = np.unique(keys(rows), return_index=True, return_inverse=True)
        is_first = np.zeros(len(rows), bool)
        is_first[first] = True
        place = (count + np.cumsum(is_first) - 1)[first][copy_of]
        ends = np.cumsum([len(block) for block in blocks.values()])
        places.update(zip(blocks, np.split(place, ends[:-1]), strict=True))
        by_kind[kind], count = rows[is_first], count + len(first)
    return by_kind, places


def _refuse_branches(points: Points, facets: Indices) -> None:
    """DOLFINx would fail on these, on one rank only."""
    codes = keys(facets)
    ordered = np.sort(codes)
    crowded = ordered[2:][ordered[2:] == ordered[:-2]]
    if len(crowded):
        where = geometry.place(points[facets[codes == crowded[0]][0]])
        raise Fault(
            f"more than two cells share the facet at {where}, so cells overlap. "
            "Remove the overlap (in gmsh, with BooleanFragments) and mesh again."
        )
