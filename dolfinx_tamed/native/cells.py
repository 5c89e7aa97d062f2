"""Build cells.c for one element, one rule and one formula."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.native.compiler import ffi, load, pointer, source

ffi.cdef(source("cells.h"))

_MAX_UNROLLED = 100  # entries of a table


@dataclass(frozen=True)
class Cells:
    """Cells with a rule. `space.quadrature.Quadrature` explains the attributes."""

    cells: NDArray[np.int32]
    basis: Array
    corners: NDArray[np.int32]
    shape_basis: Array
    weights: Array
    scales: Array


class CellKernel:
    """Integrates a formula over some cells, against the function of each node.

    Args:
        formula: C that defines `tamed_pointwise`, and `numbers` are what it reads.
        x: The mesh's coordinates.
        needs: Whether the formula needs x, y, z and the variance.
    """

    def __init__(
        self, rule: Cells, formula: str, numbers: Array, x: Array, needs: list[bool]
    ) -> None:
        sparse = rule.basis.size <= _MAX_UNROLLED
        macros = {
            "POINTS": len(rule.weights),
            "NODES": rule.basis.shape[1],
            "CORNERS": rule.shape_basis.shape[1],
            "BLOCK": 32 if len(rule.weights) > 2 else 64,
            "SPARSE": sparse,
            "CURVED": rule.scales.shape[1] > 1,
            "AXES": needs[0] + 2 * needs[1] + 4 * needs[2],
            "VARIANCE": needs[3],
        }
        lines = [formula, source("cells.h"), *(f"#define {k} {int(v)}" for k, v in macros.items())]
        tables = {"node": rule.basis, "shape": rule.shape_basis}
        for name, table in (tables | {"load": rule.weights[:, None] * rule.basis}).items():
            for part, values in zip(("common", "extra"), _split(table, sparse), strict=True):
                text = ", ".join(map(float.hex, values.flat))
                lines.append(f"static const double {name}_{part}[] = {{{text}}};")
        self._function = load("\n".join([*lines, source("cells.c")])).tamed_integrate
        arrays = (rule.cells, rule.corners, x, rule.scales, numbers)
        self._pointers = [pointer(np.ascontiguousarray(array)) for array in arrays]
        self._cells = ffi.new("tamed_cells *", (len(rule.cells), *self._pointers))

    def add(self, t: float, level: float, inputs: list[Any], b: Array) -> None:
        """`inputs` point to the formula's nodal arrays, and then the variance if it needs that."""
        self._function(self._cells, t, level, inputs, pointer(b))


def _split(table: Array, sparse: bool) -> tuple[Array, Array]:
    """A value that each row repeats, if that saves work, and what the entries have beyond it."""
    same = abs(table[:, :, None] - table[:, None]) <= 2e-15 * abs(table).max(axis=1)[:, None, None]
    rows, most = np.arange(len(table)), same.sum(axis=2).argmax(axis=1)
    repeats = same[rows, most] & sparse & (same[rows, most].sum(axis=1, keepdims=True) > 2)
    common = np.where(repeats.any(axis=1), table[rows, most], 0)
    return common, np.where(repeats, 0, table - common[:, None])
