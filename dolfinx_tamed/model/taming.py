"""The tamings: Liu and Shen's (arXiv:2502.19117, section 2.3), and one by the slope of f."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

from mpi4py import MPI

import numpy as np
import sympy
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import degree_bound
from dolfinx_tamed.expressions.probing import in_u_alone
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.bounds import Range
from dolfinx_tamed.model.edges import Edges
from dolfinx_tamed.model.equation import Equation
from dolfinx_tamed.model.growth import Growth

if TYPE_CHECKING:
    from dolfinx_tamed.model.schemes import Scheme

PAPER = ("both", "drift")
NO_EDGES = Edges()


def tamed_drift(f: Tree, q: float, tau: float, alpha: float) -> Tree:
    """f_τ = f / (1 + α τ |u|^(2q))^(1/2)."""
    return f * s.rsqrt(1 + alpha * tau * _size(2 * q))


def tamed_diffusion(g: Tree, q: float, tau: float, alpha: float) -> Tree:
    """g_τ = g / (1 + √(α τ) |u|^q)^(1/2)."""
    return g * s.rsqrt(1 + math.sqrt(alpha * tau) * _size(q))


def slope_factor(f: Tree, source: Tree, tau: float) -> Tree:
    """1/s, where s = (1 + τ² f′²)^(1/2)."""
    return s.damping(tau * finite_slope(f, source, tau))


def finite_slope(f: Tree, source: Tree, tau: float) -> Tree:
    """f′. Where that is infinite the state would stick, so the untamed step's chord stands in."""
    if not s.has_roots(f) or not f.has(s.u):
        return s.slope(f)
    move = tau * (f + source)
    moved = f.xreplace({s.u: s.u + move} | {k: k for k in f.atoms(*s.REDUCTIONS)})
    return s.or_else(s.slope(f), s.or_else((moved - f) / move, 0))


