"""Build the list of operations that program.c runs on a batch of paths.

The workspace is an array of slots, each with one value per lane. A vector is an integer array
of slots, so that reordering it costs nothing.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.native.compiler import ffi, kernels, pointer

type Slots = NDArray[np.int64]

BLOCK = 4  # rows that share their columns in sweep.c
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
        """Append an `operation` of kernels.h. Slots stand for their first, arrays for pointers."""
        for name, value in members.items():
            if name in ("source", "other", "target"):
                members[name] = int(value[0])
            elif isinstance(value, np.ndarray):
                members[name] = pointer(value)
        self._keep.append(members)
        self.operations.append({"kind": getattr(kernels(), kind), **members})

    def take(self) -> Any:
        """The operations so far as a C array. The next ones start a new list."""
        array = ffi.new("operation[]", self.operations)
        self.operations = []
        self._keep.append(array)
        return array

    def product(self, matrix: Any, source: Slots, target: Slots | None = None) -> Slots:
        """Append target = matrix @ source.

        Rows are done in order, four at a time, so `source` may hold slots of `target`.
        """
        target = self.allocate(matrix.shape[0]) if target is None else target
        blocks = _blocks(matrix)
        self._sweep(blocks.indptr, source[blocks.indices], blocks.data, _pad(target), None)
        return target

    def scale(self, factors: NDArray[np.float64], source: Slots, target: Slots) -> None:
        """Append target = factors * source."""
        self.product(sp.diags_array(factors), source, target)

    def along_axis(self, table: NDArray[np.float64], source: Slots, target: Slots) -> None:
        """Append target[j] = table @ source[j] for each j, with one copy of the table."""
        rows, count = table.shape
        half = (rows + 1) // 2
        tolerance = 1e-12 * abs(table).max()
        even = abs(table - table[::-1]).max(axis=0) <= tolerance
        odd = abs(table + table[::-1]).max(axis=0) <= tolerance
        mirror = bool(np.all(even | odd) and count > 2)
        if mirror:  # the far half of the axis costs two additions a node
            upper = _pad(table[:half].T).T.reshape(-1, BLOCK, count)
            table = np.hstack([upper * even, upper * ~even]).reshape(-1, count)
            ends = [_pad(side[:, :half]) for side in (target, target[:, ::-1])]
            target = np.concatenate([e.reshape(len(e), -1, BLOCK) for e in ends], axis=2)
        blocks = _blocks(table)
        lengths = np.tile(np.diff(blocks.indptr), len(source))
        starts = np.concatenate([[0], np.cumsum(lengths)])
        period = len(blocks.indptr) - 1
        self._sweep(starts, source[:, blocks.indices], blocks.data, _pad(target), period, mirror)

    def _sweep(
        self,
        starts: NDArray[np.int64],
        columns: Slots,
        values: NDArray[np.float64],
        rows: Slots,
        period: int | None,
        mirror: bool = False,
    ) -> None:
        indices = {"starts": starts, "columns": columns, "rows": rows}
        arrays = {k: pointer(np.ascontiguousarray(a, np.int32)) for k, a in indices.items()}
        arrays["values"] = pointer(np.ascontiguousarray(values, np.float64))
        self._keep.append(arrays)
        sizes = {"blocks": len(starts) - 1, "period": period or len(starts) - 1, "mirror": mirror}
        self.add("SWEEP", data=ffi.new("block_matrix *", sizes | arrays))


def _pad(array: NDArray[Any]) -> NDArray[Any]:
    """Fill the last axis up to whole blocks with zeros, which as slots mean `DUMP`."""
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % BLOCK)])


def _blocks(matrix: Any) -> sp.bsr_array:
    rows = sp.csr_array(matrix, copy=True)
    rows.eliminate_zeros()
    rows.resize((rows.shape[0] + -rows.shape[0] % BLOCK, rows.shape[1]))
    blocks = rows.tobsr((BLOCK, 1))
    blocks.sort_indices()
    return blocks
