"""Share the cells of a built-in box among the ranks, in blocks with flat sides.

Such blocks are found at once, and on them a matrix keeps the diagonals that make products fast.
"""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import graph, mesh
from numpy.typing import NDArray

from dolfinx_tamed.meshes.part import Part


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


def block_of(comm: MPI.Comm, counts: Sequence[int], corners: NDArray[np.float64]) -> Part:
    """This rank's part of DOLFINx's rectangle or box, with the same numbers."""
    dim, cuts, counts = len(counts), np.array(_cuts(counts, comm.size)), list(counts)
    block = np.array(np.unravel_index(comm.rank, cuts))
    first, last = (-(-k * counts // cuts) for k in (block, block + 1))
    sides = (last - first + 1) * np.all(last > first)
    vertices, boxes = (np.indices(n).reshape(dim, -1) for n in (sides, np.maximum(sides - 1, 0)))
    unit = Part.of(
        (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(MPI.COMM_SELF, *[1] * dim)
    )
    strides = np.cumprod([1, *sides[:0:-1]])[::-1]
    pattern = unit.x[unit.cells[np.argsort(unit.cell_numbers)]].astype(int) @ strides
    cells = (strides @ boxes).astype(np.int32)[:, None, None] + pattern.astype(np.int32)
    vertices, boxes = vertices.T + first, boxes.T + first
    numbers = np.ravel_multi_index(boxes.T, counts, order="F")[:, None] * len(pattern)
    return Part(
        comm,
        cells.reshape(-1, dim + 1),
        (numbers + np.arange(len(pattern))).ravel(),
        corners[0] + vertices * ((corners[1] - corners[0]) / counts),
        np.ravel_multi_index(vertices.T, np.add(counts, 1), order="F"),
        np.ravel_multi_index((np.maximum(vertices - 1, 0) * cuts // counts).T, cuts),
    )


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
