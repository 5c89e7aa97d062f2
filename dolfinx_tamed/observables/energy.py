"""The potential V(u) = −∫₀ᵘ f of the observable `energy`."""

from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import MAX_STATEMENTS, degree_bound
from dolfinx_tamed.expressions.probing import landmarks, sample
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.observables.antiderivative import Table, integrate

_AT_ONCE = 256  # points that are integrated together, each with up to some thousand panels


def local_drift(f: Tree) -> Tree | None:
    """f less a mean that is added to it, as the one that keeps the mass. None for other means."""
    local = f.xreplace(dict.fromkeys(means := f.atoms(*s.REDUCTIONS), sympy.S.Zero))
    symbols = {mean: sympy.Dummy() for mean in means}
    weights = (s.slope(f.xreplace(symbols), of=symbol) for symbol in symbols.values())
    return None if any(weight.has(s.u) for weight in weights) else local


def potential(f: Tree) -> Tree:
    """V as a tree: exact for a polynomial, and from tables where f is a sum of a(x) b(u)."""
    if (degree := degree_bound(f)) < 64:
        points, weights = np.polynomial.legendre.leggauss(int(degree) // 2 + 1)
        rule = list(zip(((1 + points) / 2).tolist(), (weights / 2).tolist(), strict=True))
        if len(rule) * len(f.atoms(sympy.Expr)) < MAX_STATEMENTS:
            return -s.u * sympy.Add(*(w * f.xreplace({s.u: point * s.u}) for point, w in rule))
    if f.free_symbols == {s.u}:
        return _tabulated(f)
    if f.is_Add:
        plain = [term for term in f.args if term.free_symbols <= {s.u}]
        terms = [sympy.Add(*plain), *(term for term in f.args if term not in plain)]
        return sympy.Add(*map(potential, terms))
    if f.func is s.where and not f.args[0].has(s.u):
        return s.where(f.args[0], *map(potential, f.args[1:]))
    factor, rest = f.as_independent(s.u, as_Add=False)
    if rest == 1:
        return -s.u * f
    return _point_by_point(f) if factor == 1 else factor * potential(rest)


def _tabulated(f: Tree) -> Tree:
    marks = landmarks(f)
    pieces = 64 if s.uses_python(f) else 4  # a callable has no landmarks, so it is searched
    with np.errstate(all="ignore"):
        above = Table(lambda u: -sample(f, u), marks, pieces)
        below = Table(lambda u: sample(f, -u), -marks, pieces)

    def look_up(u: Any) -> NDArray[np.float64]:
        u = np.asarray(u, float)
        values = np.full(u.shape, np.nan)
        values[u >= 0] = above(u[u >= 0])
        if (rest := np.isnan(values) & (u <= 0)).any():
            values[rest] = below(-u[rest])
        return values

    return s.wrap(look_up, s.u)


def _point_by_point(f: Tree) -> Tree:
    others = sorted(f.free_symbols - {s.u}, key=str)

    def some(ends: NDArray[np.float64], *fields: NDArray[np.float64]) -> NDArray[np.float64]:
        def integrand(u: NDArray[np.float64], owner: NDArray[np.int64]) -> NDArray[np.float64]:
            given = zip(others, fields, strict=True)
            return -sample(f, u, **{symbol.name: row[owner, None] for symbol, row in given})

        return integrate(integrand, ends)

    def integral(*arguments: Any) -> NDArray[np.float64]:
        table = np.array(np.broadcast_arrays(*arguments), float)
        rows = table.reshape(len(table), -1)
        parts = [some(*rows[:, k : k + _AT_ONCE]) for k in range(0, rows.shape[1], _AT_ONCE)]
        return np.concatenate([[], *parts]).reshape(table.shape[1:])

    return s.wrap(integral, s.u, *others)
