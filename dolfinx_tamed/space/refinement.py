"""Uniform refinement that no partition changes, and the interpolation that goes with it.

DOLFINx breaks ties between edges by their global index, which depends on the number of ranks.
"""

import itertools
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.sparse as sp
from dolfinx import fem, graph, mesh
from numpy.typing import NDArray

from dolfinx_tamed.space import cell_maps
from dolfinx_tamed.space.facets import facets_among
from dolfinx_tamed.space.geometry import Geometry, with_ghosts
from dolfinx_tamed.space.grouped import GroupedMesh
from dolfinx_tamed.space.nodes import Nodes
from dolfinx_tamed.space.regions import cell_numbers

# Children by their corners. "01" is the middle of the edge from corner 0 to 1, and "00" corner 0.
_CHILDREN = {
    1: "00",
    2: "00 01, 01 11",
    3: "00 01 02, 01 11 12, 02 12 22, 01 02 12",
    4: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33,"
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}
# Orders of a tetrahedron's corners that make each diagonal of its inner octahedron 02–13.
_DIAGONALS = np.array([[0, 1, 2, 3], [0, 1, 3, 2], [0, 2, 1, 3]])


class Refinement:
    """A mesh with every edge halved. Children stay on the rank of their parent.

    The children of a curved cell fill it exactly, so the coarse space lies in the fine one.
    """

    def __init__(self, coarse: Geometry) -> None:
        comm, size = coarse.comm, len(coarse.x)
        edge_map, edges = _edges(coarse)
        owned = coarse.owned + edge_map.size_local
        numbers = (comm.exscan(owned) or 0) + np.arange(owned)
        # A fine vertex is the middle of a pair of coarse ones, which may be the same vertex.
        self._pairs = np.vstack([np.column_stack([np.arange(size)] * 2), np.sort(edges, axis=1)])
        self._numbers = np.concatenate(
            [
                with_ghosts(coarse.index_map, numbers[: coarse.owned]),
                with_ghosts(edge_map, numbers[coarse.owned :]),
            ]
        )
        self._size, self._coarse = size, coarse
        mine = np.r_[: coarse.owned, size : size + edge_map.size_local]
        gdim = coarse.mesh.geometry.dim
        x = coarse.x[self._pairs[mine], :gdim].sum(axis=1) / 2
        cells = self._children(
            oriented(coarse.x, coarse.cells) if coarse.dim == 3 else coarse.cells
        )
        element = basix.ufl.element("Lagrange", coarse.mesh.basix_cell(), 1, shape=(gdim,))
        fine = _in_place(comm, cells, element, x)
        if coarse.is_curved:
            fine = self._bend(Geometry(fine))
        own = facets_among(coarse.cells, coarse.numbers, coarse.groups)
        groups = {name: self._children(rows) for name, rows in own.items()}
        parents = (cell_numbers(fine) - (comm.exscan(len(cells)) or 0)) >> coarse.dim
        self.mesh = GroupedMesh(fine, groups, coarse.regions.taken(parents))
        self.mesh.halvings = coarse.halvings + 1
        if coarse.is_curved:
            self.mesh.coarse_box = coarse.box

    def prolongation(self, coarse: Nodes, fine: Nodes) -> sp.csr_array:
        """The matrix that interpolates from coarse to fine nodes, with ghosts on both sides."""
        if fine.dofs.degree > 1:
            return self._by_cells(coarse, fine)
        _, vertices = np.unique(fine.of_dof, return_index=True)
        parents = self._pairs[_find(self._numbers, fine.geometry.numbers[vertices])]
        columns = coarse.of_dof[parents].ravel()
        shape = (len(vertices), coarse.count + coarse.index_map.num_ghosts)
        starts = np.arange(0, len(columns) + 1, 2)
        return sp.csr_array((np.full(len(columns), 0.5), columns, starts), shape)

    def _by_cells(self, coarse: Nodes, fine: Nodes) -> sp.csr_array:
        """The parent's functions at each fine node."""
        shape = [nodes.count + nodes.index_map.num_ghosts for nodes in (fine, coarse)]
        cell, place = cell_maps.first_places(fine.of_dof[fine.dofs.cells], shape[0])
        parent, points = self._in_parent(fine.geometry, cell, fine.dofs.barycentric[place])
        values = coarse.dofs.basis(points)
        rows, columns = np.nonzero(abs(values) > 1e-12)
        nodes = coarse.of_dof[coarse.dofs.cells[parent[rows], columns]]
        return sp.csr_array((values[rows, columns], (rows, nodes)), tuple(shape))

    def _in_parent(
        self, fine: Geometry, cells: NDArray[np.integer], shares: NDArray[np.float64]
    ) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """For a point of each fine cell, by its vertices' shares: the parent, and where in that."""
        first = fine.comm.exscan(len(fine.cells)) or 0
        parent = (fine.mesh.topology.original_cell_index[cells] - first) // 2**fine.dim
        ends = self._pairs[_find(self._numbers, fine.numbers)][fine.cells[cells]]
        corners = self._coarse.cells[parent, 1:]
        halves = (ends[..., None] == corners[:, None, None]).sum(axis=2, dtype=np.int8)
        return parent, np.einsum("pv,pvk->pk", shares, halves) / 2

    def _bend(self, straight: Geometry) -> mesh.Mesh:
        """The same cells, each with the map of its parent. This numbers the vertices anew."""
        coarse, gdim = self._coarse.mesh, self._coarse.mesh.geometry.dim
        mapping = cell_maps.map_element(coarse)
        kind = "Lagrange", coarse.basix_cell(), mapping.degree, mapping.lagrange_variant
        dofmap = fem.functionspace(straight.mesh, basix.ufl.element(*kind)).dofmap
        owned, count = dofmap.index_map.size_local, dofmap.index_map.num_ghosts
        cell, place = cell_maps.first_places(dofmap.list, owned + count)
        shares = cell_maps.barycentric(mapping.points)
        parent, points = self._in_parent(straight, cell[:owned], shares[place[:owned]])
        corners = np.eye(straight.dim + 1)[child_table(straight.dim + 1), 1:].mean(axis=2)
        x = cell_maps.push_forward(coarse, parent, points, np.vstack([*shares @ corners]))
        cells = dofmap.index_map.local_to_global(dofmap.list.ravel()).reshape(dofmap.list.shape)
        vertices = _find(self._numbers, straight.numbers[straight.cells])
        self._numbers = np.full(len(self._numbers), -1)
        self._numbers[vertices] = cells[:, : straight.dim + 1]
        order = np.argsort(straight.mesh.topology.original_cell_index)
        element = basix.ufl.element(*kind, shape=(gdim,))
        return _in_place(straight.comm, cells[order], element, x[:, :gdim].copy())

    def _children(self, simplices: NDArray[np.int32]) -> NDArray[np.int64]:
        corners = simplices.shape[1]
        pairs = np.sort(simplices[:, child_table(corners)], axis=-1)
        key = np.array([self._size, 1])
        return self._numbers[_find(self._pairs @ key, pairs @ key)].reshape(-1, corners)


