"""The factor ρ by which one step multiplies the mean square, far from the origin."""

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_tamed.model.scheme import TamedMilstein
from dolfinx_tamed.model.taming import Taming


@dataclass(frozen=True)
class Stability:
    """ρ = ((1 − L √(τ/α))² + c² s² √(τ/α)) / (1 + τ κ λ₁)², and its forms for other tamings.

    Attributes:
        s2: s², the greatest Σ q_m e_m(x)².
        damping: κ λ₁.
    """

    taming: Taming
    s2: float
    damping: float

    @property
    def coercivity(self) -> float:
        """L − c² s². The paper's coercivity holds for any L₂ below it."""
        return self.taming.restoring[0] - self._noise(self.taming.q / 2 + 1)

    def excess(self, tau: float) -> float:
        """A number with the sign of ρ − 1, free of cancellation at small τ."""
        taming = self.taming
        if taming.kind == "none" and not taming.f_growth.at_most_linear:
            return math.inf
        reach = tau if taming.kind == "none" else math.sqrt(tau / taming.alpha(tau))
        if math.isinf(max(map(abs, taming.restoring))):
            return math.inf
        drift = max(L * reach * (L * reach - 2) for L in taming.restoring)
        noise = reach * self._noise(taming.q / 2 + 1) if taming.kind == "both" else 0.0
        if taming.kind != "both":
            noise = tau * self._noise(1)
            noise += noise * noise / 2 if isinstance(taming.scheme, TamedMilstein) else 0
        return drift + noise - tau * self.damping * (2 + tau * self.damping)

    def rho(self, tau: float) -> float:
        return 1 + self.excess(tau) / (1 + tau * self.damping) ** 2

    def largest_step(self) -> float:
        """The step up to which ρ < 1: infinite if it always is, and 0 if it never is."""
        low = 0.0
        for high in np.logspace(-30, 8, 1521).tolist():
            if self.excess(high) >= 0:
                break
            low = high
        else:
            return math.inf
        while low and high - low > 1e-13 * high:
            middle = (low + high) / 2
            low, high = (low, middle) if self.excess(middle) >= 0 else (middle, high)
        return low

    def warning(self, tau: float) -> str | None:
        """Why large values grow at this step, if they do, and what to do about it."""
        taming = self.taming
        if taming.f_growth.at_most_linear and taming.g_growth.at_most_linear:
            # Growth may be the equation's own. Only an overshoot is the step's fault.
            L = taming.f_growth.steepest_fall
            if tau * L <= 2 + tau * self.damping or taming.kind != "none":
                return None
            return (
                f"dt = {tau:g} is above {2 / (L - self.damping):.3g}, where the explicit f "
                "overshoots, and a linear f or a slower one is not tamed. Lower dt."
            )
        if self.excess(tau) < 0:
            return None
        if taming.scheme.taming == "none" or (
            taming.kind == "drift" and not taming.g_growth.at_most_linear
        ):
            return (
                f'With taming = "{taming.scheme.taming}" a superlinear coefficient is untamed, so '
                'large values grow at every dt. Set taming = "auto".'
            )
        if (limit := self.largest_step()) == 0:
            return (
                "Large values grow at every dt: f does not pull them back harder than the noise "
                "drives them (the problem is not coercive). Check the sign of f, equation.q and "
                "the size of g."
            )
        remedy = ', or set taming_scale = "auto"' if taming.scheme.taming_scale != "auto" else ""
        return (
            f"dt = {tau:g} is above {limit:.3g}, where large values start to grow. "
            f"Lower dt{remedy}."
        )

    def _noise(self, power: float) -> float:
        """c² s², where |g| ~ c |u|^power."""
        c = self.taming.g_growth.amplitude(power)
        return c * c * self.s2 if self.s2 else 0.0
