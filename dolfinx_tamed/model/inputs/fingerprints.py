"""Plain values that change when a callable's code or state does."""

import hashlib
import sys
import zlib
from enum import Enum
from numbers import Integral, Real
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr

from dolfinx_tamed.model.inputs.references import is_from_fenics, references
from dolfinx_tamed.model.inputs.ufl_data import constants_in


def fingerprint(function: Any) -> dict[str, Any]:
    """By name, those of its parts that a new process would find the same."""
    parts = references(function)
    values = {name: _plain(part) for name, part in parts.items()}
    code = sorted(str(values.pop(name)) for name, part in parts.items() if _is_code(part))
    digest = hashlib.sha256(repr(code).encode()).hexdigest()[:12]
    # Each release of Python has its own byte code.
    values[f"code in Python 3.{sys.version_info.minor}"] = digest
    return {name: value for name, value in values.items() if value is not None}


def snapshot(function: Any) -> list[Any]:
    """Its state to the last bit, for a comparison within this process."""
    state: list[Any] = []
    for part in references(function).values():
        arrays = [part] if isinstance(part, np.ndarray) and not part.dtype.hasobject else []
        if isinstance(part, Expr):
            arrays = [c.value for c in constants_in(part)]
            arrays += [f.x.array for f in extract_coefficients(part)]
        state.append([zlib.crc32(array.tobytes()) for array in arrays] or repr(_plain(part)))
    return state


def extent(values: Any, weights: Any) -> list[float]:
    """Of the finite values: the least, the greatest, the mean above the least, and the weight."""
    finite = np.isfinite(values)
    values, weights = values[finite].astype(float), weights[finite]
    if not len(values):
        return [0.0] * 4
    low, total = values.min(), weights.sum()
    with np.errstate(all="ignore"):
        return [float(v) for v in (low, values.max(), (values - low) @ (weights / total), total)]


def summary(values: Any) -> dict[str, list[float]]:
    flat = np.ravel(values)
    return {"extent": extent(flat, 2 + np.sin(np.arange(len(flat))))}


def _plain(part: Any) -> Any:
    if isinstance(part, fem.Constant):
        part = part.value
    if part is None or isinstance(part, bool | np.bool_ | str | bytes | complex | Enum | range):
        return str(part)[:200]
    if isinstance(part, Real):
        return int(part) if isinstance(part, Integral) else float(part)
    if isinstance(part, list | tuple | np.ndarray):
        with np.errstate(all="ignore"):
            numbers = np.asarray(part, object if _is_nested(part) else None)
        return summary(numbers) if numbers.dtype.kind in "fiub" else None
    if isinstance(part, CodeType):
        return _outline(part)
    name = getattr(part, "__name__", None) if _is_code(part) else None  # a library's, such as sin
    return name if isinstance(name, str) else None


def _is_code(part: Any) -> bool:
    return isinstance(part, CodeType | ModuleType) or (callable(part) and not is_from_fenics(part))


def _is_nested(part: Any) -> bool:
    return not isinstance(part, np.ndarray) and not all(isinstance(item, Real) for item in part)


def _outline(constant: Any) -> str:
    """Code without its file, its lines, its comments and the names of its local variables."""
    if isinstance(constant, CodeType):
        # The first constant of a function is its docstring.
        first = constant.co_consts[:1] if constant.co_name.startswith("<") else ()
        constants = map(_outline, (*first, *constant.co_consts[1:]))
        return (
            f"{constant.co_code.hex()} {constant.co_names} {constant.co_freevars} {list(constants)}"
        )
    return repr(sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant)
