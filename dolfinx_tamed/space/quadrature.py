"""Integrals against the basis functions, of values given at quadrature points."""

from functools import cached_property

import basix
import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_tamed.space.forms import compile_form
from dolfinx_tamed.space.matrices import Matrices
from dolfinx_tamed.space.memory import require_memory


class Quadrature:
    """A rule on every owned cell. Values at its points are flat arrays, cell after cell.

    Basix's rules of degree 4 and 6 have positive weights, which the Lyapunov estimate needs. They
    are also symmetric, so the order of a cell's vertices, which a partition changes, is moot.
    """

    def __init__(self, matrices: Matrices, degree: int) -> None:
        self.matrices, self.nodes = matrices, matrices.nodes
        self._geometry = self.nodes.geometry
        self._points, self._weights = basix.make_quadrature(
            self._geometry.mesh.basix_cell(), degree
        )
        self._basis = np.column_stack([1 - self._points.sum(axis=1), self._points])
        self._cells = self.nodes.of_dof[self._geometry.cells]
        self.size = len(self._cells) * len(self._weights)
        needed = 100.0 * self.nodes.comm.allreduce(self.size)
        require_memory(self.nodes.comm, needed, 'scheme.assembly = "quadrature"', 'Use "nodal".')

    def x(self) -> NDArray[np.float64]:
        """Rows of x, y and z at the points."""
        shape = self._geometry.mesh.geometry
        cmap = shape.cmaps[0]
        cell, variant = self._geometry.mesh.basix_cell(), basix.LagrangeVariant(cmap.variant)
        element = basix.create_element(basix.ElementFamily.P, cell, cmap.degree, variant)
        basis = element.tabulate(0, self._points)[0, :, :, 0]
        cells = shape.dofmaps[0][: len(self._cells)]
        return np.array([(row[cells] @ basis.T).ravel() for row in shape.x.T])

    def interpolate(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Nodal values at the points."""
        return (self.nodes.with_ghosts(values)[self._cells] @ self._basis.T).ravel()

    def sample(self, function: fem.Function) -> NDArray[np.float64]:
        """A function of any scalar space on this mesh, at the points."""
        cells = np.arange(len(self._cells), dtype=np.int32).repeat(len(self._weights))
        return function.eval(np.ascontiguousarray(self.x().T), cells).ravel()

    def load(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """∫ r v dx for the basis function v of each node."""
        self._r.x.array[self._slots] = values
        total = np.zeros(self.nodes.count + self.nodes.index_map.num_ghosts)
        fem.assemble_vector(total, self._load_form)
        return self.nodes.sum_ghosts(total)

    def weighted_mass(self, values: NDArray[np.float64]) -> sp.csr_array:
        """∫ r u v dx."""
        self._r.x.array[self._slots] = values
        return self.matrices.assemble(self._mass_form)

    def interpolation(self) -> sp.csr_array:
        """`interpolate` as a matrix, with columns for the ghosts too."""
        corners = self._cells.shape[1]
        columns = np.repeat(self._cells, len(self._weights), axis=0).ravel()
        data = np.tile(self._basis.ravel(), len(self._cells))
        starts = np.arange(0, len(data) + 1, corners)
        width = self.nodes.count + self.nodes.index_map.num_ghosts
        return sp.csr_array((data, columns, starts), (self.size, width))

    def as_matrices(self) -> tuple[sp.csr_array, sp.csr_array]:
        """`interpolate` and `load` as matrices, on one rank and for straight cells."""
        interpolation = self.interpolation()
        weights = np.outer(self._geometry.volumes(), self._weights / self._weights.sum()).ravel()
        return interpolation, sp.csr_array(interpolation.T * weights)

    @cached_property
    def _r(self) -> fem.Function:
        mesh = self._geometry.mesh
        rule = {"points": self._points, "weights": self._weights}
        element = basix.ufl.quadrature_element(mesh.basix_cell(), **rule)
        return fem.Function(fem.functionspace(mesh, element))

    @cached_property
    def _slots(self) -> NDArray[np.int32]:
        return self._r.function_space.dofmap.list[: len(self._cells)].ravel()

    @cached_property
    def _load_form(self) -> fem.Form:
        v = ufl.TestFunction(self.nodes.space)
        return compile_form(self._r * v * ufl.dx, self.nodes.comm)

    @cached_property
    def _mass_form(self) -> fem.Form:
        u, v = ufl.TrialFunction(self.nodes.space), ufl.TestFunction(self.nodes.space)
        return compile_form(self._r * u * v * ufl.dx, self.nodes.comm)
