"""Share the cells of a built-in box among the ranks, in blocks with flat sides.

Such blocks are found at once, and on them a matrix keeps the diagonals that make products fast.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import graph
from numpy.typing import NDArray


def block_partitioner(counts: Sequence[int]) -> Callable[..., Any]:
    """A partitioner for a DOLFINx box, whose vertices are numbered along x first."""

    def partition(comm: Any, ranks: int, kinds: Any, cells: Sequence[NDArray[np.int64]]) -> Any:
        corners = cells[0].reshape(-1, len(counts) + 1)
        lowest = np.unravel_index(corners.min(axis=1), np.add(counts, 1), order="F")
        cuts = _cuts(counts, ranks)
        block = [j * cut // count for j, cut, count in zip(lowest, cuts, counts, strict=True)]
        owners = np.ravel_multi_index(block, cuts).astype(np.int32)
        return graph.adjacencylist(owners[:, None])._cpp_object

    return partition


def _cuts(counts: Sequence[int], ranks: int) -> list[int]:
    """How many blocks lie along each axis. The last axis is spared: products run along it."""
    cuts, lengths, factors = np.ones(len(counts), int), np.array(counts, float), []
    lengths[-1] /= 4
    for prime in range(2, ranks + 1):
        while ranks % prime == 0:
            factors.append(prime)
            ranks //= prime
    for factor in reversed(factors):
        cuts[np.argmax(lengths / cuts)] *= factor
    return cuts.tolist()
