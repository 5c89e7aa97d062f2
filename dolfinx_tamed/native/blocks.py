"""Cut a sparse matrix into the blocks of sweep.c: up to four rows that share their columns."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

MAX_HEIGHT = 4
# Measured, in cycles: for a column of a block of each height, and for starting a block.
_COLUMN_COST = (3.5, 5.0, 7.0, 9.0)
_BLOCK_COST = 16.0


def without_zeros(matrix: Any) -> sp.csr_array:
    rows = sp.csr_array(matrix, copy=True)
    rows.eliminate_zeros()
    return rows


def best_heights(matrix: sp.csr_array) -> NDArray[np.int64]:
    """The heights of the cheapest blocks. A tall block loads less, but stores more zeros."""
    n, pattern = matrix.shape[0], matrix.astype(bool)
    union, costs = pattern, []
    for height, cost in enumerate(_COLUMN_COST[:n], 1):
        union = union[:-1] + pattern[height - 1 :] if height > 1 else union
        costs.append((_BLOCK_COST + cost * np.diff(union.indptr)).tolist())
    best = [(0.0, 0)] * (n + 1)  # from each row on: the least cost, and the first height
    for row in reversed(range(n)):
        best[row] = min((c[row] + best[row + h][0], h) for h, c in enumerate(costs[: n - row], 1))
    heights, row = [], 0
    while row < n:
        heights.append(best[row][1])
        row += heights[-1]
    return np.array(heights, np.int64)


def pack(
    matrix: sp.csr_array, heights: NDArray[np.int64]
) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.float64]]:
    """Each block's height and width, then all their columns, then their values by column."""
    entries, total = matrix.tocoo(), matrix.shape[1]
    block = np.repeat(np.arange(len(heights)), heights)[entries.row]
    keys, column = np.unique(block * total + entries.col, return_inverse=True)
    widths = np.bincount(keys // total, minlength=len(heights))
    sizes = np.repeat(heights, widths)
    values = np.zeros(sizes.sum())
    row = entries.row - (np.cumsum(heights) - heights)[block]
    values[(np.cumsum(sizes) - sizes)[column] + row] = entries.data
    return np.column_stack([heights, widths]), keys % total, values
