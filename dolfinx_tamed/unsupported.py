"""The features that users ask for and that the package lacks. Delete an entry when one arrives.

They are looked up only once an input has been refused, so an entry never stands in the way.
"""

import re
from collections.abc import Collection
from numbers import Complex, Real
from typing import Any

_VECTORS = ("vector-valued data", "Give one scalar. For several fields, write a system.")

# A pattern for the key, and one for the names that its expression uses but may not.
_TABLE = r"(equation|fields\.[^.]+)"
_DATA = rf"{_TABLE}\.initial|ergodic\.starts.*"
_NAMES = [
    (
        rf"{_TABLE}\.source",
        r"(mean|integral)\(",
        "means and integrals in a source",
        "Put that term in f.",
    ),
    (
        ".*",
        r"(grad|div|d[xyz]|D[xyz]|diff|laplace|laplacian|lap|nabla)\(|d?u_[xyz]+|dud[xyz]|[∇∂].*|Δu?",
        "gradients and other derivatives in expressions",
        "The only one is the equation's own kappa Δu, and the observable h1.",
    ),
    (rf"{_TABLE}\.kappa.*", "[ut]", "a kappa that depends on u or t", "Give one in x, y and z."),
    (r"boundary\..*\.flux", "u", "a flux that depends on u", "Give its linear part as transfer."),
    (
        r"boundary\..*\.transfer",
        "[ut]",
        "a transfer that depends on u or t",
        "Give one in x, y and z.",
    ),
    (".*", r"region\(", "region() outside kappa", "Use x, y and z, or in Python a DG0 Function."),
    (".*", r"[\d.]+j", "complex numbers", "Give real ones."),
]

# A pattern for the key, and the type of a value that is neither a number nor text.
_TYPES: list[tuple[str, Any, str, str]] = [
    (rf"{_TABLE}\.(f|g|source)|boundary\..*|{_DATA}", list | tuple, *_VECTORS),
]


def _sentence(feature: str, remedy: str) -> str:
    return f"dolfinx-tamed does not support {feature} yet. {remedy}"


VECTORS = _sentence(*_VECTORS)
COMPLEX = _sentence("complex numbers", "Give real ones.")


def of_name(key: str, name: str) -> str | None:
    """What to say of a name that a key may not use. That of a function ends in "("."""
    for keys, names, feature, remedy in _NAMES:
        if re.fullmatch(keys, key) and re.fullmatch(names, name):
            return _sentence(feature, remedy)
    return None


def of_value(key: str, value: Any, known: Collection[str] = ()) -> str | None:
    """What to say of a value that the parser refused, if it may use the `known` names."""
    if isinstance(value, Complex) and not isinstance(value, Real):
        return COMPLEX
    if isinstance(value, str):
        words = re.findall(r"([\d.]+j\b|[∇∂]|[^\W\d]\w*)\s*(\(?)", value[:10_000])
        found = (of_name(key, name + call) for name, call in words if name not in known)
        return next(filter(None, found), None)
    first = value[0] if isinstance(value, list | tuple) and value else value
    if type(first).__name__ == "DirichletBC":
        return _sentence("DirichletBC objects", 'Give values by part, as in {"xmin": value}.')
    for keys, kind, feature, remedy in _TYPES:
        if re.fullmatch(keys, key) and isinstance(value, kind):
            return _sentence(feature, remedy)
    return None
