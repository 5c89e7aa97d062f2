"""A rank's part of a mesh as plain arrays, and the DOLFINx mesh of such parts.

`create_mesh` would find out again which cells meet, which is most of its time and memory.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import common, cpp, fem, graph, mesh

from dolfinx_tamed.arrays import AnyArray, Array
from dolfinx_tamed.exchange import Route
from dolfinx_tamed.meshes.curved import CELLS
from dolfinx_tamed.space.cell_maps import first_places
from dolfinx_tamed.space.geometry import Geometry


@dataclass(frozen=True)
class Part:
    """Straight simplices, and all their vertices.

    Attributes:
        cells: Rows of local vertices.
        cell_numbers: A number for each, without gaps. From `of`, no partition changes them.
        x: The vertices' coordinates.
        numbers: For each vertex, a number that no partition changes.
        owners: For each vertex, one of the ranks that have it.
    """

    comm: MPI.Comm
    cells: AnyArray
    cell_numbers: AnyArray
    x: AnyArray
    numbers: AnyArray
    owners: AnyArray

    @classmethod
    def of(cls, domain: mesh.Mesh) -> Part:
        geometry, count = domain.geometry, domain.topology.index_map(domain.topology.dim).size_local
        points = geometry.index_map()
        owners = np.r_[np.full(points.size_local, domain.comm.rank, np.int32), points.owners]
        cells = geometry.dofmaps[0][:count], domain.topology.original_cell_index[:count]
        vertices = geometry.x[:, : geometry.dim], geometry.input_global_indices
        return cls(domain.comm, *map(np.array, (*cells, *vertices, owners)))

    @classmethod
    def of_corners(cls, geometry: Geometry, cells: AnyArray) -> Part:
        """Of a user's mesh, which may have curved cells, ghost cells, or no numbers for its cells.

        Collective. The cells are the geometry's, with their corners in any order.
        """
        comm, (used, rows) = geometry.comm, np.unique(cells, return_inverse=True)
        numbers = geometry.numbers[used]
        route = Route(comm, numbers % comm.size)
        _, first, copy_of = np.unique(route.send(numbers), True, True)
        owners = route.reply(route.send(np.full(len(used), comm.rank, np.int32))[first[copy_of]])
        in_turn = (comm.exscan(len(cells)) or 0) + np.arange(len(cells))
        x = geometry.x[used, : geometry.mesh.geometry.dim]
        return cls(comm, rows.astype(np.int32), in_turn, x, numbers, owners)

    def to_mesh(self) -> mesh.Mesh:
        """Collective."""
        comm, is_ghost = self.comm, self.owners != self.comm.rank
        order, owned = np.argsort(is_ghost, kind="stable"), int(np.sum(~is_ghost))
        numbers, owners = self.numbers[order], self.owners[order[owned:]].astype(np.int32)
        route, by_number = Route(comm, owners), np.argsort(numbers[:owned])
        asked = by_number[np.searchsorted(numbers[by_number], route.send(numbers[owned:]))]
        ghosts = route.reply(asked + (sum(comm.allgather(owned)[: comm.rank])))
        vertices = common.IndexMap(comm, owned, ghosts, owners, 0)
        place = np.empty(len(order), np.int32)
        place[order] = np.arange(len(order))
        cells, kind = place[self.cells], mesh.to_type(CELLS[self.cells.shape[1] - 1])
        lists = graph.adjacencylist(cells)._cpp_object
        topology = cpp.mesh.Topology(
            kind, vertices, common.IndexMap(comm, len(cells)), lists, self.cell_numbers
        )
        mapping = basix.ufl.element("Lagrange", kind.name, 1).basix_element
        return _with_points(comm, topology, mapping, vertices, cells, self.x[order], numbers)

    def to_curved_mesh(
        self, mapping: Any, position: Callable[[mesh.Mesh, AnyArray, AnyArray], Array]
    ) -> mesh.Mesh:
        """Collective.

        Args:
            mapping: The Basix element of the cells' maps.
            position: Given the straight mesh, some cells and a point of `mapping` in each, it
                says where those points lie.
        """
        straight, corners = self.to_mesh(), self.cells.shape[1]
        dofs = fem.functionspace(straight, basix.ufl.wrap_element(mapping)).dofmap
        points, cells = dofs.index_map, np.array(dofs.list)
        local = np.arange(points.size_local + points.num_ghosts, dtype=np.int32)
        x = position(straight, *first_places(cells, len(local)))[:, : self.x.shape[1]].copy()
        numbers = self.next_number() + points.local_to_global(local)
        numbers[cells[:, :corners]] = self.numbers[self.cells]
        topology = straight.topology._cpp_object
        return _with_points(self.comm, topology, mapping, points, cells, x, numbers)

    def next_number(self) -> int:
        """The first above those of all ranks' vertices. Collective."""
        return int(self.comm.allreduce(int(self.numbers.max(initial=0)), MPI.MAX)) + 1


def _with_points(
    comm: MPI.Comm,
    topology: Any,
    mapping: Any,
    index_map: Any,
    cells: AnyArray,
    x: AnyArray,
    numbers: AnyArray,
) -> mesh.Mesh:
    """A mesh of this topology, whose cells have Lagrange maps through these points."""
    element = basix.ufl.blocked_element(basix.ufl.wrap_element(mapping), x.shape[1:])
    cell_map = fem.coordinate_element(mapping)._cpp_object
    geometry = cpp.mesh.Geometry_float64(index_map, cells, cell_map, x, numbers)
    return mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))
