"""Sum a series of products of waves at the nodes, with no table of nodes by modes."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.native.compiler import aligned_zeros, ffi, kernels, pointer
from dolfinx_tamed.native.program import DUMP, Program, Slots
from dolfinx_tamed.noise.box_modes import Axis, Ends
from dolfinx_tamed.space.nodes import Nodes

_POINTS = 16  # as in waves.c


def series(axes: Sequence[Axis], counts: Sequence[int], nodes: Nodes) -> OnGrid | Scattered:
    """The cheaper way to sum the first `counts` waves of each axis at the nodes."""
    if grid := nodes.grid:
        sizes = list(zip(grid.lines, counts, strict=True))
        if sum(len(line) * count for line, count in sizes) <= max(2**18, 4 * nodes.count):
            return OnGrid([a.table(*size) for a, size in zip(axes, sizes, strict=True)], grid.index)
    return Scattered(axes, counts, nodes.x)


class OnGrid:
    """Sum factorisation, for nodes on a tensor grid: one small product for each axis."""

    def __init__(self, tables: list[NDArray[np.float64]], places: NDArray[np.int64]) -> None:
        self._tables, self._places = tables, places

    def __call__(self, coefficients: NDArray[np.float64]) -> NDArray[np.float64]:
        for table in self._tables:  # sums over the first axis, and puts the result last
            coefficients = coefficients.reshape(table.shape[1], -1).T @ table.T
        return coefficients.take(self._places)

    def add_to(self, program: Program, coefficients: Slots, target: Slots) -> None:
        for table in self._tables:
            source = coefficients.reshape(table.shape[1], -1).T
            if table is not self._tables[-1]:
                coefficients = program.allocate(len(source) * len(table))
            else:
                coefficients = np.full(len(source) * len(table), DUMP)
                coefficients[self._places] = target
            program.along_axis(table, source, coefficients.reshape(len(source), -1))
        if (twins := np.flatnonzero(coefficients[self._places] != target)).size:
            # Nodes at one position, as on the two sides of a slit.
            source = coefficients[self._places[twins]]
            program.scale(np.ones(len(twins)), source, target[twins])


class Scattered:
    """Products at each node, by waves.c."""

    def __init__(self, axes: Sequence[Axis], counts: Sequence[int], x: NDArray[np.float64]) -> None:
        self._size, unused = x.shape[1], 3 - len(axes)
        half = np.zeros((3, self._size + -self._size % _POINTS))
        half[unused:, : self._size] = [axis.angle(x[axis.number]) / 2 for axis in axes]
        half = half.reshape(3, -1, _POINTS).transpose(1, 0, 2)
        table = aligned_zeros(len(half), 3, 2, _POINTS)
        table[:, :, 0], table[:, :, 1] = np.cos(half), np.sin(half)
        self._arrays = [pointer(table), pointer(aligned_zeros(sum(counts) + unused, _POINTS))]
        kinds = [Ends.FLAT_FLAT] * unused + [axis.ends for axis in axes]
        members = (self._size, [1] * unused + list(counts), kinds, *self._arrays)
        self._series = ffi.new("tamed_wave_series *", members)

    def __call__(self, coefficients: NDArray[np.float64]) -> NDArray[np.float64]:
        """The values for one row of coefficients, or a row of them for each."""
        values = np.empty((*coefficients.shape[:-1], self._size))
        count = math.prod(coefficients.shape[:-1])
        kernels().tamed_many_waves(self._series, count, pointer(coefficients), pointer(values), 1)
        return values

    def add_to(self, program: Program, coefficients: Slots, target: Slots) -> None:
        scratch = program.allocate(len(coefficients))
        slots = {"source": coefficients, "other": scratch, "target": target}
        program.add("WAVES", n=len(coefficients), data=self._series, **slots)
