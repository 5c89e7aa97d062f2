"""How smooth a function of one variable is, and how its slopes grow, from samples at all scales."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points
from dolfinx_tamed.expressions.probing import landmarks, sample
from dolfinx_tamed.expressions.symbols import Tree

_SIZES = np.geomspace(1e-30, 1e30, 6000)
_STENCIL = np.arange(-2.5, 3)


@dataclass(frozen=True)
class Roughness:
    """At its roughest, a function departs from a polynomial like |u − `place`|^`power`.

    The power is negative where it is unbounded, 0 at a jump, ½ for a root and 1 at a kink.
    """

    power: float = math.inf
    place: float = math.nan


def suspects(f: Callable[[Array], Array], lo: Array, hi: Array) -> Array:
    """In each interval, the point on which the greatest eighth differences close in."""
    rows = np.arange(len(lo))
    for _ in range(18):
        u = np.linspace(lo, hi, 73, axis=1)
        first = np.nan_to_num(abs(np.diff(f(u), 8))).argmax(axis=1)
        lo, hi = u[rows, first], u[rows, first + 8]
    return (lo + hi) / 2


def roughest(f: Callable[[Array], Array], places: Array, reach: Array, noise: Array) -> Roughness:
    """From how fast the differences about each place fall, as they shrink from `reach`."""
    steps = reach[:, None] * 10.0 ** -np.arange(1, 12)
    u = places[:, None, None] + steps[..., None] * _STENCIL
    values, *beside = (
        f((u + shift * steps[..., None]).reshape(-1, len(_STENCIL))).reshape(u.shape)
        for shift in (0, 7, -7, 13)
    )
    noise = noise[:, None] + 1e-14 * abs(places)[:, None] * np.ptp(values, axis=2) / steps
    sizes = np.maximum(abs(np.diff(values, 4)).max(axis=2), noise)
    background = abs(np.diff(beside, 4)).max(axis=(0, 3))
    found = Roughness()
    for k in np.argsort(abs(places)):
        place, size, near = places[k], sizes[k], values[k]
        if not (clear := np.flatnonzero(size > 1e4 * noise[k])).size:
            continue
        rung = min(clear[-1], len(size) - 3)
        if np.any(30 * background[k, rung : rung + 2] > size[rung : rung + 2]):
            continue  # an oscillation that is too fast to follow, and no lone point
        power = np.max(-np.diff(np.log10(size[rung:])))
        if abs(power) < 0.02:  # a jump, or else a logarithm, which keeps growing
            before, last = abs(near[-2:]).max(axis=1)
            power = -0.02 if last - before > 0.1 * size[-1] else 0.0
        if power < found.power - 0.01:
            found = Roughness(round(float(power), 2), float(place))
    return found


@dataclass(frozen=True)
class Curve:
    """A coefficient as a function of u, at one `point`: a column of `printing.FIELDS`."""

    tree: Tree
    point: Array

    def __call__(self, u: Array) -> Array:
        return self._values(self.tree, u)

    @cached_property
    def grid(self) -> Array:
        """Values of u of every size, which also close in on each landmark."""
        near = np.geomspace(1e-9, 0.1, 100)
        close = np.outer(self._marks, 1 + np.r_[near, 0, -near])
        return np.unique(np.r_[-_SIZES, 0, _SIZES, close.ravel()])

    @cached_property
    def undefined_at(self) -> float | None:
        """A u at which it is not finite. A value that overflows far out does not count."""
        values = self(self.grid)
        kept = np.flatnonzero(~np.isinf(values))
        inner = slice(kept[0], kept[-1] + 1) if kept.size else slice(None)
        bad = self.grid[inner][~np.isfinite(values[inner])]
        return float(bad[np.argmin(abs(bad))]) + 0.0 if bad.size else None

    @cached_property
    def roughness(self) -> Roughness:
        starts = 2.0 ** np.arange(-40, 41) * self._unit * np.array([[1], [-1]])
        with np.errstate(all="ignore"):
            found = suspects(self, 0.8 * starts.ravel(), 2.2 * starts.ravel())
            places = np.r_[0, 0, self._marks, found]
            reach = np.r_[self._unit, 1e-8 * self._unit, abs(places[2:])]
            # Terms may cancel, as in 1 − exp(u), so rounding goes by the values further out.
            around = np.outer(np.maximum(2 * reach, self._unit), np.linspace(-1, 1, 20))
            noise = 1e-14 * np.sort(np.nan_to_num(abs(self(around))), axis=1)[:, -3]
            return roughest(self, places, reach, noise + 1e-300)

    def bound(self, measure: Callable[..., Array], order: int = 1) -> float:
        """The greatest `measure(u, value, derivative)`. Infinite if it grows with the sampling."""
        u = self.grid
        with np.errstate(all="ignore"):
            values = self(u)
            coarse, fine = (measure(u, values, self._derivative(order, k)) for k in (1, 0.1))
        if not (known := np.isfinite(fine) & np.isfinite(coarse)).any():
            return math.inf
        u, coarse, fine = abs(u[known]), coarse[known], fine[known]
        peak = fine.max()
        inner = coarse[u <= min(u.max() ** 0.7, u.max() / 2)].max(initial=0)
        return math.inf if peak > 1.5 * inner else float(peak)

    def has_zero(self) -> bool:
        """Whether it changes sign, or dips to 0 without doing so. Underflow does not count."""
        with np.errstate(all="ignore"):
            u, values = self.grid, self(self.grid)
            if values.min() < 0 < values.max() or not values.any():
                return True
            size = abs(values)
            low, high = np.sort([size[1:], size[:-1]], axis=0)
            if values[u == 0] == 0 or np.any((low == 0) & (high > 1e-100)):
                return True
            dips = np.flatnonzero((size[1:-1] < size[:-2]) & (size[1:-1] <= size[2:]))
            dips = dips[size[dips] > 1e-100]
            lo, hi, rows = u[dips], u[dips + 2], np.arange(len(dips))
            for _ in range(14 * bool(len(dips))):
                near = np.linspace(lo, hi, 21, axis=1)
                lowest = np.clip(abs(self(near)).argmin(axis=1), 1, 19)
                lo, hi = near[rows, lowest - 1], near[rows, lowest + 1]
            return bool(np.any(abs(self(lo)) < 1e-5 * np.maximum(size[dips], size[dips + 2])))

    @cached_property
    def _marks(self) -> Array:
        return landmarks(self.tree)

    @cached_property
    @np.errstate(all="ignore")  # a callable is infinite past a bound where it has a logarithm
    def _unit(self) -> float:
        """A size of u that means something here: the least at which it changes sign or departs
        from its value at 0, or else 1."""
        values = self(self.grid)
        signs, first = np.sign(values), values[self.grid == 0]
        moved = abs(self.grid)[(abs(values - first) > 0.1 * abs(first)) & (first != 0)]
        before, after = self.grid[:-2], self.grid[2:]
        zeros = abs(before[(signs[:-2] * signs[2:] < 0) & (before * after > 0)])
        # Where terms cancel, rounding makes zeros too, and leaves the values beyond them ragged.
        zeros = np.r_[zeros[zeros < 1], moved.min(initial=1)]
        beyond = self(np.outer(zeros, np.linspace(30, 30.6, 73)))
        ragged = np.median(abs(np.diff(beyond, 8)), axis=1) > 1e-7 * abs(beyond).max(axis=1)
        return float(zeros[~ragged].min(initial=1))

    def _derivative(self, order: int, refinement: float) -> Array:
        u, tree = self.grid, self.tree
        if not s.uses_python(tree):
            return self._values(s.slope(tree if order == 1 else s.slope(tree)), u)
        step = refinement * (1e-6, 1e-3)[order - 1] * np.maximum(abs(u), self._unit)
        rows = self(u[:, None] + step[:, None] * np.linspace(-0.5, 0.5, order + 1) * order)
        change = np.diff(rows, order)[:, 0]
        return np.where(abs(change) > 1e-13 * abs(rows).max(axis=1), change, 0) / step**order

    def _values(self, tree: Tree, u: Array) -> Array:
        rows = u if u.ndim == 2 else u[:, None]
        return sample(tree, rows, **at_points(self.point)).reshape(u.shape)
