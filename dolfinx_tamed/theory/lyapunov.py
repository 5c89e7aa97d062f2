"""A bound on E‖Z_n‖² for all time, from one scalar maximisation.

With φ(u) the mean square of r at a node where Z = u, and φ(u) ≤ A u² + B for all u,

    E‖Z_n‖² ≤ a ‖Z_(n−1)‖² + b,   a = A / (1 + τκλ₁)²,   b = B |O| / (1 + τκλ₁)².
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import FIELDS, at_points, evaluate
from dolfinx_tamed.theory.stability import Stability
from dolfinx_tamed.theory.terms import terms_of

_PEAKS = 24  # that are looked at closely


@dataclass(frozen=True)
class Lyapunov:
    """E‖Z_n‖² ≤ a ‖Z_(n−1)‖² + b, so that in the long run E‖Z_n‖² ≤ `limit` = b/(1 − a)."""

    a: float
    b: float
    limit: float


def lyapunov(discr: Discretisation, stability: Stability, points: Array) -> Lyapunov | None:
    """The estimate with the lowest limit, or None if there is none.

    Args:
        points: The columns of `printing.FIELDS` over which to maximise.
    """
    from scipy.optimize import minimize_scalar  # slow to import

    tau, problem = discr.dt, discr.fields[0].problem
    values = [tree for tree in problem.conditions.parts.values() if tree is not None]
    gain = discr.scheme.square_gain(discr.taming, stability.s2)  # φ − u²
    if gain is None or problem.equation.source_tree.has(s.t) or terms_of(discr)[0].has_flux:
        return None
    if stability.excess(tau) >= 0 or not all(tree.is_zero for tree in values):
        return None
    points = points if gain.has(*FIELDS) else points[:, :1]

    def gains(u: Array) -> Array:
        parts = np.array_split(u.ravel(), 1 + u.size * points.shape[1] // 2**16)
        columns = (evaluate(gain, u=part[:, None], **at_points(points)) for part in parts)
        return np.concatenate([column.max(axis=1) for column in columns]).reshape(u.shape)

    u = _samples(discr, points)
    if not np.isfinite(sampled := gains(u)).all():
        return None
    # A − 1 lies between its value at infinity and the value at which a = 1.
    least = replace(stability, damping=0).excess(tau)
    most = tau * stability.damping * (2 + tau * stability.damping)

    def slope(x: float) -> float:
        return least + (most - least) / (1 + np.exp(-x))

    def log_limit(x: float) -> float:
        return float(np.log(np.max(sampled - slope(x) * u * u) + 1e-300) - np.log(most - slope(x)))

    # A little beyond the best, which often lies where B is about to leap.
    delta = slope(minimize_scalar(log_limit, bounds=(-30, 15), method="bounded").x + 1e-3)
    _, rough, B = _summits(lambda v: gains(v) - delta * v * v, u, sampled - delta * u * u)
    if not B.max() <= 1.01 * rough.max():  # a pole
        return None
    b = float(B.max() * discr.matrices.measure)
    return Lyapunov(float((1 + delta) / (1 + most)), b / (1 + most), float(b / (most - delta)))


def _samples(discr: Discretisation, points: Array) -> Array:
    """Values of u of every size at which f does not overflow."""
    taming = discr.taming
    size = np.geomspace(1e-30, min(1e30, taming.overflow**0.5), 30_001)
    u = np.concatenate([-size[::-1], [0], size])
    if taming.kind != "slope":
        return u
    points, slope = points if taming.f.has(*FIELDS) else points[:, :1], s.slope(taming.f)
    inner, flats = np.ones(len(u), bool), []
    for point in points.T:

        def flatness(v: Array, point: Array = point) -> Array:
            return -abs(evaluate(slope, u=v, **at_points(point)))

        inner &= ~(abs(evaluate(taming.f, u=u, **at_points(point))) > 1e200) | (abs(u) <= size[0])
        # Where f′ is near 0 the step is untamed, in a band that a long step makes very narrow.
        flats.append(_summits(flatness, u, np.nan_to_num(flatness(u), nan=-np.inf))[0])
    return np.unique(np.concatenate([u[inner], *flats]))


def _summits(function: Callable[[Array], Array], u: Array, values: Array) -> tuple[Array, ...]:
    """The places of the highest local maxima, and their heights, both nearly and fully refined."""
    before, after = np.r_[-np.inf, values[:-1]], np.r_[values[1:], -np.inf]
    peaks = np.flatnonzero((values > before) & (values >= after))
    peaks = peaks[np.argsort(-values[peaks])[:_PEAKS]]
    places, heights = u[peaks], [values[peaks]]
    reach = np.maximum(
        u[np.minimum(peaks + 1, len(u) - 1)] - places, places - u[np.maximum(peaks - 1, 0)]
    )
    for _ in range(12):
        near = places[:, None] + reach[:, None] * np.linspace(-1, 1, 21)
        found = function(near)
        best = np.nan_to_num(found, nan=-np.inf).argmax(axis=1)
        places, reach = near[np.arange(len(best)), best], reach / 10
        heights.append(found[np.arange(len(best)), best])
    return places, heights[8], heights[-1]
