"""Numbers that only rounding tells apart count as equal: 3 · 0.3 and 0.9, or mean(1) and 1."""

import functools
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import sympy

from dolfinx_tamed.backends.interface import Probe, probe_symbol
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.symbols import Tree

_ULP = sys.float_info.epsilon
_OF_A_VALUE = 64 * _ULP


def as_written(t: float) -> float:
    """A time, or the short decimal that it misses by rounding."""
    short = float(f"{t:.12g}")
    return short if abs(short - t) <= 2 * _ULP * t else float(t)


@dataclass(frozen=True)
class Ties:
    """Rewrites formulas in t and probes.

    Attributes:
        shares: By what share of itself rounding may have moved each of those.
        largest: The same for a number of unknown make.
    """

    shares: Mapping[Tree, float]
    largest: float

    @classmethod
    def of(cls, probes: Sequence[Probe], nodes: int) -> Self:
        of_a_sum = _OF_A_VALUE + _ULP * nodes / 4  # equal terms round the same way
        shares = {
            probe_symbol(k): _OF_A_VALUE if probe.kind in ("min", "max", "point") else of_a_sum
            for k, probe in enumerate(probes)
        }
        return cls(shares | {s.t: _OF_A_VALUE}, of_a_sum)

    def in_comparisons(self, tree: Tree) -> Tree:
        """With a < b only where rounding does not explain it, and so a >= b wherever it does."""
        comparisons = {k for k in tree.atoms(s.less) if any(map(self._error, k.args))}

        @functools.cache
        def walk(node: Tree) -> Tree:
            if node.is_Atom:
                return node
            parts = [walk(part) for part in node.args]
            if node in comparisons:
                parts[0] += s.or_else(sympy.Add(*map(self._error, node.args)), 0)
            return node.func(*parts)

        return walk(tree) if comparisons else tree

    def at_target(self, tree: Tree, target: float) -> Tree:
        """The target in place of the values that only rounding keeps from it."""
        value, slack = self.in_comparisons(tree), s.or_else(self._error(tree), 0)
        return s.where(s.less(slack, s.absolute(value - target)), value, sympy.Float(target))

    def _error(self, tree: Tree) -> Tree:
        """To first order. It does not vanish where terms cancel, as in 1 - mean(u)."""

        def scaled(slope: Tree, part: Tree) -> Tree:
            slope = sympy.S(slope)
            return (abs(slope) if slope.is_Number else s.absolute(slope)) * walk(part)

        @functools.cache
        def walk(node: Tree) -> Tree:
            parts = node.args
            if not any(symbol in self.shares for symbol in node.free_symbols):
                return sympy.S.Zero
            if node.is_Atom:
                return self.shares[node] * s.absolute(node)
            if node.is_Add:
                return sympy.Add(*map(walk, parts))
            if node.is_Pow:
                return scaled(node.exp * node.base ** (node.exp - 1), node.base)
            if node.is_Mul:
                others = (sympy.Mul(*parts[:k], *parts[k + 1 :]) for k in range(len(parts)))
                return sympy.Add(*map(scaled, others, parts, strict=False))
            if node.slopes is not None:
                return sympy.Add(*map(scaled, node.slopes(*parts), parts, strict=False))
            *condition, a, b = parts
            if walk(a) == walk(b):
                return walk(a)
            takes_a = s.less(b, a) if node.func is s.maximum else s.less(a, b)
            return s.where(*(condition or [takes_a]), walk(a), walk(b))

        return walk(tree)
