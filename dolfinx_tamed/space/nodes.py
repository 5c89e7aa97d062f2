"""The unknowns of the scheme: which are free, and how they are numbered."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import dolfinx
import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.exchange import Blocks, Route, ghosts_to_owners
from dolfinx_tamed.space.dofs import Dofs
from dolfinx_tamed.space.geometry import with_ghosts
from dolfinx_tamed.space.grid import Grid
from dolfinx_tamed.space.periodic import twins
from dolfinx_tamed.space.sorting import rank_by

FREE = -1


class Nodes:
    """The degrees of freedom, less periodic copies. Each rank numbers its free nodes first.

    Arrays of nodal values hold the owned nodes only, unless they say otherwise.

    Attributes:
        count: How many nodes this rank owns.
        free: How many of those have no Dirichlet value.
        part: For each of the others, the part of the boundary that sets its value.
        x: Rows of x, y and z.
        grid: The tensor grid that the nodes lie on, if there is one.
        dof: The degree of freedom at each node. Where ranks meet, it may be a ghost in `V`.
        of_dof: The local node, owned or ghost, of each degree of freedom.
        space: The space in this numbering.
    """

    def __init__(
        self, dofs: Dofs, facet_part: NDArray[np.int64], periodic: Sequence[int] = ()
    ) -> None:
        """Number the nodes.

        Args:
            dofs: The degrees of freedom.
            facet_part: For each boundary facet, `FREE` or the number of its Dirichlet part.
                Where parts meet, the higher number wins.
            periodic: The periodic axes.
        """
        self.dofs, geometry = dofs, dofs.geometry
        self.geometry, self.comm, self.periodic = geometry, geometry.comm, tuple(periodic)
        self.facet_part = facet_part
        twin = twins(dofs, periodic)
        first = dofs.index_map.local_range[0]
        part = _dirichlet_parts(dofs, twin, facet_part)
        stands = twin[: dofs.owned] == first + np.arange(dofs.owned)
        keeper = with_ghosts(dofs.index_map, np.where(stands, _lowest_holder(dofs), -1))
        part = with_ghosts(dofs.index_map, part)
        kept = np.flatnonzero(keeper == self.comm.rank)
        grid = Grid.find(geometry, dofs.x[kept].T)
        order = np.lexsort([grid.index if grid else _by_neighbours(dofs)[kept], part[kept]])
        self.dof, self.grid = kept[order], grid and grid.take(order)
        self.count, self.free = len(kept), int(np.sum(part[kept] == FREE))
        self.part = part[self.dof[self.free :]]
        self.x = np.ascontiguousarray(dofs.x[self.dof].T)
        self.starts = np.cumsum([0, *self.comm.allgather(self.count)])
        self.total, self.total_free = int(self.starts[-1]), self.comm.allreduce(self.free)
        if self.total > np.iinfo(PETSc.IntType).max:
            raise InputError(
                f"The mesh has {self.total:.3g} nodes, more than this PETSc can count. Use one "
                "that is built with 64-bit indices."
            )
        self.index_map, self.of_dof = self._index(self._global_numbers(twin))
        self.space = self._space()
        self._buffer, self._on_dofs = la.vector(self.index_map), la.vector(dofs.index_map)

    def with_ghosts(self, values: Array) -> Array:
        """The values followed by those of the ghosts, in a buffer that the next call reuses."""
        self._buffer.array[: self.count] = values
        self._buffer.scatter_forward()
        return self._buffer.array

    def sum_ghosts(self, values: Array) -> Array:
        """Add the ghost entries of an array to their owners."""
        self._buffer.array[:] = values
        self._buffer.scatter_reverse(la.InsertMode.add)
        return self._buffer.array[: self.count].copy()

    def to_function(self, values: Array, u: fem.Function | None = None) -> Any:
        """Nodal values as a function on `V`, ghosts included."""
        u = fem.Function(self.dofs.V, name="u") if u is None else u
        u.x.array[:] = self.with_ghosts(values)[self.of_dof]
        return u

    def from_function(self, u: fem.Function) -> Array:
        """Collective. The ghosts of `u` may be out of date."""
        if self.comm.size == 1:
            return u.x.array.take(self.dof)
        self._on_dofs.array[:] = u.x.array
        self._on_dofs.scatter_forward()
        return self._on_dofs.array[self.dof]

    @cached_property
    def labels(self) -> NDArray[np.int64]:
        """A number for each node that no partition changes: its place when sorted by position."""
        return rank_by(self.comm, np.vstack([self.dofs.numbers[self.dof], self.x]))

    @cached_property
    def blocks(self) -> Blocks:
        """The nodes in the order of `labels`, in which files hold them."""
        return Blocks(self.comm, self.labels, self.total)

    def sample(self, count: int) -> NDArray[np.int64]:
        """This rank's part of about so many nodes, which no partition changes."""
        if count >= self.total:
            return np.arange(self.count)
        scattered = self.dofs.numbers[self.dof] * 0.6180339887498949 % 1
        return np.flatnonzero(scattered * self.total < count)

    def _global_numbers(self, twin: NDArray[np.int64]) -> NDArray[np.int64]:
        """The global node of each degree of freedom, from its twin's global index."""
        dofs = self.dofs
        counted = la.vector(dofs.index_map, dtype=np.int64)
        counted.array[self.dof] = 1 + self.starts[self.comm.rank] + np.arange(self.count)
        counted.scatter_reverse(la.InsertMode.add)
        numbers = counted.array[: dofs.owned] - 1
        if self.periodic:
            copies = np.flatnonzero(numbers < 0)
            route, asked = _to_owners(dofs, twin[copies])
            numbers[copies] = route.reply(numbers[asked])
        return with_ghosts(dofs.index_map, numbers)

    def _index(self, numbers: NDArray[np.int64]) -> tuple[Any, NDArray[np.int32]]:
        local = numbers - self.starts[self.comm.rank]
        remote = (local < 0) | (local >= self.count)
        ghosts, position = np.unique(numbers[remote], return_inverse=True)
        local[remote] = self.count + position
        owners = np.searchsorted(self.starts[1:], ghosts, side="right").astype(np.int32)
        index_map = dolfinx.common.IndexMap(self.comm, self.count, ghosts, owners, 0)
        return index_map, local.astype(np.int32)

    def _space(self) -> fem.FunctionSpace:
        V, cpp = self.dofs.V, dolfinx.cpp
        cells = cpp.graph.AdjacencyList_int32(self.of_dof[V.dofmap.list])
        dofmap = cpp.fem.DofMap(V.dofmap.dof_layout, self.index_map, 1, cells, 1)
        space = cpp.fem.FunctionSpace_float64(V.mesh._cpp_object, V.element._cpp_object, dofmap)
        return fem.FunctionSpace(V.mesh, V.ufl_element(), space)


