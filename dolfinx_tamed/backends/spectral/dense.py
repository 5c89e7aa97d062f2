"""The tables with which transform.c goes to the waves and back."""

import math
from weakref import WeakKeyDictionary

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.box import Box, Line
from dolfinx_tamed.native.compiler import aligned_zeros, ffi, pointer
from dolfinx_tamed.native.spectral import spectral_kernels
from dolfinx_tamed.noise.box_modes import Ends

# Measured: by dimension, the longest folded axis on which dense products beat SciPy's transforms.
MAX_DENSE = {1: 700, 2: 320, 3: 320}


def is_folded(line: Line) -> bool:
    return line.axis.ends not in (Ends.ZERO_FLAT, Ends.FLAT_ZERO)


def dense_pays(box: Box) -> bool:
    lengths = [len(line.free) * (1 if is_folded(line) else 1.5) for line in box.lines]
    # With few rows to share them, the tables are read from memory as often as in 1D.
    dim = len(lengths) if box.free >= 8 * max(box.shape) else 1
    return max(lengths) <= MAX_DENSE[dim]


class Tables:
    """For each axis and parity, the waves at half of the nodes.

    Attributes:
        eigenvalues: λ and μ, in the order of the blocks.
    """

    def __init__(self, box: Box) -> None:
        width, absent = spectral_kernels().tamed_vector_length(), 3 - len(box.lines)
        halves = [(len(k.free) + 1) // 2 if is_folded(k) else len(k.free) for k in box.lines]
        row = -(-halves[-1] // width) * width
        self._forward, self._backward = ([[ffi.NULL] * 2 for _ in range(3)] for _ in range(2))
        eigenvalues = np.zeros((2, 1, 1))
        for k, (line, half) in enumerate(zip(box.lines, halves, strict=True), absent):
            waves, weights = _waves(line), line.weights[line.free][:half]
            is_odd = np.einsum("jk,jk->k", waves, waves[::-1]) < 0
            parts = [~is_odd, is_odd] if is_folded(line) else [np.ones(half, bool)]
            if is_folded(line) and len(waves) % 2:  # the middle node is its own image
                weights[-1] /= 2
            own = np.ones((2, len(parts), row if k == 2 else half))
            for parity, part in enumerate(parts):
                table = np.zeros((half, half))
                table[:, : part.sum()] = waves[:half, part]
                own[:, parity, : part.sum()] = line.eigenvalues[:, part]
                for tables, matrix in ((self._forward, table.T * weights), (self._backward, table)):
                    padded = aligned_zeros(half, own.shape[-1])
                    padded[:, :half] = matrix.T if k == 2 else matrix
                    tables[k][parity] = pointer(padded)
            total = eigenvalues[:, :, None, :, None] + own[:, None, :, None, :]
            eigenvalues = total.reshape(2, total.shape[1] * len(parts), -1)
        self.eigenvalues = eigenvalues.reshape(2, -1)
        self._block = math.prod(halves[:-1]) * row
        folds = sum(is_folded(line) << k for k, line in enumerate(reversed(box.lines)))
        self._shape = 3 - absent, folds, [1] * absent + list(box.shape), [1] * absent + halves, row

    def members(self, sources: int) -> tuple[object, ...]:
        """Those of a `tamed_transform`, with scratch of its own for so many sources."""
        scratch = aligned_zeros(sources * self.eigenvalues.shape[1] + 2 * self._block)
        return (*self._shape, self._forward, self._backward, pointer(scratch))


_KEPT: WeakKeyDictionary[Box, Tables] = WeakKeyDictionary()


def tables_of(box: Box) -> Tables:
    if box not in _KEPT:
        _KEPT[box] = Tables(box)
    return _KEPT[box]


def _waves(line: Line) -> Array:
    """The orthonormal waves, in columns. A periodic axis has them about its middle."""
    ends, k, twice = line.axis.ends, np.arange(len(line.free)), 2 * line.free
    is_sine = np.full(len(k), ends in (Ends.ZERO_ZERO, Ends.ZERO_FLAT))
    if ends == Ends.PERIODIC:
        twice, is_sine = twice - (line.cells - 1), (k > 0) & ((k % 2 == 0) | (k == k[-1]))
    # The phase is reduced in whole numbers, so that fine waves are right to rounding too.
    turns = np.outer(twice, np.rint(2 * line.axis.half_waves(k)).astype(int))
    turns = (turns - 2 * line.cells * is_sine) % (8 * line.cells)
    waves = np.cos(np.pi / (4 * line.cells) * np.arange(8 * line.cells))[turns]
    return waves / np.sqrt(line.weights[line.free] @ waves**2)
