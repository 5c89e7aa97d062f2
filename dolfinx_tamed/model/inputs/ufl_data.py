"""A `fem.Constant`, a `fem.Function` or an expression of UFL, as a tree in x, y and z.

As a tree it holds at any point, so also on a refined mesh, and it needs no form compiler.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import extract_constants

from dolfinx_tamed import unsupported
from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.parser import FUNCTIONS
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.expressions.tokens import Unreadable
from dolfinx_tamed.space.sampler import Sampler

_OPERATORS: dict[str, Callable[..., Tree]] = {
    "sum": operator.add,
    "product": operator.mul,
    "division": lambda a, b: a * FUNCTIONS["power"]([b, sympy.Float(-1)]),
    "conditional": s.where,
    "lt": s.less,
    "gt": lambda a, b: s.less(b, a),
    "le": lambda a, b: 1 - s.less(b, a),
    "ge": lambda a, b: 1 - s.less(a, b),
    "ne": lambda a, b: s.less(a, b) + s.less(b, a),
    "eq": lambda a, b: 1 - s.less(a, b) - s.less(b, a),
    "and_condition": operator.mul,
    "or_condition": lambda a, b: a + b - a * b,
    "not_condition": lambda a: 1 - a,
    "variable": lambda a: a,
    "conj": lambda a: a,
    "real": lambda a: a,
}


def is_ufl(value: Any) -> bool:
    """These are callable too, but not as a user's function is."""
    return isinstance(value, classes.Expr | classes.BaseForm | fem.Expression | fem.Form)


def constants_in(value: Any) -> list[fem.Constant]:
    return list(extract_constants(value)) if isinstance(value, classes.Expr) else []


def ufl_tree(value: Any, key: str, live: bool) -> Tree:
    """Functions are read whenever the tree is evaluated. So are Constants, if it is `live`."""

    @functools.cache
    def walk(node: Any) -> Tree:
        if isinstance(node, classes.ScalarValue | classes.Zero):
            if isinstance(node, classes.ComplexValue):
                raise Unreadable(unsupported.COMPLEX)
            return sympy.Float(float(node))
        if isinstance(node, classes.Indexed):
            return _leaf(node.ufl_operands[0], tuple(map(int, node.ufl_operands[1])), live)
        name = node._ufl_handler_name_.removesuffix("_value")
        name = name.replace("_", "") if len(name) == 3 else name
        if name not in _OPERATORS and name not in FUNCTIONS:
            return _leaf(node, (), live)
        parts = [walk(part) for part in node.ufl_operands if not isinstance(part, classes.Label)]
        return _OPERATORS[name](*parts) if name in _OPERATORS else FUNCTIONS[name](parts)

    try:
        if not isinstance(value, classes.Expr):
            raise Unreadable("give the expression of UFL itself, with no measure, and uncompiled.")
        if value.ufl_shape or value.ufl_free_indices:
            raise Unreadable(unsupported.VECTORS)
        return walk(expand_indices(expand_derivatives(value)))
    except Unreadable as reason:
        raise InputError(f"{key} = {shorten(value)}: {reason}") from None
    finally:
        walk.cache_clear()


def require_mesh(value: Any, mesh: Any, key: str) -> None:
    """A Constant or a coordinate means the same on any mesh, but a Function does not."""
    for function in ufl.algorithms.extract_coefficients(value):
        if function.function_space.mesh._cpp_object is not mesh._cpp_object:
            raise InputError(f"{key}: give a scalar fem.Function on the problem's own mesh.")


def samplers_in(tree: Tree) -> list[Sampler]:
    """In the same order on every rank."""
    calls = sorted(tree.atoms(s.Function), key=lambda call: (len(n := type(call).__name__), n))
    return [call.numpy for call in calls if isinstance(call.numpy, Sampler)]


def _leaf(node: Any, index: tuple[int, ...], live: bool) -> Tree:
    if isinstance(node, classes.SpatialCoordinate):
        return s.POSITION[index[0]]
    if not isinstance(node, fem.Constant | fem.Function):
        raise Unreadable(
            f"{type(node).__name__} cannot be evaluated at the nodes. Interpolate the expression "
            "into a fem.Function, and give that."
        )
    if np.issubdtype(node.dtype, np.complexfloating):
        raise Unreadable(unsupported.COMPLEX)
    if isinstance(node, fem.Constant):
        if live:
            value = node.value  # a view that follows the Constant, and keeps no mesh alive
            return s.wrap(lambda x: np.full(np.shape(x), value[index], float), s.x)
        if not np.isfinite(node.value[index]):
            raise Unreadable("a Constant in it is not finite.")
        return sympy.Float(float(node.value[index]))
    if node.ufl_element().is_mixed:
        raise Unreadable("it holds a function of a mixed space. Give its part, as in w.sub(0).")
    if node.ufl_element().is_quadrature:
        raise Unreadable("a quadrature function has no values at the nodes. Project it onto DG.")
    component = int(np.ravel_multi_index(index, node.ufl_shape)) if index else 0
    return s.wrap(Sampler(node, component), *s.POSITION)
