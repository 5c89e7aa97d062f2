"""The uniform grid of a box, with the waves and the weights that its boundary conditions give."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.noise.box_modes import Axis, Ends, fitted_axes
from dolfinx_tamed.space.geometry import AXES
from dolfinx_tamed.space.nodes import Nodes

_KEY = 'scheme.assembly = "spectral"'


@dataclass(frozen=True)
class Line:
    """One axis of the grid. It has as many waves as free nodes."""

    axis: Axis
    cells: int

    @property
    def h(self) -> float:
        return self.axis.length / self.cells

    @property
    def size(self) -> int:
        return self.cells + (self.axis.ends != Ends.PERIODIC)

    @cached_property
    def free(self) -> NDArray[np.int64]:
        first = self.axis.ends in (Ends.ZERO_ZERO, Ends.ZERO_FLAT)
        last = self.axis.ends in (Ends.ZERO_ZERO, Ends.FLAT_ZERO)
        return np.arange(int(first), self.size - last)

    @property
    def weights(self) -> Array:
        """The trapezoid rule's, in which the waves are orthogonal."""
        weights = np.full(self.size, self.h)
        if self.axis.ends != Ends.PERIODIC:
            weights[[0, -1]] /= 2
        return weights

    @property
    def eigenvalues(self) -> Array:
        """λ of each wave, and then μ, its eigenvalue under the three-point difference."""
        lam = self.axis.eigenvalue(np.arange(len(self.free)))
        return np.array([lam, (2 / self.h * np.sin(np.sqrt(lam) * self.h / 2)) ** 2])

    @property
    def differences(self) -> sp.csr_array:
        """The slope in each cell."""
        cells = np.arange(self.cells)
        places = np.tile(cells, 2), np.r_[cells, (cells + 1) % self.size]
        values = np.repeat([-1 / self.h, 1 / self.h], self.cells)
        return sp.csr_array((values, places), shape=(self.cells, self.size))

    def forward(self, values: Array) -> Array:
        """The coefficients of the orthonormal waves, along the last axis, by SciPy."""
        return self._orthogonal(values * np.sqrt(self.weights[self.free]), inverse=False)

    def backward(self, coefficients: Array) -> Array:
        return self._orthogonal(coefficients, inverse=True) / np.sqrt(self.weights[self.free])

    def _orthogonal(self, x: Array, inverse: bool) -> Array:
        from scipy import fft  # slow to import

        ends, n = self.axis.ends, len(self.free)
        if ends != Ends.PERIODIC:
            sines = ends in (Ends.ZERO_ZERO, Ends.ZERO_FLAT)
            pair = (fft.dst, fft.idst) if sines else (fft.dct, fft.idct)
            kind = 1 if ends in (Ends.ZERO_ZERO, Ends.FLAT_FLAT) else 3
            return np.asarray(pair[inverse](x, kind, norm="ortho"))
        # 1, cos, sin, cos, sin, … are the real and imaginary parts, less those that are always 0.
        factors = np.r_[1, math.sqrt(2) * (-1.0) ** np.arange(n - 1)]
        factors[-1] = factors[-1] if n % 2 else 1
        if inverse:
            parts = np.zeros((*x.shape[:-1], n // 2 * 2 + 2))
            np.divide(x, factors, out=parts[..., 1 : n + 1])
            parts[..., 0], parts[..., 1] = x[..., 0], 0
            return np.asarray(fft.irfft(parts.view(complex), n, norm="ortho"))
        parts = np.ascontiguousarray(fft.rfft(x, norm="ortho")).view(float)
        parts[..., 1] = parts[..., 0]
        return parts[..., 1 : n + 1] * factors


class Box:
    """A problem's nodes as a tensor grid.

    Attributes:
        shape: Of the free nodes.
        order: The free nodes in the order of the grid, and then the others as they are. Arrays in
            this order are "sorted".
        weights: The trapezoid rule's, at the nodes. The row sums of M differ from them at corners
            and edges, where they depend on how the cells are cut.
    """

    def __init__(self, lines: Sequence[Line], places: NDArray[np.int64], free: int) -> None:
        self.lines, self.shape = list(lines), tuple(len(line.free) for line in lines)
        self._index = np.ravel_multi_index(tuple(places), [line.size for line in lines])
        self.free = free
        self.order = np.r_[np.argsort(self._index[:free]), free : len(self._index)]
        self.weights = _product([line.weights for line in lines])[self._index]

    @property
    def lowest_eigenvalue(self) -> float:
        return float(sum(line.eigenvalues[0, 0] for line in self.lines))

    @cached_property
    def eigenvalues(self) -> Array:
        """λ and μ, each in the shape of `forward`."""
        along = zip(*(line.eigenvalues for line in self.lines), strict=True)
        return np.array([sum(np.ix_(*values)) for values in along])

    def forward(self, values: Array) -> Array:
        """From the sorted free nodes to the coefficients of the orthonormal waves."""
        values = values.reshape(self.shape)
        for k, line in enumerate(self.lines):
            values = line.forward(values.swapaxes(k, -1)).swapaxes(k, -1)
        return values

    def backward(self, coefficients: Array) -> Array:
        for k, line in enumerate(self.lines):
            coefficients = line.backward(coefficients.swapaxes(k, -1)).swapaxes(k, -1)
        return coefficients.ravel()

    @cached_property
    def gradient(self) -> tuple[sp.csr_array, Array]:
        """The slope along each edge of the grid from sorted values, and that edge's weight."""
        blocks, weights = [], []
        for k, line in enumerate(self.lines):
            factors = [sp.eye_array(other.size) for other in self.lines]
            sizes = [other.weights for other in self.lines]
            factors[k], sizes[k] = line.differences, np.full(line.cells, line.h)
            blocks.append(functools.reduce(lambda a, b: sp.kron(a, b, "csr"), factors))
            weights.append(_product(sizes))
        return sp.csr_array(sp.vstack(blocks))[:, self._index[self.order]], np.concatenate(weights)

    @cached_property
    def stencil(self) -> sp.csr_array:
        """The 3-, 5- or 7-point Laplacian at the free nodes, from sorted values.

        Dirichlet values g are lifted by the function that it takes to 0. That function's
        coefficients are those of `stencil` @ (0, g), over μ.
        """
        slopes, weights = self.gradient
        rows = sp.diags_array(-1 / self.weights[self.order[: self.free]]) @ slopes.T[: self.free]
        return sp.csr_array(rows @ sp.diags_array(weights) @ slopes)

    def lift(self, values: Array) -> Array:
        """At the sorted free nodes, for these values at the others."""
        if not np.ptp(values if len(values) else 0):
            return np.full(self.free, values[0] if len(values) else 0.0)
        load = self.stencil[:, self.free :] @ (values - values[0])
        return self.backward(self.forward(load) / self.eigenvalues[1]) + values[0]


_KEPT: WeakKeyDictionary[Nodes, Box] = WeakKeyDictionary()


def box_of(problem: FieldProblem) -> Box:
    """The problem's grid. Refuses a problem that has none."""
    if (degree := problem.degree) != 1:
        raise InputError(f"{_KEY} has no use for mesh.degree = {degree}. Leave degree out.")
    if problem.comm.size > 1:
        raise InputError(
            f"{_KEY} keeps a path on one rank, but the mesh is split over {problem.comm.size}. "
            "Create it on MPI.COMM_SELF, and give the study comm=MPI.COMM_WORLD. In a case file, "
            "leave run.ranks_per_path out."
        )
    if problem.nodes not in _KEPT:
        _KEPT[problem.nodes] = _find(problem.nodes)
    return _KEPT[problem.nodes]


def _find(nodes: Nodes) -> Box:
    geometry, remedy = nodes.geometry, 'or use assembly = "nodal".'
    shapes = f'Use mesh.shape = "interval", "rectangle" or "box", {remedy}'
    if not geometry.fills_box or geometry.is_curved:
        raise InputError(f"{_KEY} needs a box along the axes, with straight cells. {shapes}")
    if (axes := fitted_axes(nodes)) is None:
        raise InputError(
            f"{_KEY} needs one condition on each face, but a face has both Dirichlet values and "
            f"no flux. Give that face one of them, {remedy}"
        )
    lines, places = [], []
    for axis in axes:
        x, slack = nodes.x[axis.number] - axis.lower, geometry.tolerance[axis.number]
        gaps = np.diff(np.sort(np.r_[x, axis.length]))
        lines.append(line := Line(axis, int(np.count_nonzero(gaps > 2 * slack))))
        places.append(np.rint(x / line.h).astype(np.int64))
        if abs(x - places[-1] * line.h).max() > slack:
            raise InputError(
                f"{_KEY} needs a uniform grid, but the nodes are not evenly spaced along "
                f"{AXES[axis.number]}. {shapes}"
            )
    sizes = [line.size for line in lines]
    distinct = len(np.unique(np.ravel_multi_index(tuple(places), sizes)))
    if not distinct == nodes.count == math.prod(sizes):
        raise InputError(
            f"{_KEY} needs one node at each point of a grid, but the mesh has {nodes.count} for a "
            f"grid of {' × '.join(map(str, sizes))}. {shapes}"
        )
    return Box(lines, np.array(places), nodes.free)


def _product(factors: Sequence[Array]) -> Array:
    return functools.reduce(np.multiply.outer, factors).ravel()
