"""Check the plain values that users give: numbers, counts, choices and callables."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import sympy

from dolfinx_tamed.errors import InputError, shorten, suggest, warn
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.parser import Call, by_name, parse
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.inputs.callables import Wrapped
from dolfinx_tamed.model.inputs.ufl_data import is_ufl, ufl_tree

MAX_SETTING = 1e40  # so that no product of settings overflows


def positive(
    value: object, key: str, parameters: Mapping[str, float] | None = None, or_zero: bool = False
) -> float:
    """A positive number, which may be written as an expression."""
    number = float(parse(value, key, parameters=parameters))
    if number < 0 or (number == 0 and not or_zero):
        rule = "must not be negative" if or_zero else "must be positive"
        raise InputError(f"{key} = {shorten(value)}: it {rule}.")
    if number > MAX_SETTING:
        raise InputError(f"{key} = {shorten(value)}: the limit is {MAX_SETTING:g}. Change units.")
    return number


def whole(value: Any, key: str, least: int = 0, most: float = math.inf) -> int:
    """A whole number in a range."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:.0f}"
        raise InputError(f"{key} = {shorten(value)}: give a whole number {span}.")
    return int(value)


def choice(value: object, key: str, options: Sequence[str]) -> str:
    """One of some words, in any letter case."""
    word = str(value).strip().lower().replace("_", "-")
    if word not in options:
        raise InputError(f"{key} = {shorten(value)}: not a known choice. {suggest(word, options)}")
    return word


def as_list(value: Any) -> list[Any]:
    """Several values, or one that stands alone."""
    return (
        list(value)
        if isinstance(value, list | tuple | range) or getattr(value, "ndim", False)
        else [value]
    )


def settle(instance: object, **values: Any) -> None:
    """Store checked values in a frozen dataclass."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)


def function_tree(
    value: object,
    key: str,
    arguments: Sequence[sympy.Symbol] | Mapping[str, sympy.Symbol],
    parameters: Mapping[str, float],
    live: bool = False,
    calls: Mapping[str, Call] | None = None,
) -> Tree:
    """The tree of a number, an expression, a vectorised callable or an expression of UFL.

    A callable gets those of `arguments` that it asks for, each as a flat array. There `x` stands
    for the position, which it gets with shape (3, n), as in DOLFINx.

    Args:
        live: Whether the tree reads a `fem.Constant` each time, or holds the value that it has now.
    """
    named = by_name(arguments)
    if is_ufl(value):
        tree = ufl_tree(value, key, live)
        if tree.free_symbols and "x" not in named:
            raise InputError(f"{key} = {shorten(value)}: it must not vary over the mesh.")
        return tree
    if not callable(value):
        return parse(value, key, _spread(named), parameters, calls)
    wrapped = Wrapped(value, key, list(named))
    for name, quantity in list(wrapped.binding.gets.items())[1:]:
        if name in parameters and name != quantity:
            warn(
                f"{key} gets {quantity} as its argument {name}, and not the parameter {name}. "
                f"Rename the argument, or fix it with functools.partial(function, {name}=...)."
            )
    return s.wrap(wrapped, *_spread({name: named[name] for name in wrapped.names}).values())


def callables_in(tree: Tree) -> list[Wrapped]:
    """The user's callables in a tree."""
    return [call.numpy for call in tree.atoms(s.Function) if isinstance(call.numpy, Wrapped)]


def _spread(named: Mapping[str, sympy.Symbol]) -> dict[str, sympy.Symbol]:
    """With x, y and z in place of x."""
    parts = (by_name(s.POSITION) if name == "x" else {name: named[name]} for name in named)
    return {name: symbol for part in parts for name, symbol in part.items()}
