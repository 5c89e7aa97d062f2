"""Means over all pairs of points at each distance, by Fourier transforms on a grid."""

import math
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.space.matrices import Matrices

MAX_POINTS = 2**22  # of the grid with its padding, which one rank holds
_EVEN_SHELLS = 512  # after which they widen in proportion


class Pairs:
    """A uniform box's nodes are the grid. Other nodes move to the nearest point of a finer one.

    Attributes:
        distance: The mean distance of the pairs in each shell, which is one spacing thick.
        wavenumber: The same for the waves of a box, without 0, in shells half as thick as the
            lowest. Empty for any other domain.
    """

    distance: Array
    wavenumber: Array

    def __init__(self, matrices: Matrices) -> None:
        nodes = matrices.nodes
        geometry, self._comm, self._measure = nodes.geometry, nodes.comm, matrices.measure
        axes = list(geometry.axes)
        lengths, x = geometry.lengths[axes], nodes.x[axes] - geometry.box[0, axes, None]
        self._wraps = np.isin(axes, nodes.periodic)
        cells, on_grid = self._cells(nodes, x, lengths)
        spacing = lengths / cells
        places = np.rint(x / spacing[:, None]).astype(int)
        self._weights = matrices.weights[: nodes.count]
        if on_grid:  # the trapezoid rule, which unlike the cells' weights has the box's symmetry
            at_wall = (places % cells[:, None] == 0) & ~self._wraps[:, None]
            self._weights = spacing.prod() * 0.5 ** at_wall.sum(axis=0)
        self._shape = tuple(cells + ~self._wraps)
        self._index = np.ravel_multi_index(tuple(places), self._shape, mode="wrap")
        self._padded = [
            n if wraps else fft.next_fast_len(2 * n - 1, real=True)
            for n, wraps in zip(self._shape, self._wraps, strict=True)
        ]
        typical = (self._measure / nodes.total) ** (1 / geometry.dim)
        width = spacing.max() if on_grid else max(typical, spacing.max())
        self._box = tuple(cells)
        self._exact = x / spacing[:, None] if geometry.fills_box else None
        self._on_nodes, mass = on_grid, self._nearest(np.ones(nodes.count))
        found = None
        if self._comm.rank == 0:
            thickness = spacing.min() if on_grid else width
            self._plan_distances(mass, spacing, thickness, np.where(self._wraps, 0.5, 1) * lengths)
            most = 0 if self._exact is None else math.pi / width / (1 if on_grid else 2)
            self._plan_waves(spacing, most)
            found = self.distance, self.wavenumber
        self.distance, self.wavenumber = self._comm.bcast(found)

    def mean(self, values: Array) -> float:
        return float(self._comm.allreduce(self._weights @ values)) / self._measure

    def __call__(self, values: Array) -> Array:
        """On rank 0, end to end: the mean of v; by distance, those of v(x) v(y) and of v(x); and
        by wave number, |∫ (v − mean) exp(−ikx) dx|² over the measure. Collective."""
        mean = self.mean(values)
        grid = self._nearest(values - mean)
        variance = self.mean((values - mean) ** 2)
        is_same = self._exact is None or (self._on_nodes and self._wraps.all())
        wrapped = None if is_same else self._wrapped(values - mean)
        if self._comm.rank:
            return np.empty(0)
        waves = fft.rfftn(grid, self._padded)
        power = waves.real**2 + waves.imag**2
        products = self._by_distance(fft.irfftn(power, self._padded))
        singles = np.zeros_like(products)
        if not (self._wraps.all() and self._is_even):
            singles = self._by_distance(fft.irfftn((waves * self._mass.conj()).real, self._padded))
        products[0], singles[0] = variance, 0  # and no other pair in that shell
        parts = [np.array([mean]), products + mean * (2 * singles + mean), singles + mean]
        if self.wavenumber.size:
            power = power if wrapped is None else abs(fft.rfftn(wrapped)) ** 2
            parts.append(self._waves.means(power * self._gains) / self._measure)
        return np.concatenate(parts)

    def _cells(self, nodes: Any, x: Array, lengths: Array) -> tuple[NDArray[np.int64], bool]:
        """Along each axis, and whether the nodes are the points of that grid."""
        geometry, padding = nodes.geometry, 2.0 ** np.sum(~self._wraps)
        cells = np.rint(lengths / nodes.dofs.spacing[list(geometry.axes)]).clip(1)
        places = x * (cells / lengths)[:, None]
        fits = self._comm.allreduce(bool(np.all(abs(places - np.rint(places)) < 1e-6)), MPI.LAND)
        if fits and nodes.total == np.prod(cells + ~self._wraps) <= MAX_POINTS / padding:
            return cells.astype(int), True
        spacing = (self._measure / nodes.total) ** (1 / geometry.dim) / 2
        while np.prod(np.ceil(lengths / spacing) + 1) * padding > MAX_POINTS:
            spacing *= 1.1
        return np.ceil(lengths / spacing).astype(int), False

    def _nearest(self, values: Array) -> Array:
        sums = np.bincount(self._index, self._weights * values, math.prod(self._shape))
        return self._reduced(sums).reshape(self._shape)

    def _wrapped(self, values: Array) -> Array:
        """Each node shared among the points around it, with opposite walls as one."""
        assert self._exact is not None
        below = np.rint(self._exact) if self._on_nodes else np.floor(self._exact)
        sums, rest = np.zeros(math.prod(self._box)), (self._exact - below) * (not self._on_nodes)
        for corner in np.ndindex(*[1 if self._on_nodes else 2] * len(below)):
            shift = np.array(corner)[:, None]
            index = np.ravel_multi_index(tuple(below.astype(int) + shift), self._box, mode="wrap")
            shares = np.where(shift, rest, 1 - rest).prod(axis=0)
            sums += np.bincount(index, shares * self._weights * values, len(sums))
        return self._reduced(sums).reshape(self._box)

    def _reduced(self, sums: NDArray[Any]) -> Array:
        sums = sums.astype(float)  # a rank with no nodes counts in integers
        if self._comm.size > 1:
            self._comm.Reduce(*((MPI.IN_PLACE, sums) if self._comm.rank == 0 else (sums, None)))
        return sums

    def _plan_distances(self, mass: Array, spacing: Array, width: float, reach: Array) -> None:
        self._mass, self._is_even = fft.rfftn(mass, self._padded), np.ptp(mass) < 1e-12 * mass.max()
        pairs = fft.irfftn(abs(self._mass) ** 2, self._padded)
        lags = _norms(
            [h * fft.fftfreq(n, 1 / n) for h, n in zip(spacing, self._padded, strict=True)]
        )
        counted = (pairs > 1e-9 * pairs.max()) & (lags <= reach.max() * (1 + 1e-9))
        self._lags = _Shells(lags, width, counted)
        self._pairs = self._lags.sums(pairs)
        self.distance = np.r_[0, self._by_distance(pairs * lags)[1:]]

    def _by_distance(self, sums: Array) -> Array:
        return self._lags.sums(sums) / self._pairs

    def _plan_waves(self, spacing: Array, most: float) -> None:
        cells = np.array(self._box)
        phases = [*map(fft.fftfreq, cells[:-1]), fft.rfftfreq(cells[-1])]
        k = _norms([2 * math.pi * phase / h for phase, h in zip(phases, spacing, strict=True)])
        # The transform of real values holds half of the waves, but all of its first and last plane.
        repeats = np.broadcast_to(np.where(2 * phases[-1] % 1 == 0, 1.0, 2.0), k.shape)
        lowest = 2 * math.pi / (cells * spacing).max()
        self._waves = _Shells(k, lowest / 2, (k > 0) & (k <= most * (1 + 1e-9)), repeats)
        self.wavenumber, self._gains = self._waves.means(k), 1.0
        if not self._on_nodes:  # undo the blur of sharing the nodes out
            self._gains = math.prod(np.ix_(*(np.sinc(phase) ** -4 for phase in phases)))


class _Shells:
    """The entries of an array that are `counted`, in groups by their radius."""

    def __init__(self, radii: Array, width: float, counted: Any, weights: Any = None) -> None:
        self._chosen = np.flatnonzero(counted)
        size = radii.ravel()[self._chosen] / width / _EVEN_SHELLS
        size = np.where(size > 1, 1 + np.log(np.maximum(size, 1)), size) * _EVEN_SHELLS
        self._shell = np.unique(np.floor(size + 0.5 + 1e-6), return_inverse=True)[1]
        self._weights = 1.0 if weights is None else weights.ravel()[self._chosen]
        self._totals = self.sums(np.ones(radii.shape))

    def sums(self, values: Array) -> Array:
        return np.bincount(self._shell, self._weights * values.ravel()[self._chosen])

    def means(self, values: Array) -> Array:
        return self.sums(values) / self._totals


def _norms(axes: Sequence[Array]) -> Array:
    return np.sqrt(sum(np.ix_(*(axis**2 for axis in axes))))
