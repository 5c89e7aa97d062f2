"""A formula at every node or quadrature point: in C, or by NumPy if it is huge or calls Python."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.batching import Batching
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import FIELDS, MAX_STATEMENTS, at_points, evaluate, to_c
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.native.compiler import ffi, load, pointer, source
from dolfinx_tamed.native.program import Program, Slots


def inputs_of(tree: Tree) -> list[sympy.Symbol]:
    """The symbols that stand for arrays, such as u and dW."""
    return sorted(tree.free_symbols - {*FIELDS, s.t}, key=str)


def pointwise_source(tree: Tree, lanes: int, accelerate: bool = True) -> tuple[str, Array]:
    """C that defines `tamed_pointwise`, or "" if NumPy must do it, and the numbers it reads."""
    inputs = inputs_of(tree)
    code, numbers = ("", []) if s.uses_python(tree) or not accelerate else to_c(tree, inputs)
    if not code or code.count(";") > MAX_STATEMENTS:
        return "", np.zeros(1)
    macros = {"LANES": lanes, "NUMBERS": len(numbers), "INPUTS": len(inputs), "FORMULA": code}
    head = "".join(f"#define {k} {v}\n" for k, v in macros.items())
    return head + source("pointwise.c"), np.array([*numbers, 0.0])


class Formula:
    """A function of t, of the point, and of some arrays. Its result may overwrite one of those.

    Args:
        fields: The rows of `printing.FIELDS` that the tree needs, with a column for each point.
        lanes: 1, or `LANES` for the arrays of a batch.

    Attributes:
        inputs: The symbols that stand for arrays, such as u and dW.
    """

    def __init__(self, tree: Tree, fields: Array, lanes: int = 1, accelerate: bool = True) -> None:
        self._tree, self._fields, self._lanes = tree, np.ascontiguousarray(fields), lanes
        self.inputs = inputs_of(tree)
        alike = not tree.has(*FIELDS)  # then the lanes are just more points
        code, numbers = pointwise_source(tree, 1 if alike else lanes, accelerate)
        self.in_python = not code
        self._batching = Batching(tree, self._fields)
        points = fields.shape[1]
        if code:
            self._function = load(code).tamed_pointwise
            points *= lanes if alike else 1
        self._arguments = points, pointer(numbers), pointer(self._fields)

    def __call__(self, t: float, arrays: Mapping[sympy.Symbol, Array], out: Array) -> None:
        if not self.in_python:
            inputs = [pointer(arrays[symbol]) for symbol in self.inputs]
            self._function(*self._arguments, t, inputs, pointer(out))
            return
        named = {symbol.name: arrays[symbol] for symbol in self.inputs}
        if self._lanes == 1:
            out[:] = evaluate(self._tree, t=t, **named, **at_points(self._fields))
        elif self._batching.is_safe(arrays.get(s.u, arrays.get(s.field(0), out)), t):
            out[:] = evaluate(self._tree, t=t, **named, **at_points(self._fields[:, :, None]))
        else:
            for k in range(self._lanes):
                lane = {name: array[:, k] for name, array in named.items()}
                out[:, k] = evaluate(self._tree, t=t, **lane, **at_points(self._fields))

    def bind(self, arrays: Mapping[sympy.Symbol, Array], out: Array) -> Callable[[float], Any]:
        """The same call as a function of t, which saves making the pointers each time."""
        if self.in_python:
            return lambda t: self(t, arrays, out)
        inputs, target = [pointer(arrays[symbol]) for symbol in self.inputs], pointer(out)
        return lambda t: self._function(*self._arguments, t, inputs, target)

    def add_to(self, program: Program, arrays: Mapping[Tree, Slots], out: Slots, wrap: Any) -> None:
        """`wrap` makes a C function of a Python one, as `ffi.callback` does."""
        n, numbers, fields = self._arguments
        call = wrap("tamed_formula", self._call_back) if self.in_python else self._function
        inputs = np.array([*(arrays[symbol][0] for symbol in self.inputs), -1])
        program.add("MAP", n=n, map=call, data=numbers, fields=fields, inputs=inputs, target=out)

    def _call_back(self, n: int, numbers: Any, fields: Any, t: float, inputs: Any, out: Any) -> int:
        def view(address: Any) -> Array:
            values = np.frombuffer(ffi.buffer(address, 8 * n * self._lanes))
            return values.reshape(n, self._lanes) if self._lanes > 1 else values

        self(t, {symbol: view(inputs[k]) for k, symbol in enumerate(self.inputs)}, view(out))
        return 0


def formula_for(tree: Tree, fields: Array, lanes: int = 1, accelerate: bool = True) -> Formula:
    """It may be kept between runs, since printing one as C takes as long as a hundred steps."""
    kept = _without_fields(tree, fields.shape[1], lanes) if accelerate else None
    return kept or Formula(tree, fields, lanes, accelerate)


@functools.lru_cache(64)
def _without_fields(tree: Tree, points: int, lanes: int) -> Formula | None:
    is_plain = not tree.has(*FIELDS) and not s.uses_python(tree)
    return Formula(tree, np.empty((0, points)), lanes) if is_plain else None
