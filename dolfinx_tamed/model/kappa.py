"""A diffusion coefficient as it is given: a number, an expression, or the rows of a matrix."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from dolfinx_tamed import unsupported
from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.parser import IN_REGIONS
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.expressions.tokens import tokenise
from dolfinx_tamed.model.inputs.settings import read_positive
from dolfinx_tamed.model.inputs.ufl_data import is_ufl
from dolfinx_tamed.model.values import callables_in, function_tree


@dataclass(frozen=True)
class Material:
    """A κ that is more than one number.

    Attributes:
        entries: By key and row by row, each entry as it was given, and its tree.
        rows: How many the matrix has, or 0 for a scalar.
    """

    entries: dict[str, tuple[Any, Tree]]
    rows: int = 0


def read_kappa(
    given: Any, key: str, known: Mapping[str, float], unknowns: Mapping[str, sympy.Symbol]
) -> tuple[Any, Material | None]:
    """What `Equation.kappa` keeps, which is a float if it can be, and otherwise the material."""
    if isinstance(given, np.ndarray | sympy.MatrixBase):
        given = given.tolist()
    if isinstance(given, list | tuple) or getattr(given, "ufl_shape", None):
        rows = _rows(given, key)
        values = {f"{key}[{i}][{j}]": v for i, row in enumerate(rows) for j, v in enumerate(row)}
        entries = {k: (v, _tree(v, k, known, unknowns)) for k, v in values.items()}
        return given if is_ufl(given) else rows, Material(entries, len(rows))
    if isinstance(given, str) or callable(given):
        tree = _tree(given, key, known, unknowns)
        if tree.free_symbols or (isinstance(given, str) and _names_a_place(given, known)):
            return given, Material({key: (given, tree)})
    return read_positive(given, key, known, or_zero=True), None


def _names_a_place(text: str, known: Mapping[str, float]) -> bool:
    """Such as "1 + a*x" with a = 0, which must stay text for a later a."""
    places = {"x", "y", "z", *IN_REGIONS} - set(known)
    return any(kind == "name" and word in places for kind, word in tokenise(text))


def _rows(given: Any, key: str) -> tuple[tuple[Any, ...], ...]:
    if is_ufl(given):
        shape = given.ufl_shape
        rows = [[given[i, j] for j in range(shape[1])] for i in range(shape[0] * (len(shape) == 2))]
    else:
        rows = [row.tolist() if isinstance(row, np.ndarray) else row for row in given]
    is_square = all(isinstance(row, list | tuple) and len(row) == len(rows) for row in rows)
    if not is_square or not 1 <= len(rows) <= 3:
        raise InputError(
            f"{key} = {shorten(given)}: give one value, or a square matrix as rows, such as "
            "[[2, 0], [0, 1]]."
        )
    return tuple(map(tuple, rows))


def _tree(
    value: Any, key: str, known: Mapping[str, float], unknowns: Mapping[str, sympy.Symbol]
) -> Tree:
    offered = {"x": s.x} | dict(unknowns if isinstance(value, str) else {})
    tree = function_tree(value, key, offered, known, calls=IN_REGIONS)
    arguments = {name for wrapped in callables_in(tree) for name in wrapped.binding.gets}
    if s.fields_in(tree) or arguments & set(unknowns):
        raise InputError(f"{key} = {shorten(value)}: {unsupported.of_name(key, 'u')}")
    return tree
