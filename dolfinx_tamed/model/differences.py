"""The derivative of a Python callable, with no assumption on the size or the origin of u."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

_STEP = 6e-6  # the cube root of the rounding error
_RATIO = np.e**2  # between two steps. With a fraction, rounded differences could agree by chance
_LADDER = _RATIO ** -np.arange(32.0)[:, None]


def derivative(function: Callable[..., Any]) -> Callable[..., Any]:
    """The derivative in the first argument, by a central difference that a second one confirms."""

    def slope(*arguments: Any) -> NDArray[np.float64]:
        u, *rest = np.broadcast_arrays(*arguments)
        if not getattr(inspect.unwrap(function), "pointwise", True):
            # Steps of one size and alternating sign leave a mean over the nodes as it is.
            signs = (-1.0) ** np.indices(u.shape).sum(axis=0)
            return _difference(function, u, _STEP * (abs(u).max(initial=0) or 1) * signs, rest)
        found, finer = (_difference(function, u, _STEP * u / k, rest) for k in (1, _RATIO))
        doubtful = ~(abs(found - finer) < 1e-7 * abs(found)) & np.isfinite(u)
        if doubtful.any():
            found[doubtful] = _search(function, u[doubtful], [a[doubtful] for a in rest])
        return found

    slope.__wrapped__ = function  # type: ignore[attr-defined]
    return slope


def _difference(function: Callable[..., Any], u: Any, step: Any, rest: list[Any]) -> Any:
    above, below = u + step, u - step
    return np.array((function(above, *rest) - function(below, *rest)) / (above - below))


def _search(
    function: Callable[..., Any], u: NDArray[np.float64], rest: list[Any], reach: float = _STEP
) -> Any:
    """Try steps of every size, and take the shortest whose difference has settled."""
    longest = reach * (1 + abs(u) + np.fmin(abs(function(u, *rest)), 1e12 * (1 + abs(u))))
    slopes = _difference(function, u, longest * _LADDER, rest)[::-1]
    gaps = np.nan_to_num(abs(slopes[:-1] / slopes[1:] - 1), nan=np.inf)
    best, points = np.maximum(gaps, 1e-8).argmin(axis=0), np.arange(len(u))
    # Where none settles the slope is 0, or there is none.
    flattest = np.nan_to_num(abs(slopes), nan=np.inf).argmin(axis=0)
    found = slopes[np.where(gaps[best, points] < 0.1, best + 1, flattest), points]
    rising = (gaps.min(axis=0) > 1e-7) & (gaps.min(axis=0) < 0.5)
    if reach == _STEP and rising.any():  # rounding rules even the longest step
        found[rising] = _search(function, u[rising], [a[rising] for a in rest], 1e4)
    return found
