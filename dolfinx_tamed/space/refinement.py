"""Uniform refinement that no partition changes, and the interpolation that goes with it.

DOLFINx breaks ties between edges by their global index, which depends on the number of ranks.
"""

import itertools
from typing import Any

import basix.ufl
import numpy as np
import scipy.sparse as sp
from dolfinx import graph, mesh
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.space.geometry import Geometry, with_ghosts
from dolfinx_tamed.space.grouped import GroupedMesh
from dolfinx_tamed.space.nodes import Nodes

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
    """A mesh with every edge halved. Children stay on the rank of their parent."""

    def __init__(self, coarse: Geometry) -> None:
        if coarse.is_curved:
            raise InputError("A mesh with curved cells cannot be refined. Use straight cells.")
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
        self._size = size
        mine = np.r_[: coarse.owned, size : size + edge_map.size_local]
        gdim = coarse.mesh.geometry.dim
        x = coarse.x[self._pairs[mine], :gdim].sum(axis=1) / 2
        cells = self._children(_oriented(coarse) if coarse.dim == 3 else coarse.cells)
        element = basix.ufl.element("Lagrange", coarse.mesh.basix_cell(), 1, shape=(gdim,))

        def stay(*_: Any) -> Any:
            return graph.adjacencylist(np.full((len(cells), 1), comm.rank, np.int32))._cpp_object

        fine = mesh.create_mesh(comm, cells, element, x, stay if comm.size > 1 else None)
        groups = {
            name: np.vstack(comm.allgather(self._children(coarse.facets[coarse.in_group(name)])))
            for name in coarse.groups
        }
        self.mesh = GroupedMesh(fine, groups)

    def prolongation(self, coarse: Nodes, fine: Nodes) -> sp.csr_array:
        """The matrix that interpolates from coarse to fine nodes, with ghosts on both sides."""
        _, vertices = np.unique(fine.of_dof, return_index=True)
        parents = self._pairs[_find(self._numbers, fine.geometry.numbers[vertices])]
        columns = coarse.of_dof[parents].ravel()
        shape = (len(vertices), coarse.count + coarse.index_map.num_ghosts)
        starts = np.arange(0, len(columns) + 1, 2)
        return sp.csr_array((np.full(len(columns), 0.5), columns, starts), shape)

    def _children(self, simplices: NDArray[np.int32]) -> NDArray[np.int64]:
        corners = simplices.shape[1]
        table = [[list(map(int, p)) for p in c.split()] for c in _CHILDREN[corners].split(",")]
        pairs = np.sort(simplices[:, np.array(table)], axis=-1)
        key = np.array([self._size, 1])
        return self._numbers[_find(self._pairs @ key, pairs @ key)].reshape(-1, corners)


def _edges(geometry: Geometry) -> tuple[Any, NDArray[np.int32]]:
    """DOLFINx's index map of the edges, and their ends as vertices of the geometry."""
    topology, dofs = geometry.mesh.topology, geometry.V.dofmap.list
    topology.create_entities(1)
    topology.create_connectivity(1, 0)
    vertex = np.zeros(len(geometry.x), np.int32)
    vertex[topology.connectivity(geometry.dim, 0).array] = dofs.ravel()
    return topology.index_map(1), vertex[topology.connectivity(1, 0).array].reshape(-1, 2)


def _oriented(geometry: Geometry) -> NDArray[np.int32]:
    """Tetrahedra with their shortest inner diagonal at 02–13, and ties broken by position.

    A box of DOLFINx then refines to the box with twice the cells.
    """
    x = geometry.x
    height = x[:, 0] + x[:, 1] * 1.0123456789 + x[:, 2] * 1.0314159265
    cells = np.take_along_axis(geometry.cells, np.argsort(height[geometry.cells], axis=1), axis=1)
    lengths = np.empty((len(cells), 3))
    for k, (a, b, c, d) in zip(itertools.count(), _DIAGONALS):
        diagonal = x[cells[:, a]] + x[cells[:, c]] - x[cells[:, b]] - x[cells[:, d]]
        lengths[:, k] = (diagonal**2).sum(axis=1) * (1 + 1e-6 * k)
    return np.take_along_axis(cells, _DIAGONALS[lengths.argmin(axis=1)], axis=1)


def _find(table: NDArray[np.int64], wanted: NDArray[np.int64]) -> NDArray[np.int64]:
    order = np.argsort(table)
    return order[np.searchsorted(table, wanted, sorter=order)]
