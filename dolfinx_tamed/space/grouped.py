"""A DOLFINx mesh that carries the boundary groups and the regions of the file it came from."""

from collections.abc import Mapping

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.space.lifetime import free_later
from dolfinx_tamed.space.regions import Regions


class GroupedMesh(Mesh):
    """A `dolfinx.mesh.Mesh` with named sets of facets and of cells.

    Attributes:
        groups: For each group, its facets as rows of vertex numbers, in the numbering of
            `geometry.input_global_indices`. Every rank holds all of them, unless the mesh was
            refined or read in parallel: then it has those of its own cells. A group appears under
            its name and, if it has one, under its number written as text.
        regions: For each region, named likewise, which of this rank's cells are in it.
        coarse_box: Only on a refinement of curved cells: the box of the mesh that it came from.
        halvings: How often the edges were halved without a move towards a true surface.
    """

    coarse_box: Array
    halvings = 0

    def __init__(
        self, mesh: Mesh, groups: Mapping[str, NDArray[np.int64]], regions: Regions | None = None
    ) -> None:
        super().__init__(mesh._cpp_object, mesh.ufl_domain())
        free_later(self)
        self.groups = dict(groups)
        self.regions = regions or Regions()
