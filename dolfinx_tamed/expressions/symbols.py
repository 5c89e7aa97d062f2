"""The variables and functions that an expression tree may hold.

The functions are opaque to SymPy, so it never starts a search
for simplifications on text that a user typed.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import sympy

from dolfinx_tamed.expressions.differences import Derivative, Reordered
from dolfinx_tamed.expressions.draw import draw

type Tree = sympy.Expr

u, x, y, z, t = sympy.symbols("u x y z t")
POSITION = (x, y, z)
dW = sympy.Symbol("dW")  # the noise increment
variance = sympy.Symbol("variance")  # Σ q_m e_m(x)², the noise's variance per unit time


def field(number: int) -> sympy.Symbol:
    """A field of a system."""
    return sympy.Symbol(f"field{number}")


def states(count: int) -> list[sympy.Symbol]:
    """The symbols of so many fields. One alone is u."""
    return [u] if count == 1 else [field(k) for k in range(count)]


def fields_in(tree: Tree) -> set[sympy.Symbol]:
    """Those that a tree uses, u included."""
    return {k for k in tree.free_symbols if k == u or k.name.startswith("field")}


def variance_of(number: int) -> sympy.Symbol:
    return sympy.Symbol(f"variance{number}")


def seen_by_all(number: int, tree: Tree) -> Tree:
    """A tree of one field's equation, in which u is that field, with `field` in its place."""
    return tree.xreplace({u: field(number), variance: variance_of(number)})


def seen_from(number: int, tree: Tree) -> Tree:
    return tree.xreplace({field(number): u, variance_of(number): variance})


class Function(sympy.Function):
    """A function with a NumPy form, and a C form unless it wraps a Python callable."""

    numpy: Callable[..., Any]
    c_name: str | None
    slopes: Callable[..., tuple[Any, ...]] | None  # None if it only chooses among its arguments

    def _eval_evalf(self, prec: int) -> None:
        return None


def define(
    name: str,
    numpy: Callable[..., Any],
    slopes: Callable[..., tuple[Any, ...]] | None,
    c_name: str | None,
) -> Any:
    """A new kind of `Function`."""
    members = {"numpy": staticmethod(numpy), "c_name": c_name}
    members["slopes"] = slopes and staticmethod(slopes)
    return type(name, (Function,), members)


def _erf(a: Any) -> Any:
    from scipy.special import erf  # slow to import

    return erf(a)


def _less(a: Any, b: Any) -> Any:
    return np.where(np.isnan(a) | np.isnan(b), np.nan, a < b)


def _where(condition: Any, a: Any, b: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b))


def _or_else(a: Any, b: Any) -> Any:
    return np.where(np.isfinite(a), a, b)


def _times(a: Any, b: Any) -> Any:
    return np.where((a == 0) | (b == 0), 0.0, a * b)


