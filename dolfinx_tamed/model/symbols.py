"""The variables and functions that an expression tree may hold.

The functions are opaque to SymPy, so it never starts a search
for simplifications on text that a user typed.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

type Tree = sympy.Expr

u, x, y, z, t = sympy.symbols("u x y z t")
POSITION = (x, y, z)
dW = sympy.Symbol("dW")  # the noise increment
variance = sympy.Symbol("variance")  # Σ q_m e_m(x)², the noise's variance per unit time


class Function(sympy.Function):
    """A function with a NumPy form, and a C form unless it wraps a Python callable."""

    numpy: Callable[..., Any]
    c_name: str | None
    slopes: Callable[..., tuple[Any, ...]]

    def _eval_evalf(self, prec: int) -> None:
        return None


def define(
    name: str,
    numpy: Callable[..., Any],
    slopes: Callable[..., tuple[Any, ...]],
    c_name: str | None,
) -> Any:
    """A new kind of `Function`."""
    members = {"numpy": staticmethod(numpy), "slopes": staticmethod(slopes), "c_name": c_name}
    return type(name, (Function,), members)


def _erf(a: Any) -> Any:
    from scipy.special import erf  # slow to import

    return erf(a)


def _less(a: Any, b: Any) -> Any:
    return np.where(np.isnan(a) | np.isnan(b), np.nan, a < b)


def _where(condition: Any, a: Any, b: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b))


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
exp: Any = define("exp", np.exp, lambda a: (exp(a),), "exp")
log = define("log", np.log, lambda a: (1 / a,), "log")
erf = define("erf", _erf, lambda a: (2 / np.sqrt(np.pi) * exp(-(a**2)),), "erf")
sign = define("sign", np.sign, lambda a: (0,), "tamed_sign")
floor = define("floor", np.floor, lambda a: (0,), "floor")
absolute = define("absolute", np.abs, lambda a: (sign(a),), "fabs")
less = define("less", _less, lambda a, b: (0, 0), "tamed_less")
minimum = define("minimum", np.minimum, lambda a, b: (less(a, b), 1 - less(a, b)), "tamed_minimum")
maximum = define("maximum", np.maximum, lambda a, b: (less(b, a), 1 - less(b, a)), "tamed_maximum")
where: Any = define(
    "where", _where, lambda c, a, b: (0, where(c, 1, 0), where(c, 0, 1)), "tamed_where"
)
power: Any = define(
    "power", np.power, lambda a, b: (b * power(a, b - 1), power(a, b) * log(a)), "pow"
)
# For arguments of at least 1, as in the taming factors.
rsqrt: Any = define(
    "rsqrt", lambda a: 1 / np.sqrt(a), lambda a: (-(rsqrt(a) ** 3) / 2,), "tamed_rsqrt"
)

_serial_numbers = itertools.count()


def wrap(function: Callable[..., Any], *arguments: Tree) -> Tree:
    """A tree that calls a vectorised Python function. Only its first argument has a slope."""

    def difference(first: Any, *rest: Any) -> Any:
        step = 6e-6 * (1 + np.abs(first))  # the cube root of the rounding error
        return (function(first + step, *rest) - function(first - step, *rest)) / (2 * step)

    name = f"python{next(_serial_numbers)}"
    return define(name, function, lambda *args: (wrap(difference, *args),), None)(*arguments)


def slope(tree: Tree) -> Tree:
    """The derivative in u. SymPy's own takes exponential time on nested functions."""

    @functools.cache
    def walk(node: Tree) -> Tree:
        if node.is_Atom:
            return sympy.S(int(node == u))
        parts = list(node.args)
        if node.is_Add:
            return sympy.Add(*map(walk, parts))
        if node.is_Pow:
            return node.exp * node.base ** (node.exp - 1) * walk(node.base)
        if node.is_Mul:  # by halves, so that a long product does not square its length
            left, right = sympy.Mul(*parts[: len(parts) // 2]), sympy.Mul(*parts[len(parts) // 2 :])
            return walk(left) * right + left * walk(right)
        return sympy.Add(
            *(k * walk(part) for k, part in zip(node.slopes(*parts), parts, strict=False))
        )

    return walk(tree)


def uses_python(tree: Tree) -> bool:
    """Whether a tree calls a Python function, and so has no C form."""
    return any(call.c_name is None for call in tree.atoms(Function))
