"""Quadrature rules on a simplex, whose points in a cell no partition changes."""

import itertools

import basix
import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.space.cell_maps import barycentric


def positive_rule(cell: basix.CellType, degree: int) -> tuple[Array, Array]:
    """Points and weights. The Lyapunov estimate needs the weights to be positive."""
    points, weights = basix.make_quadrature(cell, degree)
    if np.min(weights) <= 0:
        points, weights = basix.make_quadrature(cell, degree, basix.QuadratureType.xiao_gimbutas)
    return np.asarray(points), np.asarray(weights)


def is_symmetric(points: Array) -> bool:
    """Whether the order of a cell's vertices, which a partition may change, is moot."""
    orders = itertools.permutations(range(points.shape[1] + 1))
    return all(_distances(points, order).min(axis=1).max() < 1e-12 for order in orders)


def reorder(cells: NDArray[np.int32], points: Array, keys: NDArray[np.int64]) -> NDArray[np.int32]:
    """Each cell's nodes as they would be listed if its vertices had ascending keys.

    Args:
        points: Where the nodes lie in the reference cell.
        keys: A row for each cell, with a number for each vertex.
    """
    orders, result = np.argsort(keys, axis=1), np.empty_like(cells)
    for order in itertools.permutations(range(keys.shape[1])):
        chosen = (orders == order).all(axis=1)
        result[chosen] = cells[chosen][:, _distances(points, order).argmin(axis=1)]
    return result


def _distances(points: Array, order: tuple[int, ...]) -> Array:
    """From each point of the cell with its vertices in this order, to each point of the cell."""
    shares = barycentric(points)
    return abs(shares[:, None] - shares[:, order]).max(axis=2)
