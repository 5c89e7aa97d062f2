"""The matrices of bilinear forms, compiled by FFCx and assembled by DOLFINx on one pattern."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.linalg.eigen import Pairs, lowest_eigenpairs
from dolfinx_tamed.linalg.layout import Layout
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.forms import compile_form
from dolfinx_tamed.space.nodes import Nodes


class Matrices:
    """This rank's rows of M and K. Their columns are its own nodes, then their neighbours.

    Attributes:
        layout: Those rows and columns, for the solvers.
        scratch: DOLFINx's own matrix on the pattern, which each assembly overwrites.
        integrals: The row sums of M, which integrate a function of the space exactly. Above
            degree 1 some may be zero or negative.
        weights: A positive share of the domain for each node, for norms and scales. In P1 these
            are the `integrals`, and otherwise the diagonal of M, scaled to the same sum.
        measure: The measure of the domain.
    """

    def __init__(self, nodes: Nodes) -> None:
        self.nodes, self.comm = nodes, nodes.comm
        u, v = ufl.TrialFunction(nodes.space), ufl.TestFunction(nodes.space)
        self.scratch = fem.create_matrix(compile_form(u * v * ufl.dx, self.comm))
        starts, column_map = self.scratch.indptr[: nodes.count + 1], self.scratch.index_map(1)
        with together(self.comm):
            if starts[-1] >= 2**31:
                raise InputError(
                    f"One rank's matrix has {starts[-1]:.3g} entries, and the limit is 2.1e9. Run "
                    "on more ranks."
                )
        self._pattern = self.scratch.indices[: starts[-1]].copy(), starts.astype(np.int32)
        self._shape = nodes.count, nodes.count + column_map.num_ghosts
        self._known, self._lowest = dict[str, sp.csr_array](), dict[bool, float]()
        self.consistent_mass = self.assemble(u * v * ufl.dx)
        self.stiffness = self.assemble(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        self.weights = self.integrals = self.consistent_mass.sum(axis=1)
        self.measure = self.comm.allreduce(float(self.integrals.sum()))
        if self.comm.allreduce(int(not np.isfinite(self.stiffness.data.sum()))):
            raise InputError("The mesh has a cell of no volume. Remove it, or mesh again.")
        if nodes.dofs.degree > 1:
            diagonal = self.consistent_mass.diagonal()
            self.weights = diagonal * (self.measure / self.comm.allreduce(diagonal.sum()))
        self.layout = Layout(self.comm, column_map, nodes.free, self.weights, nodes.geometry.dim)
        self.extend = self.layout.extend

    def assemble(self, form: ufl.Form | fem.Form) -> sp.csr_array:
        """Of a form on `nodes.space`, over cells and exterior facets. Collective.

        A form that holds no data is assembled once, so its matrix must not be changed.
        """
        if isinstance(form, fem.Form):
            self.scratch.set_value(0.0)
            return self.rows_of(fem.assemble_matrix(self.scratch, form))
        is_tagged = any(part.subdomain_data() is not None for part in form.integrals())
        if is_tagged or form.coefficients() or form.constants():
            return self.assemble(compile_form(form, self.comm))
        if (key := form.signature()) not in self._known:
            self._known[key] = self.assemble(compile_form(form, self.comm))
        return self._known[key]

    def rows_of(self, shares: la.MatrixCSR) -> sp.csr_array:
        """This rank's rows of the sum of what all ranks have put into `scratch`."""
        shares.scatter_reverse()
        return self.on_pattern(shares.data[: len(self._pattern[0])].copy())

    def mass(self, lumped: bool) -> sp.csr_array:
        return self._lumped_mass if lumped else self.consistent_mass

    def summed(self, share: sp.sparray) -> sp.csr_array:
        """From each rank's few entries on its nodes and their ghosts, their sum on the pattern."""
        entries, matrix = sp.coo_array(share), self.scratch
        matrix.set_value(0.0)
        found = matrix.indptr[entries.row]
        while (early := matrix.indices[found] != entries.col).any():
            found += early
        np.add.at(matrix.data, found, entries.data)
        return self.rows_of(matrix)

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

    def eigenpairs(self, count: int, lumped: bool = False, K: sp.csr_array | None = None) -> Pairs:
        """The lowest of K e = λ M e. Another matrix of like size may stand for K."""
        shift = 1 / self.nodes.geometry.lengths.max() ** 2  # K is singular with no Dirichlet node
        A = self.combine(shift, 1, lumped, K)
        values, vectors = lowest_eigenpairs(self.layout, A, self.mass(lumped), count)
        values -= shift
        values[values < (1e-6 * shift if K is None else 0)] = 0
        return values, vectors

    def lowest_eigenvalue(self, lumped: bool) -> float:
        """λ₁, found once."""
        if lumped not in self._lowest and self.nodes.total_free < self.nodes.total:
            self._lowest[lumped] = float(self.eigenpairs(1, lumped)[0][0])
        return self._lowest.get(lumped, 0.0)

    @cached_property
    def _lumped_mass(self) -> sp.csr_array:
        if (degree := self.nodes.dofs.degree) > 1:
            raise InputError(
                f'scheme.assembly = "lumped" needs mesh.degree = 1, and it is {degree}. Use '
                'assembly = "nodal", or degree = 1.'
            )
        steps = np.arange(self.nodes.count + 1, dtype=np.int32)
        return sp.csr_array((self.weights, steps[:-1], steps), shape=self.stiffness.shape)

    def on_pattern(self, data: Array) -> sp.csr_array:
        """The matrix with these entries where M and K have theirs."""
        matrix = sp.csr_array((data, *self._pattern), shape=self._shape)
        matrix.has_sorted_indices = True
        return matrix
