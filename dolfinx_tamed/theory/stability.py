"""The factor ρ by which one step multiplies the mean square, far from the origin."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.errors import warn
from dolfinx_tamed.expressions.printing import polynomial
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.taming import PAPER, Taming
from dolfinx_tamed.model.units import is_small, is_trapped
from dolfinx_tamed.theory.large_values import LargeValues


@dataclass(frozen=True)
class Stability:
    """ρ = ((1 − L √(τ/α))² + c² s² √(τ/α)) / (1 + τ κ λ₁)², and its forms for other tamings.

    Attributes:
        s2: s², the greatest Σ q_m e_m(x)².
        damping: κ λ₁.
        large: The coefficients far out, which the slope taming needs.
    """

    scheme: Scheme
    taming: Taming
    s2: float
    damping: float
    large: LargeValues | None = None

    @classmethod
    def of(cls, discr: Discretisation) -> Stability | None:
        """Without diffusion, which only helps. None where no formula is known."""
        taming, large = discr.taming, None
        if (
            not discr.is_plain
            or discr.scheme.far_gain(lambda tau, **_: (0.0, 0.0), discr.dt) is None
        ):
            return None
        if taming.kind == "slope":
            large = LargeValues.sample(
                taming, discr.nodal_fields[:, discr.nodes.sample(64)], discr.comm
            )
        s2 = discr.noise.peak_variance() if discr.noise and taming.g_growth.degree >= 1 else 0.0
        return cls(discr.scheme, taming, s2, 0.0, large)

    @property
    def coercivity(self) -> float:
        """L − c² s². The paper's coercivity holds for any L₂ below it."""
        return self.taming.restoring[0] - self._noise(self.taming.q / 2 + 1)

    def excess(self, tau: float) -> float:
        """A number with the sign of ρ − 1, free of cancellation at small τ."""
        with np.errstate(all="ignore"):
            gains = self.scheme.far_gain(self._far_out, tau)
        gain = math.inf if np.isnan(gains).any() else float(np.max(gains))
        return gain - self.scheme.diffusion_gain(tau * self.damping)

    def rho(self, tau: float) -> float:
        return 1 + self.excess(tau) / (1 + self.scheme.diffusion_gain(tau * self.damping))

    def largest_step(self) -> float:
        """The step up to which ρ < 1: infinite if it always is, and 0 if it never is."""
        low, dt = 0.0, self.scheme.dt
        for high in (dt * np.logspace(-30, 15, 901)).tolist():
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
        """Why large values grow at this step, if they do, and what to do about it.

        An f that is at most linear, or that pulls back from one side only as the logistic one does,
        is meant for a range of its own. Only the states that a run visits can tell of those.
        """
        taming = self.taming
        if taming.f_growth.at_most_linear or not math.isfinite(taming.f_growth.degree):
            return None
        least, most = taming.restoring
        if self.excess(tau) < 0 or (least <= 0 < most):
            return None
        if least > 0 and taming.kind != "slope" and self._is_left_untamed():
            return (
                f'With taming = "{self.scheme.taming}" a superlinear coefficient is untamed, so '
                'the noise makes large values grow at every dt. Set taming = "auto" or "slope".'
            )
        if least > 0 and taming.kind == "none":
            return None
        if (limit := self.largest_step()) == 0 or taming.kind == "slope":
            if self.coercivity > 0 or self._noise_stays_in_range(least):
                return None
            return (
                "Large values grow: f does not pull them back harder than the noise drives them "
                f"(the problem is not coercive). Check the sign of f, {taming.equation.key}.q and "
                "the size of g."
            )
        remedy = ', or taming_scale = "auto"' if self.scheme.taming_scale != "auto" else ""
        return (
            f"dt = {tau:g} is above {limit:.3g}, where large values start to grow. "
            f'Lower dt, or set taming = "slope"{remedy}.'
        )

    def _far_out(self, tau: float, linear_g_is_tamed: bool = True) -> tuple[Any, Any]:
        """τ f_τ/u and τ s² (g_τ/u)², as |u| → ∞ on either side."""
        taming = self.taming
        if self.large:
            move, noise = self.large.step(tau, self.s2)
            tamed = linear_g_is_tamed or not taming.g_growth.at_most_linear
            return move, noise if tamed else tau * self._noise(1)
        return taming.far_out(tau, self.s2)

    def _is_left_untamed(self) -> bool:
        """Whether there is noise, and a superlinear coefficient that the scheme does not tame."""
        taming = self.taming
        if taming.kind == "none":
            return not taming.g.is_zero
        return taming.kind == "drift" and not taming.g_growth.at_most_linear

    def _noise_stays_in_range(self, least: float) -> bool:
        """Whether g vanishes at both ends of a range, as 1 − u² does, and f pulls back by `least`.

        Stratonovich's drift of such a g has the wrong sign far out, and is no fault of f's.
        """
        poly = polynomial(self.taming.g)
        if least <= 0 and self.taming.equation.calculus == "ito":
            return False
        return poly is not None and len({r.real for r in poly.roots() if r.imag == 0}) > 1

    def _noise(self, power: float) -> float:
        """c² s², where |g| ~ c |u|^power."""
        return self.taming.far_noise(power, self.s2)


def warn_if_unstable(discr: Discretisation) -> None:
    if discr.taming.kind == "slope" and discr.scheme.taming_scale != 1:
        warn('scheme.taming_scale has no effect on taming = "slope". Remove it.')
    stability = Stability.of(discr)
    if stability is None or not stability.warning(discr.dt):  # λ₁ costs an eigenvalue problem
        return
    taming = discr.taming
    given = discr.fields[0].problem, taming, discr.nodal_fields
    if taming.kind in PAPER and stability.largest_step() > 0 and is_small(*given):
        return
    if taming.restoring[1] <= 0 and is_trapped(*given):  # a fit that is meant for its own range
        return
    if message := replace(stability, damping=discr.lowest_rate).warning(discr.dt):
        discr.is_unstable = True
        warn(message)
