"""The taming that a scheme gets for a system, or for means or bounds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.bounds import Range
from dolfinx_tamed.model.equation import Equation
from dolfinx_tamed.model.taming import Taming

type Entry = Callable[[Sequence[Any]], Tree]  # one tree that stands for a tree of each field


class _EachEquation(Equation):
    g_slope: Any = None


@dataclass(frozen=True, kw_only=True)
class EachField(Taming):
    """Its trees stand for each field's own, and its growths are those of the fastest field.

    Where a scheme puts another state in the place of u, all fields and means go there with it.
    """

    members: Sequence[Taming]
    entry: Entry

    @classmethod
    def of(cls, members: Sequence[Taming], entry: Entry, kept: Range) -> EachField:
        first, equation = max(members, key=lambda own: own.q), object.__new__(_EachEquation)
        slopes = [0 if k.g.is_zero else k.edges.or_else(k.equation.g_slope) for k in members]
        vars(equation).update(vars(first.equation), g_slope=entry(slopes))
        for name in ("f_tree", "g_tree", "source_tree"):
            vars(equation)[name] = entry([getattr(own.equation, name) for own in members])
        kappas = [math.nan if k.equation.material else k.equation.kappa for k in members]
        if members[1:] and len(set(kappas)) > 1:
            vars(equation)["kappa"] = entry(kappas)
        own = {name: entry([getattr(own, name) for own in members]) for name in "fg"}
        growth = min((own.g_growth for own in members), key=lambda growth: growth.at_most_linear)
        given: dict[str, Any] = {"equation": equation, "g_growth": growth, "range": kept}
        return cls(**vars(first) | own | given, members=members, entry=entry)

    @property
    def drift(self) -> Tree:
        return self.entry([own.drift for own in self.members])

    def factor(self, tau: float) -> Tree:
        return self.entry([own.factor(tau) for own in self.members])

    def f_tau(self, tau: float) -> Tree:
        return self.entry([own.f_tau(tau) for own in self.members])

    def g_tau(self, tau: float) -> Tree:
        return self.entry([own.g_tau(tau) for own in self.members])
