"""Integrals against the basis functions, of values given at quadrature points."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from dolfinx import fem, la
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.native.cells import Cells
from dolfinx_tamed.space.cell_maps import barycentric, map_element, spanned
from dolfinx_tamed.space.matrices import Matrices
from dolfinx_tamed.space.memory import require_memory
from dolfinx_tamed.space.parts import in_parts
from dolfinx_tamed.space.rules import is_symmetric, positive_rule, reorder

ALL = slice(None)
BLOCK_POINTS = 2**16  # few enough for a formula's temporaries to stay in the cache


class Quadrature:
    """A rule on every owned cell. Values at its points are flat arrays, cell after cell.

    A method that takes `cells` works on that slice of them alone, such as one of `blocks`.

    Args:
        degree: That of the polynomials which the rule integrates exactly.

    Attributes:
        cells: The local nodes of each cell.
        basis: Their functions' values, with a row for each point.
        corners: The rows of the mesh's coordinates that give each cell its shape.
        shape_basis: Their functions' values.
        weights: The rule's, on the reference cell.
    """

    def __init__(self, matrices: Matrices, degree: int) -> None:
        self.matrices, self.nodes = matrices, matrices.nodes
        self._geometry, dofs = self.nodes.geometry, self.nodes.dofs
        shape, cell = self._geometry.mesh.geometry, self._geometry.mesh.basix_cell()
        points, self.weights = positive_rule(cell, degree)
        element, mapping = dofs.element, map_element(self._geometry.mesh)
        self.cells = self.nodes.of_dof[dofs.cells]
        self.corners = shape.dofmaps[0][: len(self.cells)]
        if not is_symmetric(points):
            keys = np.argsort(np.lexsort(shape.x.T))[self.corners[:, : self._geometry.dim + 1]]
            self.cells = reorder(self.cells, element.points, keys)
            self.corners = reorder(self.corners, mapping.points, keys)
        # The barycentric coordinates are the linear functions to the last bit.
        self.basis = barycentric(points) if element.degree == 1 else dofs.basis(points)
        tables = mapping.tabulate(1, points)[..., 0]
        self.shape_basis = tables[0]
        self._slopes = tables[1:] if self._geometry.is_curved else tables[1:, :1]
        self.size = len(self.cells) * len(self.weights)
        self.width = self.nodes.count + self.nodes.index_map.num_ghosts

    @classmethod
    def for_reaction(cls, matrices: Matrices, q: float) -> Quadrature:
        """The scheme's rule, for an f that grows like |u|^(q+1)."""
        geometry = matrices.nodes.geometry
        shape, p = geometry.mesh.geometry, matrices.nodes.dofs.degree
        beyond = 2 if q <= 2 else 4
        if p > 1 and geometry.is_curved:
            # ∫ u v dx must be what M has. The difference would build up from step to step.
            jacobian = geometry.dim * (shape.cmaps[0].degree - 1)
            beyond = max(beyond, jacobian if shape.dim == geometry.dim else 2 * jacobian + 2)
        return cls(matrices, 2 * p + beyond)

    def blocks(self) -> list[slice]:
        """The cells, in slices with a bounded number of points. There is at least one."""
        step = max(BLOCK_POINTS // len(self.weights), 1)
        return [slice(k, k + step) for k in range(0, max(len(self.cells), 1), step)]

    def x(self, cells: slice = ALL) -> Array:
        """Rows of x, y and z at the points."""
        x, corners = self._geometry.mesh.geometry.x, self.corners[cells]
        return np.array([(row[corners] @ self.shape_basis.T).ravel() for row in x.T])

    def dx(self, cells: slice = ALL) -> Array:
        """The measure that each point stands for."""
        return (self.scales[cells] * self.weights).ravel()

    @cached_property
    def scales(self) -> Array:
        """|det J|, with a row for each cell: at each point, or just once if cells are straight."""
        x = self._geometry.mesh.geometry.x
        scales = np.empty((len(self.cells), self._slopes.shape[1]))
        for cells in self.blocks():
            corners = x[self.corners[cells]]
            edges = (corners - corners[:, :1]).transpose(2, 0, 1)
            scales[cells] = spanned(*(edges @ slope.T for slope in self._slopes))
        return scales

    @cached_property
    def parts(self) -> list[Cells]:
        """The rule, as the compiled kernels take it."""
        return in_parts(
            Cells(self.cells, self.basis, self.corners, self.shape_basis, self.weights, self.scales)
        )

    def interpolate(self, values: Array) -> Array:
        """Nodal values at the points."""
        return self.at(self.nodes.with_ghosts(values))

    def at(self, values: Array, cells: slice = ALL) -> Array:
        """`interpolate` for values that include the ghosts'. It does not communicate."""
        return (values[self.cells[cells]] @ self.basis.T).ravel()

    def sample(self, function: fem.Function, cells: slice = ALL) -> Array:
        """A function of any scalar space on this mesh, at the points."""
        owners = np.arange(*cells.indices(len(self.cells)), dtype=np.int32)
        x = np.ascontiguousarray(self.x(cells).T)
        return function.eval(x, owners.repeat(len(self.weights))).ravel()

    def own_load(self, blocks: Iterable[tuple[slice, Array]]) -> Array:
        """This rank's share of ∫ r v dx for each node and ghost, from r in blocks of cells."""
        total = np.zeros(self.width)
        for cells, values in blocks:
            local = self._weighted(values, cells) @ self.basis
            np.add.at(total, self.cells[cells].ravel(), local.ravel())
        return total

    def own_mass(self, blocks: Iterable[tuple[slice, Array]]) -> la.MatrixCSR:
        """This rank's share of ∫ r u v dx, for `Matrices.rows_of`. Calls reuse the matrix."""
        matrix = self.matrices.scratch
        matrix.set_value(0.0)
        products = (self.basis[:, :, None] * self.basis[:, None]).reshape(len(self.basis), -1)
        for cells, values in blocks:
            local = self._weighted(values, cells) @ products
            np.add.at(matrix.data, self._places[cells].ravel(), local.ravel())
        return matrix

    def interpolation(self, cells: slice = ALL) -> sp.csr_array:
        """`interpolate` as a matrix, with columns for the ghosts too."""
        nodes = self.cells[cells]
        columns = np.repeat(nodes, len(self.weights), axis=0).ravel()
        data = np.tile(self.basis.ravel(), len(nodes))
        starts = np.arange(0, len(data) + 1, nodes.shape[1])
        return sp.csr_array((data, columns, starts), (len(starts) - 1, self.width))

    def as_matrices(self) -> tuple[sp.csr_array, sp.csr_array]:
        """`interpolate` and `own_load` as matrices, on one rank."""
        what = 'scheme.assembly = "quadrature" in batches'
        needed = self.size * (256.0 + 24 * self.cells.shape[1])  # with u and dW in every lane
        require_memory(self.nodes.comm, needed, what, 'Use stepper = "distributed".')
        interpolation = self.interpolation()
        return interpolation, sp.csr_array(interpolation.T * self.dx())

    def _weighted(self, values: Array, cells: slice) -> Array:
        return (values * self.dx(cells)).reshape(-1, len(self.weights))

    @cached_property
    def _places(self) -> NDArray[np.int32]:
        """For each cell and each pair of its nodes, the entry of `Matrices.scratch`."""
        starts, columns = self.matrices.scratch.indptr, self.matrices.scratch.indices
        keys = np.repeat(np.arange(self.width, dtype=np.int64) << 32, np.diff(starts)) + columns
        places = np.empty((*self.cells.shape, self.cells.shape[1]), np.int32)
        for cells in self.blocks():
            nodes = self.cells[cells].astype(np.int64)
            places[cells] = np.searchsorted(keys, (nodes[:, :, None] << 32) + nodes[:, None])
        return places
