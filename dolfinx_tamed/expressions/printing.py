"""The NumPy form and the C form of an expression tree."""

import functools
import hashlib
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.symbols import Tree

FIELDS = (*s.POSITION, s.variance)  # what a formula may know of a node, in this order

MAX_STATEMENTS = 600  # a longer formula would keep the C compiler busy for too long

_C_NAMES = {symbol: f"fields[{row} * n + i]" for row, symbol in enumerate(FIELDS)} | {s.t: "t"}


def evaluate(tree: Tree, **values: Any) -> NDArray[np.float64]:
    """The value of a tree, broadcast over all the arrays that are given for symbols by name."""
    with np.errstate(all="ignore"):
        result = np.asarray(_walk(tree, values, {}), dtype=np.float64)
    return np.broadcast_to(result, np.broadcast_shapes(*map(np.shape, [result, *values.values()])))


def evaluate_all(trees: Iterable[Tree], **values: Any) -> list[Any]:
    """The same for trees that have parts in common, and not broadcast."""
    known: dict[Tree, Any] = {}
    with np.errstate(all="ignore"):
        return [_walk(tree, values, known) for tree in trees]


def at_points(points: Iterable[Any]) -> dict[str, NDArray[np.float64]]:
    """Rows of x, y, z (and the noise's variance) as arguments of `evaluate`."""
    return {symbol.name: row for symbol, row in zip(FIELDS, points, strict=False)}


def degree_bound(tree: Tree) -> float:
    """An upper bound on the degree in u of a polynomial; infinite for any other function."""
    if not tree.has(s.u):
        return 0
    if tree.is_Symbol:
        return 1
    if tree.is_Pow and tree.exp.is_Integer and tree.exp > 0:
        return int(tree.exp) * degree_bound(tree.base)
    if tree.is_Add or tree.is_Mul:
        degrees = [degree_bound(argument) for argument in tree.args]
        return max(degrees) if tree.is_Add else sum(degrees)
    return math.inf


def polynomial(tree: Tree) -> np.polynomial.Polynomial | None:
    """The tree as a polynomial in u with constant coefficients, if it is one of modest degree."""
    if tree.free_symbols - {s.u} or tree.atoms(s.Function) or degree_bound(tree) > 200:
        return None
    identity = np.polynomial.Polynomial([0.0, 1.0])
    with np.errstate(all="ignore"):
        return (0 * identity + _walk(tree, {"u": identity}, {})).trim()


def _walk(tree: Tree, values: dict[str, Any], known: dict[Tree, Any]) -> Any:
    if tree.is_Number:
        return float(tree)
    if tree.is_Symbol:
        return values[tree.name]
    if tree not in known:
        parts = [_walk(argument, values, known) for argument in tree.args]
        if tree.is_Pow and tree.exp.is_Integer and tree.exp > 0:
            known[tree] = functools.reduce(operator.mul, [parts[0]] * int(tree.exp))
        elif tree.is_Pow:
            known[tree] = np.power(*parts)
        elif tree.is_Add or tree.is_Mul:
            known[tree] = functools.reduce(operator.add if tree.is_Add else operator.mul, parts)
        else:
            known[tree] = tree.numpy(*parts)
    return known[tree]


def to_c(tree: Tree, inputs: Sequence[sympy.Symbol]) -> tuple[str, list[float]]:
    """Statements that store the tree's value in out[k], and the numbers p[] that they read.

    The statements do not depend on those numbers, so a sweep over parameters compiles once.
    """
    names = _C_NAMES | {symbol: f"in[{j}][k]" for j, symbol in enumerate(inputs)}
    lines: list[str] = []
    numbers: list[float] = []

    @functools.cache
    def outline(node: Tree) -> str:
        if node.is_Atom:
            return "number" if node.is_Float else str(node)
        text = f"{node.func.__name__}{[outline(part) for part in ordered(node)]}"
        return hashlib.sha256(text.encode()).hexdigest()

    def ordered(node: Tree) -> list[Tree]:
        return sorted(node.args, key=outline) if node.is_Add or node.is_Mul else list(node.args)

    def name(node: Tree) -> str:
        if node.is_Float:
            numbers.append(float(node))
            return f"p[{len(numbers) - 1}]"
        if node.is_Number:
            return f"({float(node)!r})"
        return names[node] if node.is_Symbol else temporary(node)

    @functools.cache
    def temporary(node: Tree) -> str:
        if node.is_Pow:
            code = _c_power(name(node.base), float(node.exp))
        elif node.is_Add or node.is_Mul:
            code = (" + " if node.is_Add else " * ").join(map(name, ordered(node)))
        else:
            code = f"{node.c_name}({', '.join(map(name, node.args))})"
        lines.append(f"const double v{len(lines)} = {code};")
        return f"v{len(lines) - 1}"

    result = name(sympy.S(tree))
    return " ".join([*lines, f"out[k] = {result};"]), numbers


def _c_power(base: str, exponent: float) -> str:
    if not (2 * exponent).is_integer():
        return f"pow({base}, {exponent!r})"
    pairs, rest = divmod(int(abs(exponent)), 2)
    factors = [f"({base} * {base})"] * pairs + [base] * rest
    product = " * ".join(factors + [f"sqrt({base})"] * (not exponent.is_integer()))
    return product if exponent > 0 else f"1 / ({product})"
