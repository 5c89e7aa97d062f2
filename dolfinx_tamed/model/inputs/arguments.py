"""Which of our quantities each argument of a user's callable stands for."""

import functools
import inspect
from annotationlib import Format
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from inspect import Parameter
from typing import Any

import numpy as np

from dolfinx_tamed import unsupported
from dolfinx_tamed.errors import InputError

_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_ANONYMOUS = Parameter("argument", Parameter.POSITIONAL_ONLY)


@dataclass(frozen=True)
class Binding:
    """A callable, and by the names of its arguments, the quantity that each of them gets."""

    function: Callable[..., Any]
    parameters: Sequence[Parameter]
    gets: Mapping[str, str]

    def __call__(self, values: Mapping[str, Any]) -> Any:
        given = {name: values[quantity] for name, quantity in self.gets.items()}
        if list(self.gets.values()).count("x") > 1:
            given |= {k: row for k, row in zip("xyz", values["x"], strict=True) if k in given}
        leading = []  # by position where it can be, since a decorator may take no keywords
        for p in self.parameters:
            if p.kind is Parameter.POSITIONAL_ONLY or (p.kind in _POSITIONAL and p.name in given):
                leading.append(given.pop(p.name, p.default))
            else:
                break
        return self.function(*leading, **given)

    def __str__(self) -> str:
        return ", ".join(k if k == q else f"{q} as {k}" for k, q in self.gets.items()) or "nothing"


def bind(
    function: Callable[..., Any],
    key: str,
    offered: Sequence[str],
    by_name: bool = True,
    least: int = 1,
) -> Binding:
    """Match a callable's arguments with the quantities on offer.

    An argument that is named after a quantity gets it. Any other gets the quantity of its place,
    unless it has a default.

    Args:
        least: How many leading arguments a callable gets if it names and requires none of them.
    """
    parameters = _parameters(function, least)
    names = {p.name: "t" if p.name == "time" else p.name for p in parameters}
    required = [p for p in parameters if p.default is p.empty]
    if "x" in offered and {"x"} < {p.name for p in required} & {"x", "y", "z"} and by_name:
        names |= {"y": "x", "z": "x"}  # the coordinates, one by one
    for p in parameters:
        if names[p.name] not in offered and _is_withheld(names[p.name], p, offered):
            raise _refusal(key, p.name, names[p.name], offered)
    gets = {p.name: names[p.name] for p in required if by_name and names[p.name] in offered}
    for place, p in enumerate(parameters):
        if p in required and p.name not in gets:
            free = [q for q in (*offered[place:], *offered) if q not in gets.values()]
            if "x" in offered[1:]:  # in f(u, x, rate), a forgotten parameter is not the time
                free = [q for q in free if q != "t"]
            if not free or p.kind not in _POSITIONAL:
                raise _refusal(key, p.name, "", offered)
            gets[p.name] = free[0]
    for p in parameters:
        if by_name and p.name not in gets and names[p.name] in set(offered) - set(gets.values()):
            gets[p.name] = names[p.name]
    for p, quantity in zip(parameters[:least], offered, strict=False):
        if len(gets) < least and p.kind in _POSITIONAL and quantity not in gets.values():
            gets.setdefault(p.name, quantity)
    return Binding(function, parameters, gets)


def _parameters(function: Any, least: int) -> list[Parameter]:
    """Those that can be given, less the keywords that a `functools.partial` has fixed."""
    try:
        inner = function.pyfunc if isinstance(function, np.vectorize) else function
        found = list(
            inspect.signature(inner, annotation_format=Format.FORWARDREF).parameters.values()
        )
    except TypeError, ValueError:
        found = [_ANONYMOUS.replace(kind=Parameter.VAR_POSITIONAL)]
    if found and found[0].kind is Parameter.VAR_POSITIONAL:
        found[:1] = [_ANONYMOUS.replace(name=f"argument{k + 1}") for k in range(least)]
    fixed = function.keywords if isinstance(function, functools.partial) else {}
    return [
        p for p in found if p.kind in (*_POSITIONAL, Parameter.KEYWORD_ONLY) and p.name not in fixed
    ]


def _is_withheld(name: str, parameter: Parameter, offered: Sequence[str]) -> bool:
    """Whether an argument plainly asks for a quantity that is not on offer."""
    if parameter.default is not parameter.empty:  # an `exact(x, t=0)` may serve as initial data
        return False
    return name in (("u", "t") if "x" in offered else ("lam",) if "m" in offered else ())


def _refusal(key: str, argument: str, quantity: str, offered: Sequence[str]) -> InputError:
    reason = unsupported.of_name(key, quantity) or f"it can be given only {' and '.join(offered)}."
    return InputError(
        f"{key} has the argument {argument}, but {reason} To fix its value, use "
        f"functools.partial(function, {argument}=...)."
    )
