"""What is recorded of some paths: a row of observables for each stretch of time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array


@dataclass(frozen=True)
class Records:
    """Both arrays are [path, row, observable]. Row 0 is the start.

    Attributes:
        last: The last measurement in each row's stretch of time.
        sums: For time averages, the sum of the measurements in it.
    """

    last: Array
    sums: Array | None

    @classmethod
    def empty(cls, paths: int, rows: int, observables: int, summed: bool) -> Records:
        return cls.unstack(np.zeros((paths, 1 + summed, rows, observables)))

    @classmethod
    def unstack(cls, table: Array) -> Records:
        """From a checkpoint's table: [path, last or sums, row, observable]."""
        return cls(table[:, 0], table[:, 1] if table.shape[1] > 1 else None)

    def stack(self) -> Array:
        return np.stack([self.last] if self.sums is None else [self.last, self.sums], axis=1)

    def add(self, rows: NDArray[np.int64], values: Array, terms: Array | None) -> None:
        """Take in columns of `values`, and of `terms` for the sums. Each goes in its rising row."""
        ends = np.flatnonzero(np.diff(rows, append=-1))
        self.last[:, rows[ends]] = values[:, ends]
        if self.sums is not None and terms is not None and len(rows):
            firsts = np.r_[0, ends[:-1] + 1]
            self.sums[:, rows[ends]] += np.add.reduceat(terms, firsts, axis=1)
