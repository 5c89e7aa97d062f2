"""Check the plain values that users give: numbers, counts, choices and callables."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import sympy

from dolfinx_tamed.errors import InputError, shorten, suggest
from dolfinx_tamed.model import symbols as s
from dolfinx_tamed.model.parser import parse
from dolfinx_tamed.model.symbols import Tree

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
    value: object, key: str, arguments: Sequence[sympy.Symbol], parameters: Mapping[str, float]
) -> Tree:
    """The tree of a number, an expression or a vectorised callable.

    A callable gets as many of `arguments` as it requires, each as a flat array. There `x` stands
    for the position, which it gets with shape (3, n), as in DOLFINx.
    """
    if not callable(value):
        return parse(value, key, _spread(arguments), parameters)
    taken = arguments[: required_arguments(value)]

    def call(*arrays: Any) -> Any:
        shape = np.broadcast_shapes(*map(np.shape, arrays))
        if (size := math.prod(shape)) == 0:
            return np.zeros(shape)
        flat = (np.broadcast_to(array, shape).astype(float).ravel() for array in arrays)
        given = [np.array([next(flat) for _ in "xyz"]) if a is s.x else next(flat) for a in taken]
        result = np.asarray(value(*given))
        if result.shape not in ((), (size,), (1, size)) or result.dtype.kind not in "fiub":
            raise InputError(
                f"{key} returned {result.dtype} values of shape {result.shape} for {size} points. "
                "Return one real number for each point."
            )
        return np.broadcast_to(result.astype(float).ravel(), size).reshape(shape)

    return s.wrap(call, *_spread(taken))


def _spread(arguments: Sequence[sympy.Symbol]) -> list[sympy.Symbol]:
    return [symbol for a in arguments for symbol in (s.POSITION if a is s.x else [a])]


def required_arguments(function: Callable[..., Any]) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return max(1, sum(p.kind in positional and p.default is p.empty for p in parameters))
