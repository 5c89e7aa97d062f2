"""A formula at every node or quadrature point: in C, or by NumPy if it is huge or calls Python."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.model.printing import FIELDS, MAX_STATEMENTS, at_points, evaluate, to_c
from dolfinx_tamed.model.symbols import Tree, uses_python
from dolfinx_tamed.native.compiler import LANES, ffi, load, pointer, source
from dolfinx_tamed.native.program import Program, Slots
from dolfinx_tamed.stepping.batching import Batching


class Formula:
    """Overwrites w with a function of u, of w (the symbol dW), of t and of the point.

    Args:
        fields: The rows of `printing.FIELDS` that the tree needs, with a column for each point.
        lanes: 1, or `LANES` for the arrays of a batch.
    """

    def __init__(self, tree: Tree, fields: NDArray[np.float64], lanes: int = 1) -> None:
        self._tree, self._fields, self._lanes = tree, np.ascontiguousarray(fields), lanes
        self.error: BaseException | None = None  # what a callable raised inside a batch's loop
        self.in_python = uses_python(tree) or to_c(tree)[0].count(";") > MAX_STATEMENTS
        self._batching = Batching(tree, self._fields)
        numbers: list[float] = []
        points = fields.shape[1]
        if self.in_python:
            self._function = ffi.callback("tamed_formula", self._call_back)
        else:
            code, numbers = to_c(tree)
            if not tree.has(*FIELDS):  # then the lanes are just more points
                points, lanes = points * lanes, 1
            macros = {"LANES": lanes, "NUMBERS": len(numbers), "FORMULA": code}
            head = "".join(f"#define {name} {value}\n" for name, value in macros.items())
            self._function = load(head + source("pointwise.c")).tamed_pointwise
        self._arguments = (
            points,
            pointer(np.array([*numbers, 0.0])),
            pointer(self._fields),
        )

    def __call__(self, t: float, u: NDArray[np.float64], w: NDArray[np.float64]) -> None:
        if not self.in_python:
            self._function(*self._arguments, t, pointer(u), pointer(w))
        elif self._lanes == 1:
            w[:] = evaluate(self._tree, u=u, dW=w, t=t, **at_points(self._fields))
        elif self._batching.is_safe(u):
            w[:] = evaluate(self._tree, u=u, dW=w, t=t, **at_points(self._fields[:, :, None]))
        else:
            points = at_points(self._fields)
            for k in range(self._lanes):
                w[:, k] = evaluate(self._tree, u=u[:, k], dW=w[:, k], t=t, **points)

    def add_to(self, program: Program, u: Slots, w: Slots) -> None:
        n, numbers, fields = self._arguments
        program.add("MAP", n=n, map=self._function, data=numbers, fields=fields, source=u, target=w)

    def _call_back(self, n: int, numbers: Any, fields: Any, t: float, *arrays: Any) -> int:
        try:
            u, w = (np.frombuffer(ffi.buffer(a, 8 * n * LANES)).reshape(n, LANES) for a in arrays)
            self(t, u, w)
        except BaseException as error:  # it cannot pass through C
            self.error = error
        return int(self.error is not None)