def _lowest_holder(dofs: Dofs) -> NDArray[np.int64]:
    """For each owned degree of freedom, the lowest rank with a cell of its own there.

    DOLFINx gives each to a random one of them. That ragged edge costs the solver iterations.
    """
    comm, index_map = dofs.geometry.comm, dofs.index_map
    lowest = np.full(dofs.owned, comm.rank)
    if comm.size > 1:
        held = np.zeros(len(dofs.x), bool)
        held[dofs.cells] = True
        asks = held[dofs.owned :] & (index_map.owners > comm.rank)
        route, asked = ghosts_to_owners(comm, index_map, asks)
        np.minimum.at(lowest, asked, route.send(np.full(asks.sum(), comm.rank)))
    return lowest


def _to_owners(dofs: Dofs, indices: NDArray[np.int64]) -> tuple[Route, NDArray[np.int64]]:
    """A route for these global degrees of freedom, and the local ones that arrive on it."""
    comm, (first, end) = dofs.geometry.comm, dofs.index_map.local_range
    route = Route(comm, np.searchsorted(comm.allgather(end), indices + 1))
    return route, route.send(indices) - first


def _by_neighbours(dofs: Dofs) -> NDArray[np.int64]:
    """Keys that keep DOLFINx's small bandwidth, but put rows of like length side by side."""
    cells = np.bincount(dofs.cells.ravel(), minlength=len(dofs.x))
    return np.arange(len(cells)) // 256 * (cells.max(initial=0) + 1) + cells


def _dirichlet_parts(
    dofs: Dofs, twin: NDArray[np.int64], facet_part: NDArray[np.int64]
) -> NDArray[np.int64]:
    """The Dirichlet part of each owned degree of freedom, whose facets may all be elsewhere."""
    part = np.full(dofs.owned, FREE)
    fixed = facet_part != FREE
    indices = twin[dofs.facets[fixed]].ravel()
    parts = np.repeat(facet_part[fixed], dofs.facets.shape[1])
    route, asked = _to_owners(dofs, indices)
    np.maximum.at(part, asked, route.send(parts))
    return part
