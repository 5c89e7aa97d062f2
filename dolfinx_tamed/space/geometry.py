"""The vertices, cells, box and boundary of a mesh, in the numbering of its P1 space."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la, mesh
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.space.cell_maps import spanned
from dolfinx_tamed.space.facets import exterior_sides, facet_keys
from dolfinx_tamed.space.lifetime import free_later
from dolfinx_tamed.space.regions import Regions

AXES = "xyz"
FACES = {f"{AXES[a]}{end}": (a, side) for a in range(3) for side, end in enumerate(("min", "max"))}


class Geometry:
    """What a rank knows of a simplex mesh. A vertex is a degree of freedom of `V`.

    Attributes:
        x: Coordinates of owned and ghost vertices, in three columns.
        cells: The vertices of the cells that this rank owns.
        numbers: Each vertex's number in the mesh's input, which no partition changes.
        box: The bounding box of the vertices, as rows of lower and upper corner. A refined mesh
            keeps its ancestor's, so that both have the same sines.
        axes: The axes along which the mesh extends.
        groups: Keys of the facets in each named group: at least those of this rank's cells.
        regions: For each named region, which of `cells` are in it. Every rank has every name.
        halvings: How often the edges were halved without a move towards a true surface.
    """

    def __init__(
        self,
        domain: mesh.Mesh,
        facet_tags: mesh.MeshTags | None = None,
        cell_tags: mesh.MeshTags | None = None,
    ) -> None:
        _validate(domain)
        free_later(domain)
        self.mesh, self.comm, self.dim = domain, domain.comm, domain.topology.dim
        self.V = fem.functionspace(domain, ("Lagrange", 1))
        self.index_map, dofs = self.V.dofmap.index_map, self.V.dofmap.list
        self.owned = self.index_map.size_local
        self.cells = dofs[: domain.topology.index_map(self.dim).size_local]
        self.points = np.zeros(self.owned + self.index_map.num_ghosts, np.int32)
        self.points[dofs] = domain.geometry.dofmaps[0][:, : self.dim + 1]
        self.x = domain.geometry.x[self.points]
        self.numbers = domain.geometry.input_global_indices[self.points]
        lower = self.x.min(axis=0, initial=math.inf), -self.x.max(axis=0, initial=-math.inf)
        self.box = np.array(lower)
        self.comm.Allreduce(MPI.IN_PLACE, self.box, MPI.MIN)
        self.box[1] *= -1
        self.box = getattr(domain, "coarse_box", self.box)
        self.lengths = self.box[1] - self.box[0]
        self.tolerance = 1e-9 * self.lengths + 1e-14 * abs(self.box).max()
        flat = 1e-12 * self.lengths.max() + 1e-15 * abs(self.box).max(axis=0)
        self.axes = np.flatnonzero(self.lengths > flat).tolist()
        groups = getattr(domain, "groups", {}) | self._tagged(facet_tags)
        self.groups = {name: np.unique(facet_keys(rows)) for name, rows in groups.items()}
        self.halvings: int = getattr(domain, "halvings", 0)
        self.regions: Regions = getattr(domain, "regions", Regions())
        if cell_tags is not None:
            self.regions = self.regions.with_tags(domain, cell_tags)

    @property
    def is_curved(self) -> bool:
        return bool(self.mesh.geometry.cmaps[0].degree > 1)

    @property
    def is_surface(self) -> bool:
        """Whether these are triangles that lie in no coordinate plane."""
        return self.dim == 2 and len(self.axes) == 3

    @cached_property
    def sides(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The owned cell of each boundary facet, and the corner of it that the facet lacks."""
        return exterior_sides(self.comm, self.cells, self.numbers)

    @cached_property
    def facets(self) -> NDArray[np.int32]:
        """The vertices of those facets."""
        (cells, opposite), others = self.sides, np.arange(self.dim)
        return self.cells[cells[:, None], others + (others >= opposite[:, None])]

    def in_group(self, name: str) -> NDArray[np.bool_]:
        """Which of `facets` are in a group."""
        return np.isin(facet_keys(self.numbers[self.facets]), self.groups[name])

    def on_face(self, axis: int, side: int) -> NDArray[np.bool_]:
        """Which of `facets` lie in a face of the bounding box."""
        distance = abs(self.x[self.facets, axis] - self.box[side, axis])
        return np.all(distance <= self.tolerance[axis], axis=1)

    @cached_property
    def fills_box(self) -> bool:
        """Whether the mesh is its own bounding box."""
        on_box = np.any([self.on_face(a, side) for a in self.axes for side in (0, 1)], axis=0)
        whole = self.comm.allreduce(bool(on_box.all()), MPI.LAND)
        return whole and len(self.axes) == self.dim

    @cached_property
    def cell_extent(self) -> Array:
        """The largest extent of a cell along each axis."""
        extent = np.zeros(3)
        for axis in self.axes:
            coordinate = np.ascontiguousarray(self.x[:, axis])
            for cells in self._chunks():
                extent[axis] = max(extent[axis], np.ptp(coordinate[cells], axis=0).max())
        self.comm.Allreduce(MPI.IN_PLACE, extent, MPI.MAX)
        return extent

    @cached_property
    def h(self) -> float:
        """The longest edge."""
        longest = 0.0
        for cells in self._chunks():
            corners = self.x[cells]
            longest = max(longest, ((corners[:, None] - corners) ** 2).sum(axis=-1).max())
        return math.sqrt(self.comm.allreduce(longest, MPI.MAX))

    def volumes(self) -> Array:
        """The measure of each owned cell, taken as straight."""
        spans, x = [np.empty(0)], np.ascontiguousarray(self.x.T)
        for cells in self._chunks():
            corners = x.take(cells, axis=1)
            spans.append(spanned(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)))
        return np.concatenate(spans) / math.factorial(self.dim)

    def _chunks(self) -> Iterator[NDArray[np.int32]]:
        for start in range(0, len(self.cells), 1 << 14):
            yield np.ascontiguousarray(self.cells[start : start + (1 << 14)].T)

    def _tagged(self, tags: mesh.MeshTags | None) -> dict[str, NDArray[np.int64]]:
        if tags is None:
            return {}
        if tags.dim != self.dim - 1:
            raise InputError(f"facet_tags has dimension {tags.dim}: facets have {self.dim - 1}.")
        self.mesh.topology.create_connectivity(tags.dim, self.dim)
        points = mesh.entities_to_geometry(self.mesh, tags.dim, tags.indices)[:, : self.dim]
        rows, values = self.mesh.geometry.input_global_indices[points], np.array(tags.values)
        names = np.unique(np.concatenate(self.comm.allgather(np.unique(values))))
        return {str(value): rows[values == value] for value in names}


def with_ghosts(index_map: Any, owned: NDArray[Any]) -> NDArray[Any]:
    """Rows for the owned indices of a map, followed by the owners' rows for its ghosts."""
    width = int(np.prod(owned.shape[1:]))
    # By name, since DOLFINx refuses the long long that its own integer vectors hold.
    vector = la.vector(index_map, width, dtype=np.dtype(owned.dtype.name))
    vector.array[: owned.size] = owned.ravel()
    vector.scatter_forward()
    return vector.array.reshape(-1, *owned.shape[1:]).copy()


def _validate(domain: mesh.Mesh) -> None:
    if not isinstance(domain, mesh.Mesh):
        raise InputError(f"The mesh is a {type(domain).__name__}: give a dolfinx.mesh.Mesh.")
    if (cell := domain.topology.cell_name()) not in ("interval", "triangle", "tetrahedron"):
        raise InputError(f"The mesh has {cell} cells: use intervals, triangles or tetrahedra.")
    if domain.geometry.x.dtype != np.float64:
        raise InputError(f"The mesh is in {domain.geometry.x.dtype}: create it with float64.")
