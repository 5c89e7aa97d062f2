"""The degrees of freedom of the solution's space: where they lie, and which belong together."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.space.geometry import Geometry


class Dofs:
    """The Lagrange space `V` on a mesh, in DOLFINx's numbering. In P1 these are the vertices.

    Attributes:
        owned: How many this rank owns. Ghosts follow them.
        x: Their coordinates, in three columns.
        cells: Those of each cell that this rank owns.
        numbers: A number for each that no partition changes.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, self.V, self.index_map = geometry, geometry.V, geometry.index_map
        self.owned, self.x = geometry.owned, geometry.x
        self.cells, self.numbers = geometry.cells, geometry.numbers

    @property
    def facets(self) -> NDArray[np.int32]:
        """Those on each of the geometry's boundary facets."""
        return self.geometry.facets
