"""A field's values at any points, while its mesh streams past in chunks."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.reading.source import Rows, Source

CHUNK = 2**16
# Two meshes of a curved domain differ by this share of a cell, if a cell is as long as the radius.
_REACH = 0.15
_ON_A_FACE = 1e-4  # of a cell, which allows for coordinates in single precision


def transfer(
    source: Source, points: Rows, frame: Rows, x: AnyArray, rounding: float
) -> tuple[AnyArray, AnyArray]:
    """The values at the rows of `x`, and which of those are well outside the mesh.

    A point of the mesh gets its value to the bit. No value depends on the other rows of `x`.
    """
    values, left = _at_points(points, frame, x, rounding)
    for reach in (1e-9, _REACH):
        if left.any():
            values[left], gaps = _in_cells(source, points, frame, x[left], reach)
            left[left] = np.isinf(gaps)
    return values, left


def transfer_cells(
    source: Source, points: Rows, frame: Rows, owners: AnyArray, x: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """As `transfer`, for a value in each cell of the file, which `owners` gives for each simplex.

    Where cells meet, their values are averaged by volume, which keeps the integral.
    """
    corners = points.whole()[source.cells.whole()[:, : source.dim + 1]]
    edges = corners[:, 1:] - corners[:, :1]
    volumes = np.bincount(owners, np.sqrt(abs(np.linalg.det(edges @ edges.swapaxes(1, 2)))))
    # Several ranks may each have written a copy of a cell.
    centres = np.column_stack([np.bincount(owners, axis) for axis in corners.sum(axis=1).T])
    centres = np.rint(1e12 * (centres - centres.min(axis=0)) / np.ptp(corners, axis=(0, 1)).max())
    _, first, same = np.unique(centres, axis=0, return_index=True, return_inverse=True)
    owners, known = first[same.ravel()][owners], frame.whole()
    values, left = np.full(len(x), np.nan), np.ones(len(x), bool)
    for reach in (_ON_A_FACE, _REACH):
        found = _near_cells(source, points, x[left], reach) if left.any() else ()
        if not (parts := [(k, p, gap, margin) for k, _, p, _, gap, margin in found]):
            continue
        cell, point, gap, margin = map(np.concatenate, zip(*parts, strict=True))
        point, least = np.flatnonzero(left)[point], np.full(len(x), np.inf)
        np.minimum.at(least, point, gap)
        is_nearest = gap <= least[point] + margin * _ON_A_FACE / reach
        point, cell = np.unique([point[is_nearest], owners[cell[is_nearest]]], axis=1)
        met, start, place = np.unique(point, return_index=True, return_inverse=True)
        change = volumes[cell] * (known[cell] - known[cell[start]][place])
        values[met] = known[cell[start]] + np.bincount(place, change) / np.bincount(
            place, volumes[cell]
        )
        left[met] = False
    return values, left


def loss(
    source: Source, points: Rows, frame: Rows, skipped: AnyArray, x: AnyArray, rounding: float
) -> float:
    """How far the cells miss the values at `skipped` points, as a share of the field's range.

    It is 0 if every row of `x` is a point of the file, so that the cells do not matter.
    """
    if not len(skipped) or not _at_points(points, frame, x, rounding)[1].any():
        return 0
    known, some = frame.whole(), np.unique(skipped)[:: 1 + len(skipped) // CHUNK]
    errors = abs(_in_cells(source, points, frame, points.whole()[some], _REACH)[0] - known[some])
    size = np.nanmax(known) - np.nanmin(known) + 1e-9 * np.nanmax(abs(known))
    return float(np.nan_to_num(errors).max() / size) if size else 0


def _at_points(
    points: Rows, frame: Rows, x: AnyArray, rounding: float
) -> tuple[AnyArray, AnyArray]:
    from scipy.spatial import KDTree  # slow to import

    least, most = np.full(len(x), np.inf), np.full(len(x), -np.inf)
    if not len(x):
        return least, np.zeros(0, bool)
    tree, size = KDTree(x), 0.0
    for start, chunk in points.chunks(CHUNK):
        near = np.flatnonzero(
            ((chunk >= tree.mins - rounding) & (chunk <= tree.maxes + rounding)).all(axis=1)
        )
        pairs = tree.sparse_distance_matrix(KDTree(chunk[near]), rounding, output_type="ndarray")
        if len(pairs):
            found = frame.read(start, start + len(chunk))[near[pairs["j"]]]
            np.minimum.at(least, pairs["i"], found)
            np.maximum.at(most, pairs["i"], found)
            size = max(size, abs(np.nan_to_num(found)).max())
    # The two sides of a slit cannot be told apart by their position.
    return np.where(most - least > 1e-12 * size, np.nan, least), least > most


def _in_cells(
    source: Source, points: Rows, frame: Rows, x: AnyArray, reach: float
) -> tuple[AnyArray, AnyArray]:
    """From the nearest cell within `reach` times its size, and the distance to that."""
    values, gaps = np.full(len(x), np.nan), np.full(len(x), np.inf)
    for _, cells, point, shares, gap, _ in _near_cells(source, points, x, reach):
        order = np.lexsort([gap, point])
        best = order[np.diff(point[order], prepend=-1) > 0]
        best = best[gap[best] < gaps[point[best]]]
        if len(best):
            known = _take(frame, cells[best])
            change = (shares[best] * (known - known[:, :1])).sum(axis=1)
            values[point[best]], gaps[point[best]] = known[:, 0] + change, gap[best]
    return values, gaps


def _near_cells(
    source: Source, points: Rows, x: AnyArray, reach: float
) -> Iterator[tuple[AnyArray, ...]]:
    """Batches of the pairs of a cell and a row of `x` that is within `reach` times its size.

    Each has the cell's number and its nodes, the row's number, the nodes' shares there, the
    distance, and the most that this may be.
    """
    from scipy.spatial import KDTree

    element, tree, unit, start = None, None, np.ones(x.shape[1]), 0
    for cells in source.cell_chunks(CHUNK):
        element = element or _Element(source.dim, cells.shape[1])
        nodes = _take(points, cells)
        low, high = nodes.min(axis=1), nodes.max(axis=1)
        margin = reach * np.linalg.norm(high - low, axis=1)
        low, high = low - margin[:, None], high + margin[:, None]
        if tree is None:  # in units of the cells, so that thin ones have few candidates
            unit = np.maximum((high - low).mean(axis=0), 1e-3 * (high - low).min(axis=0).max())
            tree = KDTree(x / unit)
        for cell, point in _candidates(tree, low / unit, high / unit):
            shares, gap = element.nearest(nodes[cell] - x[point, None])
            if (near := gap <= margin[cell]).any():
                cell = cell[near]
                yield start + cell, cells[cell], point[near], shares[near], gap[near], margin[cell]
        start += len(cells)


def _candidates(tree: Any, low: AnyArray, high: AnyArray) -> Iterator[tuple[AnyArray, AnyArray]]:
    """Pairs of a box and a point in it, about a chunk of them at a time."""
    near = np.flatnonzero(((high >= tree.mins) & (low <= tree.maxes)).all(axis=1))
    centres, radii = (low + high)[near] / 2, 0.5001 * (high - low)[near].max(axis=1)
    counts = tree.query_ball_point(centres, radii, np.inf, return_length=True)
    batch = np.cumsum(counts) // CHUNK
    for number in np.unique(batch[counts > 0]):
        some = np.flatnonzero((batch == number) & (counts > 0))
        found = tree.query_ball_point(centres[some], radii[some], np.inf)
        box, point = near[some].repeat(counts[some]), np.concatenate(list(found))
        inside = ((low[box] <= tree.data[point]) & (tree.data[point] <= high[box])).all(axis=1)
        if inside.any():
            yield box[inside], point[inside]


def _take(rows: Rows, numbers: AnyArray) -> AnyArray:
    """Reads only the chunks that hold some of them."""
    needed, places = np.unique(numbers.ravel(), return_inverse=True)
    parts = np.split(needed, np.flatnonzero(np.diff(needed // CHUNK)) + 1)
    found = [rows.read(int(part[0]), int(part[-1]) + 1)[part - part[0]] for part in parts]
    return np.concatenate(found)[places.reshape(numbers.shape)]


class _Element:
    """A Lagrange simplex with evenly spaced points, in VTK's order."""

    def __init__(self, dim: int, width: int) -> None:
        for degree in range(1, 11):
            powers = [
                p for p in itertools.product(range(degree + 1), repeat=dim) if sum(p) <= degree
            ]
            if len(powers) == width:
                break
        else:
            raise ValueError(f"no simplex in {dim}D has {width} points")
        self._dim, self._powers = dim, np.array(powers)
        places = self._powers / degree
        self._basis = None
        if degree > 1:
            self._basis = np.linalg.solve(self._monomials(places), _vtk_basis(places))

    def nearest(self, nodes: AnyArray) -> tuple[AnyArray, AnyArray]:
        """For cells [cell, node, axis], the nodes' shares at about the point that is nearest the
        origin, and the distance to that."""
        local = _least_squares(nodes[:, 1 : self._dim + 1] - nodes[:, :1], -nodes[:, 0])
        for _ in range(0 if self._basis is None else 12):  # Newton's method, for curved cells
            local = local.clip(-0.5, 1.5)
            gap = (self._shares(local)[:, None] @ nodes)[:, 0]
            if not (
                moving := np.flatnonzero(abs(gap).max(1) > 1e-15 * abs(nodes).max((1, 2)))
            ).size:
                break
            slopes = [self._monomials(local[moving], k) @ self._basis for k in range(self._dim)]
            local[moving] -= _least_squares(np.stack(slopes, 1) @ nodes[moving], gap[moving])
        corners = np.c_[1 - local.sum(axis=1), local].clip(0)
        shares = self._shares((corners / corners.sum(axis=1, keepdims=True))[:, 1:])
        gap = np.linalg.norm((shares[:, None] @ nodes)[:, 0], axis=1)
        return shares, np.nan_to_num(gap, nan=np.inf)

    def _shares(self, local: AnyArray) -> AnyArray:
        if self._basis is None:
            return np.c_[1 - local.sum(axis=1), local]
        return np.einsum("pm,mn->pn", self._monomials(local), self._basis)

    def _monomials(self, local: AnyArray, along: int | None = None) -> AnyArray:
        """Or their derivatives along an axis."""
        powers = (self._powers - (np.arange(self._dim) == along)).clip(0)
        table = np.polynomial.polynomial.polyvander(local, powers.max())
        terms = np.prod([table[:, k, column] for k, column in enumerate(powers.T)], axis=0)
        return terms if along is None else terms * self._powers[:, along]


def _vtk_basis(places: AnyArray) -> AnyArray:
    from vtkmodules import vtkCommonDataModel as vtk

    width, dim = places.shape
    cell = (vtk.vtkLagrangeCurve, vtk.vtkLagrangeTriangle, vtk.vtkLagrangeTetra)[dim - 1]()
    cell.GetPointIds().SetNumberOfIds(width)
    cell.GetPoints().SetNumberOfPoints(width)
    cell.Initialize()
    table = np.empty((width, width))
    for place, row in zip(places, table, strict=True):
        cell.InterpolateFunctions([*place, 0, 0][:3], row)
    return table.round()


def _least_squares(edges: AnyArray, target: AnyArray) -> AnyArray:
    """For edges [cell, edge, axis], the sum of them that is nearest each target."""
    if edges.shape[1] == edges.shape[2]:
        matrix, right = edges.swapaxes(1, 2).copy(), target[..., None]
    else:
        matrix, right = edges @ edges.swapaxes(1, 2), edges @ target[..., None]
    matrix[np.linalg.slogdet(matrix)[0] == 0] = np.nan  # a cell of no volume holds no point
    return np.linalg.solve(matrix, right)[..., 0]
