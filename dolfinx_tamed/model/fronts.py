"""How a taming moves the fronts between two wells, by changing the areas under f between them."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from dolfinx_tamed.expressions.probing import attempt
from dolfinx_tamed.expressions.symbols import Tree


@dataclass(frozen=True)
class Front:
    """One with the shape 1/(1 + exp(x/w)). Speeds are in widths w per time.

    Attributes:
        wells: The stable zeros of f that it joins.
        barrier: The zero between them.
        stiffness: −f′ in the wells, which is κ/w².
        error: What the taming adds to the speed.
    """

    wells: tuple[float, float]
    barrier: float
    stiffness: float
    speed: float
    error: float

    def fits(self, kappa: float, length: float) -> bool:
        """Whether a domain of this length has room for it."""
        return 0 < kappa < self.stiffness * (length / 6) ** 2

    def effect(self, time: float) -> float:
        """The lesser of two shares: of the jump in u at one place, and of the distance."""
        return min(abs(self.error) * time / 4, abs(self.error) / max(abs(self.speed), 1e-300))


def fronts(drift: Tree, tamed: Tree, low: float, high: float, **others: Any) -> list[Front]:
    """Those whose wells lie between these two values of u."""
    u, found = np.linspace(low, high, 4001), []
    f, f_tau = (attempt(tree, u=u, **others) for tree in (drift, tamed))
    wells = np.flatnonzero((f[:-1] > 0) & (f[1:] <= 0))
    for a, b in pairwise(wells):
        between, du = np.s_[a + 1 : b + 1], u[1] - u[0]
        with np.errstate(all="ignore"):
            speeds = (
                6 * np.array([f[between], (f_tau - f)[between]]).sum(1) * du / (u[b] - u[a]) ** 2
            )
        barrier = u[between][np.argmax(f[between] > 0)]
        stiffness = (f[a] - f[a + 1] + f[b] - f[b + 1]) / (2 * du)
        if np.isfinite(speeds).all():
            found.append(Front((u[a], u[b]), barrier, stiffness, *speeds))
    return found