_HALF = sympy.S.Half
sin: Any = define("sin", np.sin, lambda a: (cos(a),), "sin")
cos: Any = define("cos", np.cos, lambda a: (-sin(a),), "cos")
tan: Any = define("tan", np.tan, lambda a: (1 + tan(a) ** 2,), "tan")
asin = define("asin", np.arcsin, lambda a: ((1 - a**2) ** -_HALF,), "asin")
acos = define("acos", np.arccos, lambda a: (-((1 - a**2) ** -_HALF),), "acos")
atan = define("atan", np.arctan, lambda a: (1 / (1 + a**2),), "atan")
atan2 = define("atan2", np.arctan2, lambda a, b: (b / (a**2 + b**2), -a / (a**2 + b**2)), "atan2")
sinh: Any = define("sinh", np.sinh, lambda a: (cosh(a),), "sinh")
cosh: Any = define("cosh", np.cosh, lambda a: (sinh(a),), "cosh")
tanh: Any = define("tanh", np.tanh, lambda a: (1 - tanh(a) ** 2,), "tanh")
asinh = define("asinh", np.arcsinh, lambda a: ((1 + a**2) ** -_HALF,), "asinh")
acosh = define("acosh", np.arccosh, lambda a: ((a**2 - 1) ** -_HALF,), "acosh")
atanh = define("atanh", np.arctanh, lambda a: (1 / (1 - a**2),), "atanh")
exp: Any = define("exp", np.exp, lambda a: (exp(a),), "exp")
log = define("log", np.log, lambda a: (1 / a,), "log")
erf = define("erf", _erf, lambda a: (2 / np.sqrt(np.pi) * exp(-(a**2)),), "erf")
sign = define("sign", np.sign, lambda a: (0,), "tamed_sign")
floor = define("floor", np.floor, lambda a: (0,), "floor")
absolute = define("absolute", np.abs, lambda a: (sign(a),), "fabs")
less = define("less", _less, lambda a, b: (0, 0), "tamed_less")
mod = define("mod", np.mod, lambda a, b: (1, -floor(a / b)), "tamed_mod")
minimum = define("minimum", np.minimum, None, "tamed_minimum")
maximum = define("maximum", np.maximum, None, "tamed_maximum")
where = define("where", _where, None, "tamed_where")
or_else = define("or_else", _or_else, None, "tamed_or_else")  # a if it is finite, else b
times = define("times", _times, lambda a, b: (b, a), "tamed_times")  # a b, with 0 · ∞ = 0
power: Any = define(
    "power", np.power, lambda a, b: (b * power(a, b - 1), power(a, b) * log(a)), "pow"
)
# For arguments of at least 1, as in the taming factors.
rsqrt: Any = define(
    "rsqrt", lambda a: 1 / np.sqrt(a), lambda a: (-(rsqrt(a) ** 3) / 2,), "tamed_rsqrt"
)
# 1 / √(1 + a²), also where a² would overflow.
damping: Any = define(
    "damping", lambda a: 1 / np.hypot(1, a), lambda a: (-a * damping(a) ** 3,), "tamed_damping"
)
# Only stages hold these two, so nothing asks for their slopes.
quotient = define("quotient", np.divide, None, "tamed_quotient")
inside = define("inside", draw, None, "tamed_inside")
# (1 + a)^(−1/4), the root of a system's taming factor.
root_damping: Any = define(
    "root_damping",
    lambda a: (1 + a) ** -0.25,
    lambda a: (-(root_damping(a) ** 5) / 4,),
    "tamed_root_damping",
)


def _over_the_domain(_: Any) -> Any:
    raise AssertionError("A mean needs the whole mesh, so it must be a stage of its own.")


# One node has next to no part in them, so they have no slope.
mean: Any = define("mean", _over_the_domain, lambda a: (0,), "")
integral: Any = define("integral", _over_the_domain, lambda a: (0,), "")
REDUCTIONS = (mean, integral)

_serial_numbers = itertools.count()


def wrap(function: Callable[..., Any], *arguments: Tree) -> Tree:
    """A tree that calls a vectorised Python function."""

    def slopes(*at: Tree) -> tuple[Any, ...]:
        def of(k: int) -> Tree:
            first = Reordered(function, k) if k else function
            return wrap(Derivative.of(first), at[k], *at[:k], *at[k + 1 :])

        return tuple(of(k) if argument.has(u) else 0 for k, argument in enumerate(at))

    return define(f"python{next(_serial_numbers)}", function, slopes, None)(*arguments)


def slope(tree: Tree, factor: Tree = sympy.S.One, of: sympy.Symbol = u) -> Tree:
    """`factor` times the derivative. Where that comes to 0 · ∞, as for u √|u|, it is 0."""
    if of != u:
        swap = {u: of, of: u}
        return slope(tree.xreplace(swap), factor.xreplace(swap)).xreplace(swap)
    plain = factor * _derivative(tree, operator.mul)
    if not has_roots(tree) and _levels_off(tree) and _has_poles(plain):
        terms = [(k, factor * _derivative(k, operator.mul)) for k in sympy.Add.make_args(tree)]
        return sympy.Add(*(or_else(own, 0) if _levels_off(k) else own for k, own in terms))
    if not (has_roots(tree) and _has_poles(plain)):
        return plain

    def multiply(a: Tree, b: Tree) -> Tree:
        return a * b if sympy.S(a).is_Number or sympy.S(b).is_Number else times(a, b)

    return or_else(plain, multiply(factor, _derivative(tree, multiply)))


