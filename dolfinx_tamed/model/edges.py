"""f and g on the bounds themselves, where a logarithm or a quotient has no value."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
import sympy

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import FIELDS, at_points, degree_bound
from dolfinx_tamed.expressions.probing import attempt, in_u_alone
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.bounds import Bounds, clipped
from dolfinx_tamed.parallel import together


@dataclass(frozen=True)
class Edges:
    """All by the symbols of one field's equation, in which u is that field.

    Attributes:
        ranges: The bounds of the fields that have them.
        stand_ins: Where f is taken, for a field that is on or next to a bound where f is infinite.
        has_gaps: Whether some f is 0 · ∞ on a bound and tends to 0 there, as u log u does.
    """

    ranges: Mapping[Tree, Bounds] = field(default_factory=dict)
    stand_ins: Mapping[Tree, Tree] = field(default_factory=dict)
    has_gaps: bool = False

    @classmethod
    def find(
        cls,
        drifts: Sequence[Tree],
        bounds: Sequence[Bounds | None],
        tau: float,
        fields: Array,
        comm: MPI.Comm,
    ) -> list[Edges]:
        """Those of each field, from its f + source at the rows of `printing.FIELDS`."""
        ranges = {s.field(k): ends for k, ends in enumerate(bounds) if ends}
        usual = {s.field(k): _usual(ends) for k, ends in enumerate(bounds)}
        drifts = [f.xreplace({s.u: s.field(k)}) for k, f in enumerate(drifts)]
        stand_ins, has_gaps = dict[Tree, Tree](), False
        for own, symbol in zip(drifts, usual, strict=True):
            rough = [f for f in drifts if f.has(symbol) and degree_bound(in_u_alone(f)) == math.inf]
            ends = ranges.get(symbol, (-math.inf, math.inf))
            for end, inward in _sides(ends) if rough else ():
                offsets = _offsets(end, ends)
                found = np.zeros(4)  # any pole, any gap, a pole of its own f, and minus the reach
                with together(comm):
                    for f in rough:
                        values = _along(f, symbol, end + inward * offsets, usual, fields, tau)
                        lacks = ~np.isfinite(_along(f, symbol, [end], usual, fields, tau)[0])
                        fades = abs(values[0]) <= 1e-2 * abs(values[len(offsets) // 3])
                        found[:2] += (is_pole := (lacks & ~fades).any()), (lacks & fades).any()
                        if f is own:
                            found[2:] = is_pole, -_reach(tau * inward * values, offsets)
                comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
                has_gaps |= bool(found[1])
                if not found[0]:
                    continue
                reach = zone = max(-found[3] * found[2], offsets[0])
                if own.free_symbols - {symbol, *FIELDS} or own.has(*s.REDUCTIONS):
                    # The rest of f was only a guess, so keep to what is small in any units.
                    span = ends[1] - ends[0]
                    reach = max(
                        min(reach, 1e-4 * span) if span < math.inf else 1e-4 * reach, offsets[0]
                    )
                    zone = reach if span < math.inf else 0.0
                is_in = _is_inside(symbol, end + inward * zone, inward)
                place = sympy.Float(end + inward * reach)
                stand_ins[symbol] = s.where(is_in, stand_ins.get(symbol, symbol), place)
        return [
            cls(
                {s.seen_from(k, symbol): ends for symbol, ends in ranges.items()},
                {s.seen_from(k, a): s.seen_from(k, b) for a, b in stand_ins.items()},
                has_gaps,
            )
            for k in range(len(drifts))
        ]

    def of_drift(self, tree: Tree, default: int = 0) -> Tree:
        """f, or a formula in f′, with a value on the bounds."""
        tree = tree.xreplace(self.stand_ins)
        return self.or_else(tree, default) if self.has_gaps else tree

    def or_else(self, tree: Tree, default: int = 0) -> Tree:
        """`default` where it has no value on a bound, if only through rounding."""
        used = [
            (k, side) for k, ends in self.ranges.items() if tree.has(k) for side in _sides(ends)
        ]
        if not used or degree_bound(in_u_alone(tree)) < math.inf:
            return tree
        is_in = sympy.Mul(*(_is_inside(symbol, *side) for symbol, side in used))
        return s.or_else(tree, s.where(is_in, tree, default))

    def within(self, tree: Tree) -> Tree:
        """With each field held just inside its range, to see how the tree grows there."""
        held = {}
        for symbol, ends in self.ranges.items():
            inner = list(ends)
            for end, inward in _sides(ends):
                inner[inward < 0] = end + inward * _offsets(end, ends)[0]
            held[symbol] = clipped(symbol, (inner[0], inner[1]))
        return tree.xreplace(held)


def _sides(ends: Bounds) -> Iterator[tuple[float, int]]:
    """Each finite end, and the sign of the way in."""
    return ((float(end), k) for end, k in zip(ends, (1, -1), strict=True) if math.isfinite(end))


def _is_inside(symbol: Tree, end: float, inward: int) -> Tree:
    return s.less(*(sympy.Float(end), symbol)[::inward])


def _usual(ends: Bounds | None) -> float:
    low, high = ends or (0, math.inf)
    return low + 1 if math.isinf(high) else high - 1 if math.isinf(low) else (low + high) / 2


def _offsets(end: float, ends: Bounds) -> Array:
    """Distances from an end, from the least that rounding allows."""
    least = max(4 * float(np.spacing(abs(end))), 1e-100)
    return np.geomspace(least, max(min((ends[1] - ends[0]) / 4, 1e30), least), 1200)


def _along(
    f: Tree, symbol: Tree, places: object, usual: Mapping[Tree, float], fields: Array, t: float
) -> Array:
    """f with a row for each place of one field, and the others and the means at usual values."""
    fixed = {k: sympy.Symbol(f"usual_{k}") for k in usual}
    f = f.replace(lambda k: k.func in s.REDUCTIONS, lambda k: k.args[0].xreplace(fixed))
    values = {k.name: v for own, v in usual.items() for k in (own, fixed[own])}
    values[symbol.name] = np.array(places)[:, None]  # type: ignore[assignment]
    return attempt(f, **values, t=t, **{"variance": 1.0} | at_points(fields))


def _reach(moves: Array, offsets: Array) -> float:
    """The distance d = τ f(d) that an implicit step goes from the bound, at the slowest node.

    Any nearer, the slope taming would hold a node back for many steps. It is short of f's zero.
    """
    passed = np.logical_and.accumulate(~(moves < offsets[:, None]).any(axis=1))
    return float(offsets[passed].max(initial=0))
