"""The mass and stiffness matrices."""

from functools import cached_property

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import la
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.space import assembly
from dolfinx_tamed.space.exchange import Route
from dolfinx_tamed.space.nodes import Nodes

_LARGE = 20_000  # nodes, below which DOLFINx's assembly takes no time worth saving


class Matrices:
    """This rank's rows of M and K. Their columns are its own nodes, then their neighbours.

    Attributes:
        column_map: The index map of those columns.
        integrals: The row sums of M, which integrate a function of the space exactly. Above
            degree 1 some may be zero or negative.
        weights: A positive share of the domain for each node, for norms and scales. In P1 these
            are the `integrals`, and otherwise the diagonal of M, scaled to the same sum.
        measure: The measure of the domain.
    """

    def __init__(self, nodes: Nodes) -> None:
        self.nodes, self.comm = nodes, nodes.comm
        is_plain = nodes.dofs.degree == 1 and not nodes.geometry.is_curved
        use_kernel = is_plain and nodes.total > _LARGE
        rows = assembly.by_kernel(nodes) if use_kernel else assembly.by_forms(nodes)
        self.column_map, self._pattern = rows.column_map, (rows.columns, rows.starts)
        self._halo, self._ghosts = la.vector(self.column_map), np.array(self.column_map.ghosts)
        self.consistent_mass = self.on_pattern(rows.mass)
        self.stiffness = self.on_pattern(rows.stiffness)
        self.weights = self.integrals = self.consistent_mass.sum(axis=1)
        self.measure = self.comm.allreduce(float(self.integrals.sum()))
        if self.comm.allreduce(int(not np.isfinite(self.stiffness.data.sum()))):
            raise InputError("The mesh has a cell of no volume. Remove it, or mesh again.")
        if nodes.dofs.degree > 1:
            diagonal = self.consistent_mass.diagonal()
            self.weights = diagonal * (self.measure / self.comm.allreduce(diagonal.sum()))

    def rows_of(self, matrix: la.MatrixCSR) -> sp.csr_array:
        """A copy of this rank's rows of DOLFINx's matrix, whose ghosts may be in another order."""
        starts, count = matrix.indptr[: self.nodes.count + 1].astype(np.int32), self.nodes.count
        ghosts = self.column_map.global_to_local(np.array(matrix.index_map(1).ghosts))
        columns = np.r_[np.arange(count, dtype=np.int32), ghosts][matrix.indices[: starts[-1]]]
        rows = sp.csr_array((matrix.data[: starts[-1]], columns, starts), self.stiffness.shape)
        return rows.sorted_indices()

    def mass(self, lumped: bool) -> sp.csr_array:
        return self._lumped_mass if lumped else self.consistent_mass

    def weighted_stiffness(self, kappa: NDArray[np.float64]) -> sp.csr_array:
        """∫ κ∇u·∇v dx, from a number or a matrix for each owned cell."""
        return self.on_pattern(self.rows_of(assembly.weighted_stiffness(self.nodes, kappa)).data)

    def summed(self, share: sp.sparray) -> sp.csr_array:
        """From each rank's few entries on its nodes and their ghosts, their sum on the pattern."""
        nodes, entries = self.nodes, sp.coo_array(share)
        places = np.array([nodes.index_map.local_to_global(k.astype("i4")) for k in entries.coords])
        route = Route(self.comm, nodes.owner(places[0]))
        rows, columns = map(
            self.column_map.global_to_local, np.array(route.send(places), order="C")
        )
        (indices, starts), data = self._pattern, np.zeros(self.stiffness.nnz)
        found = starts[rows]
        while (early := indices[found] < columns).any():
            found += early
        np.add.at(data, found, route.send(entries.data))
        return self.on_pattern(data)

    def combine(
        self, mass: float, stiffness: float, lumped: bool = False, K: sp.csr_array | None = None
    ) -> sp.csr_array:
        """mass · M + stiffness · K. Another matrix on the pattern may stand for K."""
        K = self.stiffness if K is None else K
        if not lumped:
            data = stiffness * K.data
            data += self.consistent_mass.data if mass == 1 else mass * self.consistent_mass.data
            return self.on_pattern(data)
        # Right angles make entries of K that are zero but for rounding. Without them, a grid's
        # stencil has 7 points in place of 15.
        matrix = (stiffness * K).copy()
        scale = np.repeat(matrix.diagonal(), np.diff(matrix.indptr))
        matrix.data[abs(matrix.data) < 1e-14 * scale] = 0
        return matrix + mass * self._lumped_mass

    def extend(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Values for all the columns, in a buffer that the next call reuses."""
        if self.comm.size == 1:
            return values
        self._halo.array[: self.nodes.count] = values
        self._halo.scatter_forward()
        return self._halo.array

    def to_petsc(self, matrix: sp.csr_array, free: bool) -> PETSc.Mat:
        """A PETSc matrix on all nodes, or on the free nodes alone."""
        nodes, rank = self.nodes, self.comm.rank
        numbers = np.concatenate([nodes.starts[rank] + np.arange(nodes.count), self._ghosts])
        size, total = (nodes.free, nodes.total_free) if free else (nodes.count, nodes.total)
        if free:
            owner = nodes.owner(numbers)
            numbers = numbers - nodes.starts[owner] + nodes.free_starts[owner]
            kept = numbers < nodes.free_starts[owner + 1]
            matrix, numbers = matrix[:size][:, np.flatnonzero(kept)], numbers[kept]
        columns = numbers.astype(PETSc.IntType)[matrix.indices]
        rows = sp.csr_array((matrix.data, columns, matrix.indptr), (size, total))
        rows = rows if rows.has_sorted_indices else rows.sorted_indices()
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        result = PETSc.Mat().createAIJ([(size, total)] * 2, csr=csr, comm=self.comm)
        result.assemble()
        result.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return result

    @cached_property
    def _lumped_mass(self) -> sp.csr_array:
        if (degree := self.nodes.dofs.degree) > 1:
            raise InputError(
                f'scheme.assembly = "lumped" needs mesh.degree = 1, and it is {degree}. Use '
                'assembly = "nodal", or degree = 1.'
            )
        steps = np.arange(self.nodes.count + 1, dtype=np.int32)
        return sp.csr_array((self.weights, steps[:-1], steps), shape=self.stiffness.shape)

    def on_pattern(self, data: NDArray[np.float64]) -> sp.csr_array:
        """The matrix with these entries where M and K have theirs."""
        shape = (self.nodes.count, self.nodes.count + len(self._ghosts))
        matrix = sp.csr_array((data, *self._pattern), shape=shape)
        matrix.has_sorted_indices = True
        return matrix
