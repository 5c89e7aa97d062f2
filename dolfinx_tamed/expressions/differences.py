"""The derivatives of a Python callable, with no assumption on the size or the origin of u."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

# By order: the step that balances rounding and truncation, and the agreement that is then reached.
_STEPS = {1: (6e-6, 1e-7), 2: (1e-3, 1e-6)}
_RATIO = np.e**2  # between two steps. With a fraction, rounded differences could agree by chance
_LADDER = _RATIO ** -np.arange(32.0)[:, None]


@dataclass(frozen=True, eq=False)
class Reordered:
    """A function that takes one of its arguments first."""

    function: Callable[..., Any]
    place: int

    @property
    def pointwise(self) -> bool:
        return getattr(self.function, "pointwise", True)

    def __call__(self, first: Any, *rest: Any) -> Any:
        return self.function(*rest[: self.place], first, *rest[self.place :])


@dataclass(frozen=True, eq=False)
class Derivative:
    """In the first argument, by a central difference that a second one confirms."""

    function: Callable[..., Any]
    order: int = 1

    @classmethod
    def of(cls, function: Callable[..., Any]) -> Derivative:
        if isinstance(function, cls) and function.order == 1:
            return cls(function.function, 2)
        return cls(function)

    def __call__(self, *arguments: Any) -> NDArray[np.float64]:
        (u, *rest), (step, agreement) = np.broadcast_arrays(*arguments), _STEPS[self.order]
        if not getattr(self.function, "pointwise", True):
            # Steps of one size and alternating sign leave a mean over the nodes as it is.
            signs = (-1.0) ** np.indices(u.shape).sum(axis=0)
            return self._difference(u, step * (abs(u).max(initial=0) or 1) * signs, rest)
        found, finer = (self._difference(u, step * u / k, rest) for k in (1, _RATIO))
        doubtful = ~(abs(found - finer) < agreement * abs(found)) & np.isfinite(u)
        if doubtful.any():
            found[doubtful] = self._search(u[doubtful], [a[doubtful] for a in rest], step)
        return found

    def _difference(self, u: Any, step: Any, rest: list[Any]) -> Any:
        step = (u + step) - u  # what is left of it after rounding
        above, below = self.function(u + step, *rest), self.function(u - step, *rest)
        if self.order == 1:
            return np.array((above - below) / (2 * step))
        return np.array((above - 2 * self.function(u, *rest) + below) / step**2)

    def _search(self, u: NDArray[np.float64], rest: list[Any], reach: float) -> Any:
        """Try steps of every size, and take the shortest whose difference has settled."""
        size = 1 + abs(u) + np.fmin(abs(self.function(u, *rest)), 1e12 * (1 + abs(u)))
        slopes = self._difference(u, reach * size * _LADDER, rest)[::-1]
        gaps = np.nan_to_num(abs(slopes[:-1] / slopes[1:] - 1), nan=np.inf)
        best, points = np.maximum(gaps, 1e-8).argmin(axis=0), np.arange(len(u))
        least = gaps[best, points]
        # Where none settles the slope is 0, or there is none.
        flattest = np.nan_to_num(abs(slopes), nan=np.inf).argmin(axis=0)
        found = slopes[np.where(least < 0.1, best + 1, flattest), points]
        rough = (least > _STEPS[self.order][1]) & (least < 0.5)
        if reach < 1 and rough.any():  # rounding rules even the longest step
            found[rough] = self._search(u[rough], [a[rough] for a in rest], 1e4)
        return found
