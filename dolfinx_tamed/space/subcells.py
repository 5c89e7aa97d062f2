"""Cutting a simplex into straight pieces, and taking a polynomial's values at their corners."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array

type Indices = NDArray[np.integer]


def lattice(dim: int, n: int) -> tuple[Indices, Indices]:
    """Points, as n times their barycentric coordinates, and n^dim simplices on them.

    This is Freudenthal's subdivision. It cuts a facet alike from both sides.
    """
    falling = list(itertools.combinations_with_replacement(range(n, -1, -1), dim))
    number = {point: k for k, point in enumerate(falling)}
    cells = []
    for order in itertools.permutations(range(dim)):
        path = np.tri(dim + 1, dim, -1, dtype=int)[:, order]
        corners = (np.array(falling)[:, None] + path).tolist()
        rows = np.array([[number.get(tuple(point), -1) for point in cell] for cell in corners])
        cells.append(rows[rows.min(axis=1) >= 0])
    return -np.diff(falling, prepend=n, append=0), np.vstack(cells)


def pieces_of(element: Any) -> Indices:
    """Straight simplices that fill a cell, by their places among its Lagrange element's nodes."""
    places, pieces = lattice(element.points.shape[1], element.degree)
    distances = abs(places[:, None, 1:] / element.degree - element.points).sum(axis=2)
    return np.asarray(distances.argmin(axis=1)[pieces])


class Resampling:
    """From the values at each cell's nodes to those at other points of it.

    A point on a node gets that node's value to the bit, and so does one on a facet where the
    field is constant. Rounding would otherwise show as a pattern in a picture.
    """

    def __init__(self, table: Array, nodes: Indices, points: Indices) -> None:
        """Plan the sums.

        Args:
            table: For each point of the reference cell, the values of the nodes' basis functions.
            nodes: The nodes of each cell.
            points: The points of each cell, numbered from 0 without gaps.
        """
        self._count = int(points.max(initial=-1)) + 1
        seen = np.empty(self._count, np.int64)
        seen[points.ravel()] = np.arange(points.size)
        cell, place = np.divmod(seen, len(table))
        self._sums = []
        for k, row in enumerate(table):
            chosen = np.flatnonzero(place == k)
            used = np.argsort(-abs(row))[: np.count_nonzero(abs(row) > 1e-12)]
            self._sums.append((chosen, nodes[cell[chosen, None], used].T, row[used[1:]]))

    def __call__(self, values: Array) -> Array:
        result = np.empty(self._count)
        with np.errstate(all="ignore"):  # the last state of a run that failed is shown too
            for chosen, nodes, weights in self._sums:
                nearest = values[nodes[0]]
                result[chosen] = nearest + weights @ (values[nodes[1:]] - nearest)
        return result
