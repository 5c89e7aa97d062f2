"""The equation dX = (κ ΔX + f(X) + source) dt + g(X) dW."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.model import symbols as s
from dolfinx_tamed.model.parser import MAX_POWER, parse_parameters
from dolfinx_tamed.model.symbols import Tree
from dolfinx_tamed.model.values import choice, function_tree, positive, settle

type Coefficient = str | float | Callable[..., Any]


@dataclass(frozen=True)
class Equation:
    """A stochastic reaction–diffusion equation.

    Args:
        f: The reaction: an expression in u, x, y, z, or a callable `f(u)` or `f(u, x)`.
        g: The noise's amplitude (not its variance), given like `f`.
        parameters: Named numbers for every expression of the problem.
        kappa: The diffusion coefficient.
        q: f grows like |u|^(q+1). By default it is found from f.
        source: Added to f, untamed: an expression in x, y, z, t, or a callable `source(x, t)`.
        calculus: "ito" or "stratonovich".
    """

    f: Coefficient
    g: Coefficient = 1
    parameters: Mapping[str, float] = field(default_factory=dict)
    kappa: float = 1.0
    q: float | None = None
    source: Coefficient = 0
    calculus: str = "ito"

    f_tree: Tree = field(init=False, repr=False, compare=False)
    g_tree: Tree = field(init=False, repr=False, compare=False)
    source_tree: Tree = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        known = parse_parameters(self.parameters or {})
        settle(
            self,
            parameters=known,
            kappa=positive(self.kappa, "equation.kappa", known, or_zero=True),
            q=None if self.q is None else positive(self.q, "equation.q", known, or_zero=True),
            calculus=choice(self.calculus, "equation.calculus", ["ito", "stratonovich"]),
            f_tree=function_tree(self.f, "equation.f", [s.u, s.x], known),
            g_tree=function_tree(self.g, "equation.g", [s.u, s.x], known),
            source_tree=function_tree(self.source, "equation.source", [s.x, s.t], known),
        )
        if (self.q or 0) > MAX_POWER:
            raise InputError(f"equation.q = {self.q:g}: the limit is {MAX_POWER}.")

    @property
    def g_slope(self) -> Tree:
        """g g′, which Stratonovich's drift and Milstein's term share."""
        return s.slope(self.g_tree, factor=self.g_tree)

    def ito_drift(self, noisy: bool) -> Tree:
        """f, plus for Stratonovich noise the correction ½ g g′ Σ q_m e_m²."""
        if self.calculus == "ito" or not noisy:
            return self.f_tree
        return self.f_tree + self.g_slope * s.variance / 2


def allen_cahn(
    epsilon: float = 1.0,
    g: Coefficient = 1,
    *,
    parameters: Mapping[str, float] | None = None,
    kappa: float = 1.0,
    source: Coefficient = 0,
    calculus: str = "ito",
) -> Equation:
    """The Allen–Cahn equation, f = (u − u³)/ε².

    Expressions may use the parameter `epsilon`. The other arguments are those of `Equation`.
    """
    known = {**(parameters or {}), "epsilon": positive(epsilon, "epsilon")}
    return Equation("(u - u**3) / epsilon**2", g, known, kappa, None, source, calculus)
