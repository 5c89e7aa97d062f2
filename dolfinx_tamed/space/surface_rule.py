"""Quadrature over some facets of the boundary, which may be curved."""

import basix
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.space import cell_maps
from dolfinx_tamed.space.nodes import Nodes
from dolfinx_tamed.space.rules import positive_rule


class SurfaceRule:
    """Points on the chosen ones of `Geometry.facets`, which no partition changes.

    A load is then a product with the values there, so that many times cost one product. A form's
    `ds` would also make DOLFINx number every facet of the mesh.

    Attributes:
        x: Rows of x, y and z.
        weights: One for each point.
        cells: The owned cell of each point.
        normals: A row for each point, which points outward.
        interpolation: From the nodes, with their ghosts, to the points.
    """

    def __init__(self, nodes: Nodes, chosen: NDArray[np.bool_]) -> None:
        geometry, dofs = nodes.geometry, nodes.dofs
        dim, shape = geometry.dim, geometry.mesh.geometry
        mapping = cell_maps.map_element(geometry.mesh)
        cells, opposite = (array[chosen] for array in geometry.sides)
        shares, weights = _rule(dim, 2 * dofs.degree + 1 + (dim - 1) * (mapping.degree - 1))
        corners = np.arange(dim) + (np.arange(dim) >= opposite[:, None])
        order = np.argsort(geometry.numbers[geometry.facets[chosen]], axis=1)
        corners = np.take_along_axis(corners, order, axis=1)
        x, sizes = np.empty((len(cells), len(weights), 3)), np.empty((len(cells), len(weights)))
        basis = np.empty((*sizes.shape, dofs.cells.shape[1]))
        gradients = np.empty((*sizes.shape, dim + 1, 3))  # of the barycentric coordinates
        kinds, kind = np.unique(corners, axis=0, return_inverse=True)
        for k, side in enumerate(kinds):
            alike, ends = np.flatnonzero(kind.ravel() == k), np.eye(dim + 1)[side, 1:]
            table = _cleaned(mapping.tabulate(1, shares @ ends)[..., 0])
            points = shape.x[shape.dofmaps[0][cells[alike]]]
            first = points[:, side[:1]]  # so that a flat face keeps its coordinate to the bit
            x[alike] = first + table[0] @ (points - first)
            slopes = np.einsum("ed,dqn->qen", ends[1:] - ends[0], table[1:])
            tangents = slopes @ (points - first)[:, None]
            sizes[alike] = np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(2, 3)))
            jacobians = table[1:].swapaxes(0, 1) @ (points - first)[:, None]
            duals = np.linalg.solve(jacobians @ jacobians.swapaxes(2, 3), jacobians)
            gradients[alike] = np.concatenate([-duals.sum(axis=2, keepdims=True), duals], axis=2)
            basis[alike] = _cleaned(dofs.basis(shares @ ends))
        self.x, self.weights = x.reshape(-1, 3).T.copy(), (sizes * weights).ravel()
        self.cells = cells.repeat(len(weights))
        inward = gradients[np.arange(len(cells)), :, opposite].reshape(-1, 3)
        self.normals = -inward / np.linalg.norm(inward, axis=1, keepdims=True)
        self._gradients = gradients.reshape(-1, dim + 1, 3)
        self._margin = min(shares.min() / 2, 0.05)
        columns = nodes.of_dof[dofs.cells[self.cells]]
        rows = np.arange(len(columns)).repeat(columns.shape[1])
        size = len(columns), nodes.count + nodes.index_map.num_ghosts
        self.interpolation = sp.csr_array((basis.ravel(), (rows, columns.ravel())), size)
        self.interpolation.eliminate_zeros()

    def reach(self, directions: Array) -> Array:
        """Small multiples of these outward rows, by which each point may go back into its cell."""
        rates = abs(self._gradients @ directions[:, :, None]).max(axis=(1, 2))
        return np.divide(self._margin, rates, 0 * rates, where=rates > 0)

    def mass(self, values: Array) -> sp.coo_array:
        """This rank's share of ∮ values u v ds, on the nodes with their ghosts."""
        weighted = sp.diags_array(self.weights * values) @ self.interpolation
        return sp.coo_array(self.interpolation.T @ weighted)


def _rule(dim: int, degree: int) -> tuple[Array, Array]:
    """On a facet of a cell of this dimension: barycentric points, and weights."""
    if dim == 1:
        return np.ones((1, 1)), np.ones(1)
    cell = basix.CellType.interval if dim == 2 else basix.CellType.triangle
    points, weights = positive_rule(cell, degree)
    return cell_maps.barycentric(points), weights


def _cleaned(table: Array) -> Array:
    """The functions of the nodes off a facet are 0 on it, but for rounding."""
    return np.where(abs(table) < 1e-13, 0, table)
