"""The fields that one solve takes together, as one vector and one matrix."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import dolfinx
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.field import DiscreteField
from dolfinx_tamed.linalg.layout import Layout
from dolfinx_tamed.linalg.tolerance import norms

# A matrix in the numbering of one field, and the unknowns that its rows and its columns stand for.
type Piece = tuple[DiscreteField, int, int, sp.csr_array]


class Block:
    """Its unknowns are these fields, and then the hidden fields of their terms.

    On each rank the free nodes of all unknowns come first, as they do for one field. So the
    solvers see no difference, and a block of one field copies nothing.

    Attributes:
        owners: The field of each unknown, in whose order its nodes are.
        slices: The place of each unknown's free nodes.
    """

    def __init__(self, fields: Sequence[DiscreteField]) -> None:
        hidden = [field for field in fields for term in field.terms for _ in range(term.hidden)]
        self.fields, self.owners, self.comm = fields, [*fields, *hidden], fields[0].comm
        self.layout = first = fields[0].matrices.layout
        self._frees = [field.nodes.free for field in fields] + [first.count] * len(hidden)
        ends = np.cumsum([0, *self._frees]).tolist()
        self.slices = [slice(*pair) for pair in itertools.pairwise(ends)]
        self._known: dict[tuple[DiscreteField, int], NDArray[np.int32]] = {}
        if self.owners[1:]:
            count, self._start = len(self.owners) * first.count, int(first.starts[self.comm.rank])
            is_free = np.arange(first.count) < np.array(self._frees)[:, None]
            order = np.argsort(~is_free.ravel(), kind="stable")
            self._places = np.argsort(order).reshape(is_free.shape)
            ghosts = [self._numbers(fields[0], k)[first.count :] for k in range(len(self.owners))]
            ranks = np.tile(first.column_map.owners, len(ghosts))
            columns = dolfinx.common.IndexMap(self.comm, count, np.concatenate(ghosts), ranks, 0)
            weights = np.concatenate([field.matrices.weights for field in self.owners])[order]
            self.layout = Layout(self.comm, columns, ends[-1], weights, first.dim)

    def join(self, pieces: Sequence[Array]) -> Array:
        """Values at the free nodes of each field, and 0 for the hidden ones."""
        if len(self.owners) == 1:
            return pieces[0]
        return np.concatenate([*pieces, *map(np.zeros, self._frees[len(pieces) :])])

    def spread(self, numbers: Sequence[float] | Array) -> Any:
        """A number for each unknown, at its free nodes."""
        return np.repeat(numbers, self._frees) if self.owners[1:] else numbers[0]

    def free(self, arrays: Sequence[Array]) -> Array:
        """The free nodes of an array for each field, in the order of a state."""
        return self.join([z[field.free] for field, z in zip(self.fields, arrays, strict=True)])

    def put(self, values: Array, arrays: Sequence[Array]) -> None:
        """The reverse of `free`."""
        for field, z, piece in zip(self.fields, arrays, self.slices, strict=False):
            z[field.free] = values[piece]

    def norms(self, *vectors: Array) -> Array:
        """For each vector, a row with each field's. Collective."""
        pieces = (vector[piece] for vector in vectors for piece in self.slices[: len(self.fields)])
        return np.array(norms(self.comm, *pieces)).reshape(len(vectors), -1)

    def entries(self, piece: Piece) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """The row and the column of each entry of a piece. Collective."""
        field, i, j, matrix = piece
        rows = self._columns(field, i)[: field.nodes.count].repeat(np.diff(matrix.indptr))
        return rows, self._columns(field, j)[matrix.indices]

    def matrix(self, pieces: Iterable[Piece]) -> sp.csr_array:
        """Their sum. It keeps entries that are 0, so that its pattern stays. Collective."""
        if len(pieces := list(pieces)) == len(self.owners) == 1:
            return pieces[0][3]
        rows, columns = map(np.concatenate, zip(*map(self.entries, pieces), strict=True))
        shape = self.layout.count, self.layout.count + self.layout.column_map.num_ghosts
        return sp.csr_array((np.concatenate([k[3].data for k in pieces]), (rows, columns)), shape)

    def _numbers(self, field: DiscreteField, unknown: int) -> NDArray[np.int64]:
        """The global number of an unknown at each column of a field's matrices."""
        numbers = np.empty(field.nodes.count)
        numbers[self.owners[unknown].own] = len(self.owners) * self._start + self._places[unknown]
        return field.matrices.extend(numbers[field.own]).astype(np.int64)

    def _columns(self, field: DiscreteField, unknown: int) -> NDArray[np.int32]:
        if len(self.owners) == 1:
            return np.arange(field.mass.shape[1], dtype=np.int32)
        if (key := (field, unknown)) not in self._known:
            self._known[key] = self.layout.column_map.global_to_local(self._numbers(*key))
        return self._known[key]
