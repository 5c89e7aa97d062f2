"""Comparing cells and facets as sets of vertices."""

import numpy as np

from dolfinx_tamed.meshes.readers.raw import Indices


def keys(rows: Indices) -> Indices:
    """One integer for each row, equal where rows hold the same vertices in any order.

    Sorting these is many times faster than `np.unique(rows, axis=0)`.
    """
    base = int(rows.max(initial=0)) + 1
    result = np.zeros(len(rows), dtype=np.int64)
    for column in np.sort(rows, axis=1).T:
        if (int(result.max(initial=0)) + 1) * base >= 2**63:
            result = np.unique(result, return_inverse=True)[1]
        result = result * base + column
    return result


def distinct(rows: Indices) -> Indices:
    """The first of each set of equal rows, in their original order."""
    return rows[np.sort(np.unique(keys(rows), return_index=True)[1])]


def multiplicity(rows: Indices) -> Indices:
    """How often each row occurs."""
    _, inverse, counts = np.unique(keys(rows), return_inverse=True, return_counts=True)
    return counts[inverse]


def no_repeats(rows: Indices) -> np.ndarray:
    """Which rows name no vertex twice."""
    return np.all(np.diff(np.sort(rows, axis=1), axis=1) != 0, axis=1)
