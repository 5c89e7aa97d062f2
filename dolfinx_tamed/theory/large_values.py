"""What a step with the slope taming does to large values, from f, f′ and g far out."""

import math
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import FIELDS, at_points
from dolfinx_tamed.expressions.probing import attempt
from dolfinx_tamed.model.taming import Taming
from dolfinx_tamed.parallel import together

_SIZES = np.geomspace(1e40, 1e-20, 31)  # the first at which f is finite counts as far
_SPREAD = np.linspace(1, 1.5, 64)[:, None]  # finds the peaks of a factor such as 2 + sin(u)


@dataclass(frozen=True)
class LargeValues:
    """Samples on both sides of the origin. NaN stands for a side of which nothing is known.

    Attributes:
        drift: f/u.
        steepness: |f′|.
        noise: (g/u)².
        rest: The part of s² that is not τ²f′²: 1, or 0 where f′ grows without bound.
    """

    drift: NDArray[np.float64]
    steepness: NDArray[np.float64]
    noise: NDArray[np.float64]
    rest: NDArray[np.float64]

    @classmethod
    def sample(cls, taming: Taming, fields: NDArray[np.float64], comm: MPI.Comm) -> LargeValues:
        """`fields` are the rows of `printing.FIELDS` at some of this rank's nodes."""
        fields = fields if taming.f.has(*FIELDS) or taming.g.has(*FIELDS) else fields[:, :1]
        with together(comm), np.errstate(all="ignore"):
            sides = [_side(taming, sign, fields) for sign in (-1, 1) if fields.size]
        columns = np.hstack([side for sides in comm.allgather(sides) for side in sides])
        return cls(*np.unique(columns, axis=1))

    def step(self, tau: float, s2: float) -> tuple[Any, Any]:
        """τ f_τ/u and τ s² (g_τ/u)².

        For f ~ −L u|u|^q and |g| ~ c|u|^(q/2+1), they are −1/(q+1) and c²s²/((q+1)L) at every τ.
        """
        factor = tau / np.hypot(self.rest, tau * self.steepness)
        return factor * self.drift, factor * s2 * self.noise if s2 else 0.0


def _side(taming: Taming, sign: int, fields: NDArray[np.float64]) -> NDArray[np.float64]:
    """The rows of a `LargeValues` for one sign of u."""
    points, f_slope = at_points(fields), s.slope(taming.f)
    for size in _SIZES:
        u = sign * size * _SPREAD
        f, slope, g = (attempt(tree, u=u, **points) for tree in (taming.f, f_slope, taming.g))
        if np.isfinite([f, slope]).all() or (np.isnan(f).any() and not np.isinf(f).any()):
            break
    nearer = abs(attempt(f_slope, u=u / 1e4, **points))
    grows = abs(slope).max(axis=0) > 1.05 * nearer.max(axis=0)
    # Wherever a growing f′ passes through 0, a step is untamed.
    turns = (slope.min(axis=0) < 0) & (slope.max(axis=0) > 0) & (abs(f / u).max(axis=0) > 1e-10)
    drift = np.where(grows & turns, np.nan, f / u)
    if math.isinf(taming.f_growth.degree):  # a step takes a fixed amount off u, and no share of it
        drift = np.where(grows, np.maximum(drift, 0), drift)
    rows = np.broadcast_arrays(drift, abs(slope), (g / u) ** 2, 1.0 - grows)
    return np.reshape(rows, (4, -1))
