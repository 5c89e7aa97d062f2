"""∫ f du by Chebyshev panels, halved until they fit: as a table in u, or point by point."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array

type Integrand = Callable[[Array, NDArray[np.int64]], Array]  # of rows of u, and their owners

_DEGREE = 16
# All but at the ends of a panel, so that no jump hides there and no pole is hit.
_POINTS = chebyshev.chebpts2(_DEGREE + 1) * (1 - 2.0**-40)
_FIT = np.linalg.inv(chebyshev.chebvander(_POINTS, _DEGREE))
_PRIMITIVE = chebyshev.chebint(np.eye(_DEGREE + 1), lbnd=-1)
_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(row), (0, _DEGREE + 1 - k)) for k, row in enumerate(np.eye(18))]
).T
_TINY = 2.0**-130  # where a table starts
_NARROW = 1e-11  # a panel this narrow, over its distance from 0, stands for a point


def _times(matrix: NDArray[np.floating], rows: Array) -> Array:
    """Not by BLAS, whose rounding of a row depends on the other rows."""
    return np.einsum("ij,pj->pi", matrix, np.ascontiguousarray(rows))


def _fit(
    f: Integrand,
    lo: Array,
    hi: Array,
    owner: NDArray[np.int64],
    mass: Array,
    noise: Array,
    most: int,
) -> tuple[Any, ...]:
    """Panels that fit f: their ends, owners, primitives in Chebyshev form, and peaks of |f|.

    A peak is NaN where f is not finite, and infinite at a pole. Last comes each owner's
    greatest misfit, which is 0 unless it needed more than `most` panels at once.

    Args:
        mass: For each owner, the ∫|f| beside which its errors are judged. It is added to.
        noise: For each owner, a misfit that is put down to rounding once many panels have it.
    """
    done, misfit = [], np.zeros(len(mass))
    for depth in range(101):
        width, far = abs(hi - lo), np.maximum(abs(lo), abs(hi))
        values = f((lo + hi)[:, None] / 2 + (hi - lo)[:, None] / 2 * _POINTS, owner)
        finite = np.isfinite(values)
        peak = np.where(finite.all(axis=1), abs(values).max(axis=1), np.nan)
        values = np.where(finite.all(axis=1, keepdims=True), values, 0)
        series = _times(_FIT, values)
        error = abs(series[:, -3:]).max(axis=1)
        crowd = np.bincount(owner, minlength=len(mass))[owner]
        rounding = 2e-15 * (far / width) * np.ptp(values, axis=1) + 1e-300  # of u itself
        allowed = 1e-12 * peak + 1e-14 * mass[owner] / width + rounding
        fits = (error <= allowed + noise[owner] * (depth > 3) * (crowd > 16)) | ~finite.any(axis=1)
        np.maximum.at(misfit, owner, np.where(~fits & (crowd > most), error, 0))
        fits |= (crowd > most) | (width < 1e-14 * far) | (depth == 100)
        if (point := np.flatnonzero(fits & ((width < _NARROW * far) | (depth == 100)))).size:
            # At a pole a point holds as much of the integral as a million times its width does.
            reach = 1e6 * width[point, None]
            beside = abs(f(lo[point, None] + reach * [-1, 1], owner[point]))
            beside = np.where(np.isfinite(beside), beside, 0).max(axis=1)
            peak[point[(peak[point] > 2e5 * beside) & (beside > 0)]] = math.inf
        primitive = _times(_PRIMITIVE, series[fits]) * (hi - lo)[fits, None] / 2
        done.append((lo[fits], hi[fits], owner[fits], primitive, peak[fits]))
        regular = np.where(np.isfinite(peak[fits]), abs(primitive.sum(axis=1)), 0)
        np.add.at(mass, owner[fits], np.nan_to_num(regular))  # with NaN, no panel would fit again
        lo, hi, owner = lo[~fits], hi[~fits], np.tile(owner[~fits], 2)
        if not len(lo):
            break
        lo, hi = np.r_[lo, (lo + hi) / 2], np.r_[(lo + hi) / 2, hi]
    return *map(np.concatenate, zip(*done, strict=True)), misfit


def _rounding(f: Integrand, count: int) -> Array:
    """A guess at the noise in f where its terms cancel, as those of 1 − exp(u) do near 0."""
    sizes = abs(f(np.tile([2.0**-10, 1], (count, 1)), np.arange(count)))
    return 1e-11 * np.where(np.isfinite(sizes), sizes, 0).max(axis=1)


def integrate(f: Integrand, ends: Array) -> Array:
    """∫ f from 0 to each end, or from ±1 if that diverges. Gaps in f add nothing."""
    totals, left = np.where(ends == 0, 0, np.nan), np.isfinite(ends) & (ends != 0)
    noise = _rounding(f, len(ends))
    for starts in (np.zeros(len(ends)), np.sign(ends)):
        totals[left & (starts == ends)] = 0
        if not (owner := np.flatnonzero(left & (starts != ends))).size:
            break
        mass = np.zeros(len(ends))
        *_, whose, primitive, peak, misfit = _fit(
            f, starts[owner], ends[owner], owner, mass, noise, 2**11
        )
        failed = np.bincount(whose, np.isinf(peak), len(ends)) > 0
        failed |= misfit * abs(ends) > 1e-4 * mass
        sums = np.bincount(whose, primitive.sum(axis=1), len(ends))
        totals[owner] = np.where(failed, np.nan, sums)[owner]
        left = left & failed
    return totals


class Table:
    """∫ f from 0 to u > 0. It grows by octaves, and no entry depends on how far it has grown.

    Poles, and gaps in which f is not finite, cut the axis into ranges. The integral is 0 at the
    start of each, unless it diverges there: see `_origin`.

    Args:
        marks: Places towards which the panels shrink from the start.
        pieces: The panels that an octave starts with.
    """

    def __init__(self, f: Callable[[Array], Array], marks: Array, pieces: int) -> None:
        self._f: Integrand = lambda u, _: f(u)
        steps = 8.0 ** -np.arange(1, 14)
        self._marks = np.outer(marks, 1 + np.r_[steps, 0, -steps]).ravel()
        self._pieces, self._reach, self._ended = pieces, _TINY, False
        self._octaves: list[tuple[Array, ...]] = []
        self._mass, self._misfit = np.zeros(1), np.zeros(1)
        self._noise = _rounding(self._f, 1)

    def __call__(self, u: Array) -> Array:
        top = min(u.max(initial=2 * _TINY, where=np.isfinite(u)), 1e300)
        # Twice as far, since the origin of a range may lie ahead.
        if 2 * top > self._reach and not self._ended:
            self._grow(2 * top)
        k = np.minimum(np.searchsorted(self._hi, u), len(self._hi) - 1)
        values = self._offsets[k] + self._within(k, np.maximum(u, _TINY))
        values[u > self._hi[-1]] = np.nan
        return values * np.minimum(u / _TINY, 1)

    def _within(self, k: Any, u: Any) -> Any:
        t = (u - self._lo[k]) * self._scale[k] - 1
        total = self._powers[-1].take(k)
        for row in self._powers[-2::-1]:
            total *= t
            total += row.take(k)
        return total

    def _grow(self, reach: float) -> None:
        while self._reach < reach and not self._ended:
            self._add_octave()
        self._lo, self._hi, powers, sums, peak = map(
            np.concatenate, zip(*self._octaves, strict=True)
        )
        self._powers, self._scale = np.ascontiguousarray(powers.T), 2 / (self._hi - self._lo)
        self._offsets = np.full(len(sums), np.nan)
        cut = np.isinf(peak) | (np.isnan(peak) & (self._hi - self._lo > _NARROW * self._hi))
        # Below the table, a power of u adds a geometric series.
        first, second = (octave[3].sum() for octave in self._octaves[:2])
        steep = abs(first) * 1.001 > abs(second)
        below = first / (second / first - 1) if first and not steep else 0.0
        for a, b in np.flatnonzero(np.diff(np.r_[True, cut, True])).reshape(-1, 2):
            diverges = steep if a == 0 else np.isinf(peak[a - 1]) or np.any(peak[a:b][:64] > 1e150)
            if not diverges:
                self._offsets[a:b] = np.cumsum(np.r_[below * (a == 0), sums[a : b - 1]])
            elif b == len(sums) and self._reach < 2 and not self._ended:
                return self._grow(2)
            else:
                origin = _origin(self._lo[a], self._hi[b - 1])
                k = int(np.searchsorted(self._hi, origin))
                self._offsets[a:k] = -np.cumsum(sums[a:k][::-1])[::-1]
                self._offsets[k:b] = np.cumsum(np.r_[0, sums[k : b - 1]])
                self._offsets[a:b] -= self._within(k, origin)

    def _add_octave(self) -> None:
        low, high = self._reach, 2 * self._reach
        marks = self._marks[(self._marks > low) & (self._marks < high)]
        edges = np.union1d(np.linspace(low, high, self._pieces + 1), marks)
        owner = np.zeros(len(edges) - 1, np.int64)
        noise = self._noise + 4 * self._misfit
        lo, hi, _, primitive, peak, misfit = _fit(
            self._f, edges[:-1], edges[1:], owner, self._mass, noise, 2**16
        )
        if misfit[0] * low > 1e-2 * self._mass[0]:  # f swings too often to be followed
            self._ended, peak = True, peak * np.nan
        # A misfit is paid for once, and then allowed for as long as f stays hard to fit.
        self._misfit = np.maximum(self._misfit, misfit) * (len(lo) > len(owner))
        parts = (lo, hi, _times(_POWERS, primitive), primitive.sum(axis=1), peak)
        self._octaves.append(tuple(part[np.argsort(lo)] for part in parts))
        self._reach = high


def _origin(start: float, end: float) -> float:
    """Where the integral is 0 in a range that starts at a pole."""
    if start < 1 < end:
        return 1.0
    return (start + (end if end <= 1 else min(end, 2 * start))) / 2
