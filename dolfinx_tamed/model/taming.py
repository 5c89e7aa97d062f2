"""The tamings: Liu and Shen's (arXiv:2502.19117, section 2.3), and one by the slope of f."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.bounds import Range
from dolfinx_tamed.model.coupling import Coupling
from dolfinx_tamed.model.edges import Edges
from dolfinx_tamed.model.equation import Equation
from dolfinx_tamed.model.growth import Growth

PAPER = ("both", "drift")
NO_EDGES, UNBOUNDED = Edges(), Range()


def tamed_drift(f: Tree, q: float, tau: float, alpha: float) -> Tree:
    """f_τ = f / (1 + α τ |u|^(2q))^(1/2)."""
    return f * s.rsqrt(1 + alpha * tau * _size(2 * q))


def tamed_diffusion(g: Tree, q: float, tau: float, alpha: float) -> Tree:
    """g_τ = g / (1 + √(α τ) |u|^q)^(1/2)."""
    return g * s.rsqrt(1 + math.sqrt(alpha * tau) * _size(q))


def slope_factor(f: Tree, source: Tree, tau: float) -> Tree:
    """1/s, where s = (1 + τ² f′²)^(1/2)."""
    return s.damping(tau * s.finite_slope(f, source, tau))


def _size(power: float) -> Tree:
    """|u|^power, in the form that is cheapest to evaluate."""
    if power % 2 == 0:
        return s.u ** int(power)
    if power % 0.5 == 0:
        return s.absolute(s.u) ** sympy.Rational(int(2 * power), 2)
    return s.power(s.absolute(s.u), sympy.Float(power))


@dataclass(frozen=True)
class Taming:
    """An equation's coefficients as a scheme treats them.

    Attributes:
        dt, scale: The scheme's step and `taming_scale`.
        f: The Itô drift.
        g: The noise's amplitude, or 0 if there is no noise.
        q: f grows like |u|^(q+1). Infinite if it outgrows every power.
        kind: "slope", "both", "drift" or "none".
        coupling: In a system, the group whose common factor this field takes.
        multiplier: For a step τ, what is taken off f so that the taming keeps the mass.
        edges: The bounds of all fields, inside which g's growth is judged. That of f serves
            only the paper's formulas, which are for all real u.
        range: How a scheme adds the noise.
    """

    equation: Equation
    dt: float
    scale: float | str
    f: Tree
    g: Tree
    f_growth: Growth
    g_growth: Growth
    q: float
    kind: str
    coupling: Coupling | None = None
    edges: Edges = NO_EDGES
    multiplier: Callable[[float], Tree] | None = None
    range: Range = UNBOUNDED

    @property
    def coefficients(self) -> sympy.Tuple:
        """f, g and the source, to ask what they depend on."""
        return sympy.Tuple(self.f, self.g, self.equation.source_tree)

    @property
    def drift(self) -> Tree:
        """f + source, untamed."""
        return self.edges.of_drift(self.f) + self.equation.source_tree

    @property
    def restoring(self) -> tuple[float, float]:
        """The least and greatest L in f ~ −L u |u|^q."""
        low, high = self.f_growth.limits(self.q + 1)
        return -high, -low

    def alpha(self, tau: float) -> float:
        """The taming scale; "auto" is max(1, τL²)."""
        if self.kind == "slope":
            return 1.0
        if self.scale != "auto":
            return float(self.scale)
        if math.isinf(L := self.f_growth.amplitude(self.q + 1)):
            raise InputError(
                f'scheme.taming_scale = "auto": f grows faster than |u|^(q+1) with q = {self.q:g}. '
                f"Raise {self.equation.key}.q, or give taming_scale a number."
            )
        return max(1.0, tau * L * L)

    def far_out(self, tau: float, s2: float) -> tuple[Any, Any]:
        """τ f_τ/u and τ s² (g_τ/u)² as |u| → ∞ on either side, for any taming but the slope."""
        if self.kind == "none" and not self.f_growth.at_most_linear:
            return math.nan, math.nan
        reach = math.sqrt(tau / self.alpha(tau)) if self.kind in PAPER else tau
        power, span = (self.q / 2 + 1, reach) if self.kind == "both" else (1, tau)
        return -reach * np.array(self.restoring), span * self.far_noise(power, s2)

    def far_noise(self, power: float, s2: float) -> float:
        """c² s², where |g| ~ c |u|^power and s² is the noise's variance."""
        c = self.g_growth.amplitude(power)
        return c * c * s2 if s2 else 0.0

    def factor(self, tau: float) -> Tree:
        """What the slope taming multiplies by. The other tamings have 1."""
        if self.kind != "slope":
            return sympy.S.One
        if self.coupling:
            return self.coupling.root(tau) ** 2
        return self.edges.of_drift(slope_factor(self.f, self.equation.source_tree, tau), 1)

    def f_tau(self, tau: float) -> Tree:
        """f + source, tamed. The paper's taming leaves the source alone."""
        if self.kind in PAPER:
            f = self.edges.of_drift(self.f)
            return tamed_drift(f, self.q, tau, self.alpha(tau)) + self.equation.source_tree
        return (self.drift - (self.multiplier(tau) if self.multiplier else 0)) * self.factor(tau)

    def g_tau(self, tau: float) -> Tree:
        if self.kind == "both":
            return tamed_diffusion(self.g, self.q, tau, self.alpha(tau))
        if not s.fields_in(self.g) or self.kind != "slope":
            return self.g
        if self.coupling:
            return self.g * self.coupling.root(tau)
        return self.g * self.factor(tau) ** sympy.S.Half

    @property
    def overflow(self) -> float:
        """The size of state past which a step overflows.

        In the paper's taming |u|^(2q) does so before f, and would turn f_τ into a harmless 0.
        """
        return 10 ** (140 / max(self.q, 1)) if self.kind in PAPER else 1e140
