"""Settings that remember how they were given, so that they can be read again."""

import zlib
from collections.abc import Iterable, Mapping
from typing import Any

from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr

from dolfinx_tamed import unsupported
from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.expressions.parser import parse, parse_parameters
from dolfinx_tamed.expressions.printing import evaluate
from dolfinx_tamed.model.inputs.ufl_data import constants_in, is_ufl, ufl_tree
from dolfinx_tamed.model.values import positive


class Reading(float):
    """The value that an expression or a `fem.Constant` had when it was last read.

    `dataclasses.replace` passes it on, and with it what it was read from.
    """

    given: Any

    @classmethod
    def of(cls, number: float, given: Any) -> float:
        if not isinstance(given, str) and not is_ufl(given):
            return number
        reading = cls(number)
        reading.given = given
        return reading


def copy_of(table: Mapping[Any, Any]) -> dict[Any, Any]:
    """With copies of its lists and tables too."""
    return {
        key: list(v) if isinstance(v, list) else dict(v) if isinstance(v, Mapping) else v
        for key, v in table.items()
    }


def is_unedited(table: Mapping[Any, Any], copy: Mapping[Any, Any]) -> bool:
    """By identity, since == on expressions of UFL means something else."""
    return list(table) == list(copy) and all(
        a is b
        or (isinstance(a, list) and a == b)
        or (isinstance(a, Mapping) and isinstance(b, Mapping) and is_unedited(a, b))
        for a, b in zip(table.values(), copy.values(), strict=True)
    )


def held_by(values: Iterable[Any]) -> list[Any]:
    """The `fem.Constant`s and `fem.Function`s in some values."""
    expressions = [value for value in values if isinstance(value, Expr)]
    return [
        k for value in expressions for k in (*constants_in(value), *extract_coefficients(value))
    ]


def contents(held: Iterable[Any]) -> list[bytes]:
    """Something that changes with the values that this rank owns of each."""
    return [
        k.value.tobytes()
        if isinstance(k, fem.Constant)
        else zlib.crc32(k.x.array[: k.x.index_map.size_local * k.x.block_size]).to_bytes(4)
        for k in held
    ]


def source_of(value: Any) -> Any:
    return value.given if isinstance(value, Reading) else value


def read_positive(value: Any, key: str, known: Mapping[str, float], or_zero: bool = False) -> float:
    """`positive`, for a setting that may be a `fem.Constant`."""
    return Reading.of(positive(_now(value, key, known), key, known, or_zero), source_of(value))


def read_parameters(given: Any) -> dict[str, float]:
    """`parse_parameters`, for values that may be `fem.Constant`s."""
    if not isinstance(given, Mapping):
        raise InputError(f'parameters = {shorten(given)}: give values by name, like {{"a": 2}}.')
    numbers: dict[str, float] = {}
    for name, value in zip(parse_parameters(dict.fromkeys(given, 0)), given.values(), strict=True):
        key = f"parameters.{name}"
        numbers[name] = float(parse(_now(value, key, numbers), key, (), numbers))
    readings = map(Reading.of, numbers.values(), map(source_of, given.values()), strict=True)
    return dict(zip(numbers, readings, strict=True))


def _now(value: Any, key: str, known: Mapping[str, float]) -> Any:
    """What the parser is to read."""
    given = source_of(value)
    if is_ufl(given):
        if getattr(given, "ufl_shape", ()) or (tree := ufl_tree(given, key, False)).free_symbols:
            reason = (
                unsupported.of_value(key, given) or "it must be one number, such as a fem.Constant."
            )
            raise InputError(f"{key} = {shorten(given)}: {reason}")
        return float(evaluate(tree))
    if isinstance(value, Reading):
        try:
            return float(parse(given, key, (), known))
        except InputError:  # it was taken from an equation with other parameters
            return float(value)
    return value