def finite_slope(f: Tree, source: Tree, tau: float) -> Tree:
    """f′. Where that is infinite the state would stick, so the untamed step's chord stands in."""
    if not has_roots(f) or not f.has(u):
        return slope(f)
    move = tau * (f + source)
    moved = f.xreplace({u: u + move} | {k: k for k in f.atoms(*REDUCTIONS)})
    return or_else(slope(f), or_else((moved - f) / move, 0))


def slopes(tree: Tree, symbols: Iterable[sympy.Symbol]) -> dict[sympy.Symbol, Tree]:
    """`slope` by each symbol. A polynomial in many of them takes only one pass."""
    is_whole = all(p.exp.is_Integer and p.exp > 0 for p in tree.atoms(sympy.Pow))
    if tree.atoms(Function) or not is_whole:
        return {symbol: slope(tree, of=symbol) for symbol in symbols}

    @functools.cache
    def walk(node: Tree) -> dict[Tree, Tree]:
        terms: dict[Tree, list[Tree]] = {node: [sympy.S.One]} if node.is_Symbol else {}
        for k, part in enumerate(node.args):
            if inner := walk(part):
                others = sympy.Mul(*node.args[:k], *node.args[k + 1 :]) if node.is_Mul else 1
                outer = node.exp * part ** (node.exp - 1) if node.is_Pow else others
                for symbol, own in inner.items():
                    terms.setdefault(symbol, []).append(outer * own)
        return {symbol: sympy.Add(*own) for symbol, own in terms.items()}

    return {symbol: walk(tree).get(symbol, sympy.S.Zero) for symbol in symbols}


def _levels_off(tree: Tree) -> bool:
    """Whether it may be finite where a part of it is not, so that its slope is ∞/∞ there.

    So it is with 1/(1 + exp u) at a large u, and with 1/(1 + K/u) at 0.
    """

    def has_pole(part: Tree) -> bool:
        poles = [*part.atoms(log), *(p for p in part.atoms(sympy.Pow) if p.exp < 0)]
        return any(pole.has(u) for pole in poles)

    outer = [*tree.atoms(Function), *(p for p in tree.atoms(sympy.Pow) if p.exp < 0)]
    return tree.has(exp, sinh, cosh) or any(has_pole(k) for node in outer for k in node.args)


def has_roots(tree: Tree) -> bool:
    """Whether its slope might be infinite where its value is not."""
    steep = [p for p in tree.atoms(sympy.Pow) if not p.exp.is_Integer]
    steep += [f for f in tree.atoms(Function) if f.func in (power, asin, acos, acosh)]
    return uses_python(tree) or any(part.has(u) for part in steep)


def _has_poles(tree: Tree) -> bool:
    return tree.has(power) or uses_python(tree) or any(p.exp < 0 for p in tree.atoms(sympy.Pow))


def _derivative(tree: Tree, multiply: Callable[[Tree, Tree], Tree]) -> Tree:
    """SymPy's own takes exponential time on nested functions."""

    @functools.cache
    def walk(node: Tree) -> Tree:
        if node.is_Atom:
            return sympy.S(int(node == u))
        parts = list(node.args)
        if node.is_Add:
            return sympy.Add(*map(walk, parts))
        if node.is_Pow:
            return multiply(node.exp * node.base ** (node.exp - 1), walk(node.base))
        if node.is_Mul:  # by halves, so that a long product does not square its length
            left, right = sympy.Mul(*parts[: len(parts) // 2]), sympy.Mul(*parts[len(parts) // 2 :])
            return multiply(walk(left), right) + multiply(left, walk(right))
        if node.slopes is not None:
            return sympy.Add(*map(multiply, node.slopes(*parts), map(walk, parts), strict=True))
        # The branch that is not taken may have no slope at all.
        *condition, a, b = parts
        if (both := (walk(a), walk(b)))[0] == both[1]:
            return both[0]
        if node.func in (minimum, maximum):
            return where(less(a, b) if node.func is minimum else less(b, a), *both)
        return node.func(*condition, *both)

    return walk(tree)


def uses_python(tree: Tree) -> bool:
    """Whether a tree calls a Python function, and so has no C form."""
    return any(call.c_name is None for call in tree.atoms(Function))
