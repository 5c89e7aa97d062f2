"""Build the list of operations that program.c runs on a batch of paths.

The workspace is an array of slots, each with one value per lane. A vector is an integer array
of slots, so that reordering it costs nothing.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.native.blocks import MAX_HEIGHT, best_heights, pack, without_zeros
from dolfinx_tamed.native.compiler import ffi, kernels, pointer

type Slots = NDArray[np.int64]

DUMP = 0  # the slot for results that nobody wants


@dataclass
class Program:
    """Operations in the order they run, and the arrays that they point to."""

    size: int = DUMP + 1
    operations: list[dict[str, Any]] = field(default_factory=list)
    _keep: list[Any] = field(default_factory=list)

    def allocate(self, count: int) -> Slots:
        """New, consecutive slots."""
        self.size += count
        return np.arange(self.size - count, self.size)

    def add(self, kind: str, **members: Any) -> None:
        """Append a `tamed_operation`. Slots stand for their first, arrays for pointers."""
        for name, value in members.items():
            if name in ("source", "other", "target"):
                members[name] = int(value[0])
            elif isinstance(value, np.ndarray):
                members[name] = pointer(value)
        self._keep.append(members)
        self.operations.append({"kind": getattr(kernels(), f"TAMED_{kind}"), **members})

    def keep(self, owner: object) -> None:
        """Hold on to what owns the memory behind an operation."""
        self._keep.append(owner)

    def take(self) -> Any:
        """The operations so far as a C array. The next ones start a new list."""
        array = ffi.new("tamed_operation[]", self.operations)
        self.operations = []
        self._keep.append(array)
        return array

    def product(
        self,
        matrix: Any,
        source: Slots,
        target: Slots | None = None,
        heights: NDArray[np.int64] | None = None,
    ) -> Slots:
        """Append target = matrix @ source.

        Blocks of rows, with the given `heights`, are done in order. So `source` may hold slots
        of `target`.
        """
        target = self.allocate(matrix.shape[0]) if target is None else target
        matrix = without_zeros(matrix)
        shapes, columns, values = pack(matrix, best_heights(matrix) if heights is None else heights)
        self._add_sweep("SWEEP", shapes, source[columns], target, values)
        return target

    def scale(self, factors: NDArray[np.float64], source: Slots, target: Slots) -> None:
        """Append target = factors * source."""
        self.product(sp.diags_array(factors), source, target)

    def along_axis(self, table: NDArray[np.float64], source: Slots, target: Slots) -> None:
        """Append target[j] = table @ source[j] for each j, with one copy of the table."""
        tolerance = 1e-12 * abs(table).max()
        even = abs(table - table[::-1]).max(axis=0) <= tolerance
        odd = ~even & (abs(table + table[::-1]).max(axis=0) <= tolerance)
        half, count = (len(table) + 1) // 2, table.shape[1]
        near, far = table[:half], table[::-1][:half]
        if np.all(even | odd):
            parts = near * even, near * odd
        else:  # no saving, but the same loop serves
            parts = (near + far) / 2, (near - far) / 2
        pairs = np.hstack([_pad(part.T).T.reshape(-1, MAX_HEIGHT, count) for part in parts])
        ends = [_pad(side[:, :half]) for side in (target, target[:, ::-1])]
        rows = np.concatenate([end.reshape(len(end), -1, MAX_HEIGHT) for end in ends], axis=2)
        matrix = without_zeros(pairs.reshape(-1, count))
        shapes, columns, values = pack(matrix, np.full(2 * len(pairs), MAX_HEIGHT))
        self._add_sweep("MIRRORED_SWEEP", shapes, source[:, columns], rows, values, len(source))

    def _add_sweep(
        self,
        kind: str,
        shapes: NDArray[np.int64],
        columns: Slots,
        rows: Slots,
        values: NDArray[np.float64],
        repeats: int = 1,
    ) -> None:
        indices = (np.ascontiguousarray(array, np.int32) for array in (shapes, columns, rows))
        self._keep.append(arrays := [*map(pointer, indices), pointer(values)])
        self.add(kind, data=ffi.new("tamed_block_matrix *", (len(shapes), repeats, *arrays)))


def _pad(array: NDArray[Any]) -> NDArray[Any]:
    """Fill the last axis up to whole blocks with zeros, which as slots mean `DUMP`."""
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % MAX_HEIGHT)])
