"""A bound on E‖Z_n‖² for all time, from one scalar maximisation.

With φ(u) the mean square of r at a node where Z = u, and φ(u) ≤ A u² + B for all u,

    E‖Z_n‖² ≤ a ‖Z_(n−1)‖² + b,   a = A / (1 + τκλ₁)²,   b = B |O| / (1 + τκλ₁)².
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.model import symbols as s
from dolfinx_tamed.model.printing import at_points, evaluate
from dolfinx_tamed.model.scheme import BackwardEuler, TamedMilstein
from dolfinx_tamed.model.stability import Stability
from dolfinx_tamed.stepping.discretisation import Discretisation


@dataclass(frozen=True)
class Lyapunov:
    """E‖Z_n‖² ≤ a ‖Z_(n−1)‖² + b, so that in the long run E‖Z_n‖² ≤ `limit` = b/(1 − a)."""

    a: float
    b: float
    limit: float


def lyapunov(
    step: Discretisation, stability: Stability, points: NDArray[np.float64]
) -> Lyapunov | None:
    """The estimate with the lowest limit, or None if there is none.

    Args:
        points: The columns of `printing.FIELDS` over which to maximise.
    """
    from scipy.optimize import minimize_scalar  # slow to import

    tau, taming, problem = step.dt, step.taming, step.problem
    values = [tree for tree in problem.conditions.parts.values() if tree is not None]
    source = problem.equation.source_tree
    if isinstance(step.scheme, BackwardEuler) or source.has(s.t) or stability.excess(tau) >= 0:
        return None
    if not all(tree.is_zero for tree in values):
        return None
    drift, s2 = tau * (taming.f_tau(tau) + source), stability.s2
    gain = drift * (2 * s.u + drift) + tau * s2 * taming.g_tau(tau) ** 2  # φ − u²
    if isinstance(step.scheme, TamedMilstein):
        gain += (tau * s2 * problem.equation.g_slope) ** 2 / 2
    fields = at_points(points if gain.free_symbols - {s.u} else points[:, :1])

    def gains(u: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.concatenate(
            [
                evaluate(gain, u=part[:, None], **fields).max(axis=1)
                for part in np.array_split(u, 16)
            ]
        )

    size = np.geomspace(1e-8, min(1e12, taming.overflow**0.5), 40_001)
    u = np.concatenate([-size[::-1], [0], size])
    sampled = gains(u)
    if not np.isfinite(sampled).all():
        return None
    # A − 1 lies between its value at infinity and the value at which a = 1.
    least, most = replace(stability, damping=0).excess(tau), (1 + tau * stability.damping) ** 2 - 1

    def slope(x: float) -> float:
        return least + (most - least) / (1 + np.exp(-x))

    def log_limit(x: float) -> float:
        return float(np.log(np.max(sampled - slope(x) * u * u) + 1e-300) - np.log(most - slope(x)))

    # A little beyond the best, which often lies where B is about to leap.
    delta = slope(minimize_scalar(log_limit, bounds=(-20, 15), method="bounded").x + 1e-3)
    peak = int(np.argmax(sampled - delta * u * u))
    near = np.linspace(u[max(peak - 1, 0)], u[min(peak + 1, len(u) - 1)], 1001)
    B = max(np.max(gains(near) - delta * near * near), sampled[peak] - delta * u[peak] ** 2)
    b = float(B * step.matrices.measure)
    return Lyapunov(float((1 + delta) / (1 + most)), b / (1 + most), float(b / (most - delta)))
