"""The range that u stays in: how it is given, and what must lie inside it."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.parser import parse
from dolfinx_tamed.expressions.printing import evaluate
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.inputs.settings import Reading, source_of
from dolfinx_tamed.model.inputs.ufl_data import is_ufl, ufl_tree
from dolfinx_tamed.model.values import MAX_SETTING, callables_in

type Bounds = tuple[float, float]


class Range:
    """How a scheme adds the noise. With bounds, `discretisation/bounded_noise.py` does it."""

    def inside(self, value: Tree) -> Tree:
        """The value after a step of the reaction."""
        return value

    def noisy(self, mean: Tree, g: Tree, dW: Tree, extra: Tree = sympy.S.Zero) -> Tree:
        """`extra` is a small term with mean 0."""
        return mean + g * dW + extra

    def split(self, mean: Tree, g: Tree, dW: Tree) -> tuple[Tree, Tree]:
        """`noisy` as a sum: where the diffusion starts, and the noise that comes during it."""
        return mean, g * dW


def read_bounds(given: Any, key: str, known: Mapping[str, float]) -> Bounds | None:
    """None if neither end is finite."""
    if given is None:
        return None
    is_list = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim == 1)
    if not is_list or len(given) != 2:
        raise InputError(
            f"{key} = {shorten(given)}: give the least and the greatest value, like [0, 1] or "
            '[0, "inf"].'
        )
    low, high = (_read_end(value, key, known) for value in given)
    if not low < high:
        raise InputError(f"{key} = {written((low, high))}: the first must be below the second.")
    return (low, high) if math.isfinite(low) or math.isfinite(high) else None


def written(bounds: Bounds) -> str:
    return f"[{bounds[0]:.15g}, {bounds[1]:.15g}]"


def confine_callables(equation: Any, ranges: Mapping[str, Bounds | None]) -> None:
    """Whoever calls f or g from here on, they see these fields inside their bounds."""
    for wrapped in callables_in(sympy.Tuple(equation.f_tree, equation.g_tree)):
        wrapped.ranges = {name: bounds for name, bounds in ranges.items() if bounds}


def clipped(tree: Tree, bounds: Bounds | None) -> Tree:
    """NaN stays NaN."""
    for nearer, end in zip((s.maximum, s.minimum), bounds or (), strict=False):
        tree = nearer(tree, sympy.Float(end)) if math.isfinite(end) else tree
    return tree


def outside(values: Array, bounds: Bounds) -> NDArray[np.bool_]:
    """By more than rounding, such as that of sin(πx) at 1."""
    low, high = bounds
    span = high - low if math.isfinite(high - low) else 0.0
    size = np.abs(values[np.isfinite(values)]).max(initial=span)
    return (values < low - 1e-14 * size) | (values > high + 1e-14 * size)


def _read_end(value: Any, key: str, known: Mapping[str, float]) -> float:
    given = source_of(value)
    if isinstance(given, str):
        word = "".join(given.lower().split())
        if word.removeprefix("+").removeprefix("-") in ("inf", "infinity") and word not in known:
            return -math.inf if "-" in word else math.inf
    elif isinstance(given, Real) and given in (math.inf, -math.inf):
        return float(given)
    if is_ufl(given):
        if getattr(given, "ufl_shape", ()) or (tree := ufl_tree(given, key, False)).free_symbols:
            raise InputError(f"{key}: each end must be one number, such as a fem.Constant.")
        number = float(evaluate(tree))
    else:
        try:
            number = float(parse(given, key, (), known))
        except InputError:
            if given is value:
                raise
            return float(value)  # it was taken from an equation with other parameters
    if not abs(number) <= MAX_SETTING:
        raise InputError(
            f'{key} has the end {number:g}: the limit is {MAX_SETTING:g}. Write "inf" for none.'
        )
    return Reading.of(number, given)