def child_table(corners: int) -> NDArray[np.int64]:
    """For each corner of each child, the two corners of the parent that it lies between."""
    return np.array([[list(map(int, p)) for p in c.split()] for c in _CHILDREN[corners].split(",")])


def _in_place(
    comm: MPI.Comm, cells: NDArray[np.int64], element: Any, x: NDArray[np.float64]
) -> mesh.Mesh:
    """A mesh whose cells stay on the rank that gives them."""

    def stay(*_: Any) -> Any:
        return graph.adjacencylist(np.full((len(cells), 1), comm.rank, np.int32))._cpp_object

    return mesh.create_mesh(comm, cells, element, x, stay if comm.size > 1 else None)


def _edges(geometry: Geometry) -> tuple[Any, NDArray[np.int32]]:
    """DOLFINx's index map of the edges, and their ends as vertices of the geometry."""
    topology, dofs = geometry.mesh.topology, geometry.V.dofmap.list
    topology.create_entities(1)
    topology.create_connectivity(1, 0)
    vertex = np.zeros(len(geometry.x), np.int32)
    vertex[topology.connectivity(geometry.dim, 0).array] = dofs.ravel()
    return topology.index_map(1), vertex[topology.connectivity(1, 0).array].reshape(-1, 2)


def oriented(x: NDArray[np.float64], cells: NDArray[np.int32]) -> NDArray[np.int32]:
    """Tetrahedra with their shortest inner diagonal at 02–13, and ties broken by position.

    A box of DOLFINx then refines to the box with twice the cells.
    """
    height = x[:, 0] + x[:, 1] * 1.0123456789 + x[:, 2] * 1.0314159265
    cells = np.take_along_axis(cells, np.argsort(height[cells], axis=1), axis=1)
    lengths = np.empty((len(cells), 3))
    for k, (a, b, c, d) in zip(itertools.count(), _DIAGONALS):
        diagonal = x[cells[:, a]] + x[cells[:, c]] - x[cells[:, b]] - x[cells[:, d]]
        lengths[:, k] = (diagonal**2).sum(axis=1) * (1 + 1e-6 * k)
    return np.take_along_axis(cells, _DIAGONALS[lengths.argmin(axis=1)], axis=1)


def _find(table: NDArray[np.int64], wanted: NDArray[np.int64]) -> NDArray[np.int64]:
    order = np.argsort(table)
    return order[np.searchsorted(table, wanted, sorter=order)]