def coupled(tamings: Sequence["Taming"]) -> list["Taming"]:
    """Those of a system's fields, with one factor for all.

    In it f′² is Σ |∂f_i/∂u_j · ∂f_j/∂u_i|, which is free of each field's units.
    """
    drifts = [s.seen_by_all(k, taming.f) for k, taming in enumerate(tamings)]
    terms = []
    for i, j in itertools.combinations(range(len(drifts)), 2):
        if drifts[i].has(s.field(j)) and drifts[j].has(s.field(i)):
            term = s.slope(drifts[i], of=s.field(j)) * s.slope(drifts[j], of=s.field(i))
            terms.append(
                2
                * s.absolute(
                    term if degree_bound(in_u_alone(term)) < math.inf else s.or_else(term, 0)
                )
            )

    @functools.cache
    def size(tau: float) -> Tree:
        own = (finite_slope(taming.f, taming.equation.source_tree, tau) for taming in tamings)
        squares = (s.seen_by_all(k, slope) ** 2 for k, slope in enumerate(own))
        return sympy.Add(*squares, *terms) ** sympy.S.Half

    kind = "slope" if any(taming.kind == "slope" for taming in tamings) else "none"
    return [
        replace(taming, kind=kind, coupling=lambda tau, k=k: s.seen_from(k, size(tau)))  # type: ignore[misc]
        for k, taming in enumerate(tamings)
    ]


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
        f: The Itô drift.
        g: The noise's amplitude, or 0 if there is no noise.
        q: f grows like |u|^(q+1). Infinite if it outgrows every power.
        kind: "slope", "both", "drift" or "none".
        coupling: In a system, what stands in for f′ at a step τ.
        edges: The bounds of all fields, inside which g's growth is judged. That of f serves
            only the paper's formulas, which are for all real u.
    """

    equation: Equation
    scheme: "Scheme"
    f: Tree
    g: Tree
    f_growth: Growth
    g_growth: Growth
    q: float
    kind: str
    coupling: Callable[[float], Tree] | None = None
    edges: Edges = NO_EDGES
    range: ClassVar[Range] = Range()

    @classmethod
    def choose(
        cls,
        equation: Equation,
        scheme: "Scheme",
        noisy: bool,
        fields: NDArray[np.float64],
        comm: MPI.Comm,
        kind: str,
        edges: Edges = NO_EDGES,
    ) -> "Taming":
        """Settle q, and take "auto" for the paper's taming if f has a q.

        `fields` are the rows of `printing.FIELDS`.
        """
        f, g = equation.ito_drift(noisy), equation.g_tree if noisy else sympy.S.Zero
        f_growth, g_growth = Growth(f, fields, comm), Growth(edges.within(g), fields, comm)
        g = edges.or_else(g)
        q = max(f_growth.degree - 1, 0) if equation.q is None else equation.q
        has_q = equation.q is not None or q == 0 or f_growth.is_power
        if (is_coupled := len(equation.unknowns) > 1) and kind in PAPER:
            raise InputError(
                f'scheme.taming = "{kind}" is the paper\'s, for one field. Use "auto" or "slope".'
            )
        if kind == "auto" and (is_coupled or edges.ranges or f.has(s.t, *s.REDUCTIONS)):
            is_linear = degree_bound(in_u_alone(f)) <= 1
            kind, q, has_q = ("drift", 0, True) if is_linear else ("slope", q, has_q)
        if kind == "auto":
            kind = "slope" if not has_q else "drift" if g_growth.at_most_linear else "both"
        kind = scheme.settle_taming(kind, g_growth)
        if kind in PAPER and not has_q:
            raise InputError(
                f"equation.f = {shorten(equation.f)}: at large u it is not finite, or grows like "
                f'no power, so the q of taming = "{kind}" cannot be found. Use taming = "slope". '
                "Or set equation.q, for |f| ~ |u|^(q+1)."
            )
        kind = "none" if kind in PAPER and q == 0 else kind
        return cls(equation, scheme, f, g, f_growth, g_growth, q, kind, edges=edges)

    @property
    def coefficients(self) -> sympy.Tuple:
        """f, g and the source, to ask what they depend on."""
        return sympy.Tuple(self.f, self.g, self.equation.source_tree)

    @property
    def restoring(self) -> tuple[float, float]:
        """The least and greatest L in f ~ −L u |u|^q."""
        low, high = self.f_growth.limits(self.q + 1)
        return -high, -low

    def alpha(self, tau: float) -> float:
        """The taming scale; "auto" is max(1, τL²)."""
        if self.kind == "slope":
            return 1.0
        if self.scheme.taming_scale != "auto":
            return float(self.scheme.taming_scale)
        if math.isinf(L := self.f_growth.amplitude(self.q + 1)):
            raise InputError(
                f'scheme.taming_scale = "auto": f grows faster than |u|^(q+1) with q = {self.q:g}. '
                "Raise equation.q, or give taming_scale a number."
            )
        return max(1.0, tau * L * L)

    def factor(self, tau: float) -> Tree:
        """What the slope taming multiplies by. The other tamings have 1."""
        if self.kind != "slope":
            return sympy.S.One
        if self.coupling:
            return self.edges.of_drift(self._common_root(tau) ** 2, 1)
        return self.edges.of_drift(slope_factor(self.f, self.equation.source_tree, tau), 1)

    def f_tau(self, tau: float) -> Tree:
        """f + source, tamed. The paper's taming leaves the source alone."""
        f = self.edges.of_drift(self.f)
        if self.kind in PAPER:
            return tamed_drift(f, self.q, tau, self.alpha(tau)) + self.equation.source_tree
        return (f + self.equation.source_tree) * self.factor(tau)

    def g_tau(self, tau: float) -> Tree:
        if self.kind == "both":
            return tamed_diffusion(self.g, self.q, tau, self.alpha(tau))
        if not s.fields_in(self.g) or self.kind != "slope":
            return self.g
        if self.coupling:
            return self.g * self.edges.of_drift(self._common_root(tau), 1)
        return self.g * self.factor(tau) ** sympy.S.Half

    def _common_root(self, tau: float) -> Tree:
        """1/√s. From it each field gets both of its factors with no root of its own."""
        assert self.coupling
        return s.root_damping(tau**2 * self.coupling(tau) ** 2)

    @property
    def overflow(self) -> float:
        """The size of state past which a step overflows.

        In the paper's taming |u|^(2q) does so before f, and would turn f_τ into a harmless 0.
        """
        return 10 ** (140 / max(self.q, 1)) if self.kind in PAPER else 1e140
