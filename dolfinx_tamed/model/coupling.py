"""The slope taming of a system: one factor for the fields whose reactions depend on each other."""

import itertools
import math
from collections.abc import Iterable

import sympy

from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import degree_bound
from dolfinx_tamed.expressions.probing import in_u_alone
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.edges import Edges


class Coupling:
    """A group of fields. Their common factor keeps what their reactions conserve.

    Its formula has a term for each pair of fields. So the tamed coefficients hold only a symbol
    for it, which `formulas` explains, and a step works it out once for all.

    Attributes:
        members: The f and the source of the fields, by their numbers.
        formulas: 1/√s, in `field` symbols, for each symbol that `root` has given.
    """

    def __init__(self, members: dict[int, tuple[Tree, Tree]], edges: Edges) -> None:
        self.members, self.formulas = members, dict[sympy.Symbol, Tree]()
        self._edges, self._squares = edges, dict[float, Tree]()  # those of the first
        drifts = {k: s.seen_by_all(k, f) for k, (f, _) in members.items()}
        used = {k: s.fields_in(f) for k, f in drifts.items()}
        is_polynomial = {k: degree_bound(in_u_alone(f)) < math.inf for k, f in drifts.items()}
        slopes = {k: s.slopes(f, used[k] - {s.field(k)}) for k, f in drifts.items()}
        self._pairs = []
        for i, j in itertools.combinations(members, 2):
            if s.field(j) in used[i] and s.field(i) in used[j]:
                term = slopes[i][s.field(j)] * slopes[j][s.field(i)]
                is_finite = is_polynomial[i] and is_polynomial[j]
                self._pairs.append(2 * s.absolute(term if is_finite else s.or_else(term, 0)))

    def square(self, tau: float) -> Tree:
        """What stands for f′²: Σ |∂f_i/∂u_j · ∂f_j/∂u_i|, which is free of each field's units."""
        if tau not in self._squares:
            members = self.members.items()
            own = (s.seen_by_all(k, s.finite_slope(*trees, tau)) ** 2 for k, trees in members)
            self._squares[tau] = sympy.Add(*own, *self._pairs)
        return self._squares[tau]

    def root(self, tau: float) -> sympy.Symbol:
        """1/√s. From it each field gets both of its factors with no root of its own."""
        symbol = sympy.Symbol(f"common{next(iter(self.members))}_{tau.hex()}")
        if symbol not in self.formulas:
            self.formulas[symbol] = self._on_bounds(s.root_damping(tau**2 * self.square(tau)), 1)
        return symbol

    def steepness(self, tau: float) -> Tree:
        """What stands for |f′|."""
        return self._on_bounds(sympy.Pow(self.square(tau), sympy.S.Half, evaluate=False), 0)

    def _on_bounds(self, tree: Tree, default: int) -> Tree:
        first, edges = next(iter(self.members)), self._edges
        if not (edges.stand_ins or edges.has_gaps):
            return tree
        return s.seen_by_all(first, edges.of_drift(s.seen_from(first, tree), default))


def common_formulas(couplings: Iterable[Coupling | None]) -> dict[sympy.Symbol, Tree]:
    """The `formulas` of them all."""
    return {k: tree for group in couplings if group for k, tree in group.formulas.items()}
