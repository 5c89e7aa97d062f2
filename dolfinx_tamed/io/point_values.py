"""A Lagrange function at the points where a file format expects its values."""

from collections.abc import Callable
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, graph, mesh
from numpy.typing import NDArray

from dolfinx_tamed.io.subcells import Resampling, lattice

type Transfer = Callable[[NDArray[np.float64]], NDArray[np.float64]]


class PointValues:
    """Viewers want a value at each point of a cell's geometry, and those points evenly spaced.

    Args:
        u: The function.
        max_degree: The highest that the format has. A function above it is shown on straight
            pieces of its cells, whose vertices are its nodes.
        least: A bound that the field cannot pass, though a polynomial through its nodes may.

    Attributes:
        function: What to write: `u` itself if all is linear, or else a copy on another mesh.
    """

    def __init__(
        self, u: fem.Function, max_degree: int | None = None, least: float | None = None
    ) -> None:
        self._u, self.function, self._least, V = u, u, least, u.function_space
        own = V.element.basix_element.degree
        degree = max(own, V.mesh.geometry.cmaps[0].degree)
        if degree == 1:
            return
        limit = max_degree or degree
        space, self._transfer = _on_pieces(V) if own > limit else _evenly(V, min(degree, limit))
        self.function = fem.Function(space, name=u.name)

    def update(self) -> None:
        """Follow a change of `u`."""
        if self.function is not self._u:
            self.function.x.array[:] = self._transfer(self._u.x.array).clip(self._least, np.inf)


def _evenly(V: fem.FunctionSpace, degree: int) -> tuple[fem.FunctionSpace, Transfer]:
    """The same polynomials, by their values at evenly spaced points of the same cells."""
    even = basix.LagrangeVariant.equispaced
    cell_map = fem.coordinate_element(V.mesh.topology.cell_type, degree, int(even))
    element = basix.ufl.element("Lagrange", V.mesh.basix_cell(), degree, even)
    space = fem.functionspace(fem.interpolate_geometry(V.mesh, cell_map), element)
    table = V.element.basix_element.tabulate(0, element.basix_element.points)[0, :, :, 0]
    return space, Resampling(table, V.dofmap.list, space.dofmap.list)


def _on_pieces(V: fem.FunctionSpace) -> tuple[fem.FunctionSpace, Transfer]:
    """P1 on a mesh whose vertices are the nodes of `V`. Pieces stay on the rank of their cell."""
    domain, element, nodes = V.mesh, V.element.basix_element, V.dofmap.index_map
    comm, dim, gdim = domain.comm, domain.topology.dim, domain.geometry.dim
    places, pieces = lattice(dim, element.degree)
    distances = abs(places[:, None, 1:] / element.degree - element.points).sum(axis=2)
    owned = V.dofmap.list[: domain.topology.index_map(dim).size_local]
    corners = owned[:, distances.argmin(axis=1)[pieces]].ravel()
    cells = nodes.local_to_global(corners).reshape(-1, dim + 1)
    x = np.ascontiguousarray(V.tabulate_dof_coordinates()[: nodes.size_local, :gdim])

    def stay(*_: Any) -> Any:
        return graph.adjacencylist(np.full((len(cells), 1), comm.rank, np.int32))._cpp_object

    straight = basix.ufl.element("Lagrange", domain.basix_cell(), 1, shape=(gdim,))
    fine = mesh.create_mesh(comm, cells, straight, x, stay if comm.size > 1 else None)
    space = fem.functionspace(fine, ("Lagrange", 1))
    source = np.empty(len(fine.geometry.x), np.int32)
    of_point = nodes.global_to_local(np.array(fine.geometry.input_global_indices))
    source[space.dofmap.list] = of_point[fine.geometry.dofmaps[0]]
    return space, lambda values: values[source]
