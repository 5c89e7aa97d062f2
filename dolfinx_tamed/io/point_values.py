"""A P1 function at the points where a file format expects its values."""

import basix
import basix.ufl
import numpy as np
from dolfinx import fem


class PointValues:
    """Viewers take the points of a curved cell to be evenly spaced, and want a value at each.

    Attributes:
        function: What to write: `u` itself if the cells are straight, or else a copy on them.
    """

    def __init__(self, u: fem.Function, max_degree: int | None = None) -> None:
        self._u, self.function, mesh = u, u, u.function_space.mesh
        degree = mesh.geometry.cmaps[0].degree
        if degree == 1:
            return
        degree, even = min(degree, max_degree or degree), basix.LagrangeVariant.equispaced
        cell_map = fem.coordinate_element(mesh.topology.cell_type, degree, int(even))
        element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, even)
        space = fem.functionspace(fem.interpolate_geometry(mesh, cell_map), element)
        self.function, points = fem.Function(space, name=u.name), element.basix_element.points
        self._weights = np.vstack([1 - points.sum(axis=1), points.T])

    def update(self) -> None:
        """Follow a change of `u`."""
        if self.function is not self._u:
            corners = self._u.x.array[self._u.function_space.dofmap.list]
            cells = self.function.function_space.dofmap.list
            self.function.x.array[cells] = corners @ self._weights
