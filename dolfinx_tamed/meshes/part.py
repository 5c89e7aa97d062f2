"""A rank's part of a mesh as plain arrays, and the DOLFINx mesh of such parts.

`create_mesh` would find out again which cells meet, which is most of its time and memory.
"""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import common, cpp, fem, graph, mesh

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.meshes.curved import CELLS
from dolfinx_tamed.space.exchange import Route


@dataclass(frozen=True)
class Part:
    """Straight simplices, and all their vertices.

    Attributes:
        cells: Rows of local vertices.
        cell_numbers: For each, a number that no partition changes. They have no gaps.
        x: The vertices' coordinates.
        numbers: The same kind of number, for each vertex.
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
        return with_points(comm, topology, 1, vertices, cells, self.x[order], numbers)


def with_points(
    comm: MPI.Comm,
    topology: Any,
    degree: int,
    index_map: Any,
    cells: AnyArray,
    x: AnyArray,
    numbers: AnyArray,
) -> mesh.Mesh:
    """A mesh of this topology, whose cells have Lagrange maps through these points."""
    element = basix.ufl.element("Lagrange", CELLS[topology.dim], degree, shape=x.shape[1:])
    cell_map = fem.coordinate_element(element.basix_element)._cpp_object
    geometry = cpp.mesh.Geometry_float64(index_map, cells, cell_map, x, numbers)
    return mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))
