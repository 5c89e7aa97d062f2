"""Named sets of cells, which may overlap."""

from collections.abc import Iterator, Mapping

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from numpy.typing import NDArray

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.exchange import Blocks


class Regions(Mapping[str, NDArray[np.bool_]]):
    """For each name, which of this rank's cells have it. Every rank has every name.

    The masks are made on demand, since a polycrystal has thousands.

    Attributes:
        labels: A number for each owned cell, which cells of the same regions share.
        members: The labels in each region.
    """

    def __init__(
        self, labels: AnyArray | None = None, members: Mapping[str, AnyArray] | None = None
    ):
        self.labels = np.empty(0, np.int64) if labels is None else labels
        self.members = dict(members or {})

    def __getitem__(self, name: str) -> NDArray[np.bool_]:
        return np.isin(self.labels, self.members[name])

    def __contains__(self, name: object) -> bool:
        return name in self.members

    def __iter__(self) -> Iterator[str]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)

    def taken(self, cells: AnyArray) -> Regions:
        """For cells that each lie in one of these."""
        return Regions(self.labels[cells], self.members) if self else self

    def inherited(self, coarse: mesh.Mesh, fine: mesh.Mesh, times: int) -> Regions:
        """After refinements that give child k of cell c the number 2^d c + k. Collective."""
        if not self:
            return self
        comm, dim = coarse.comm, coarse.topology.dim
        total = coarse.topology.index_map(dim).size_global
        block = Blocks(comm, cell_numbers(coarse), total).collect(self.labels)
        parents = Blocks(comm, cell_numbers(fine) >> (dim * times), total)
        return Regions(parents.fetch(block), self.members)

    def with_tags(self, domain: mesh.Mesh, tags: mesh.MeshTags) -> Regions:
        """With a region for each value, in place of any of that name. Collective."""
        dim, comm = domain.topology.dim, domain.comm
        if not isinstance(tags, mesh.MeshTags):
            raise InputError(f"cell_tags is a {type(tags).__name__}: give a dolfinx.mesh.MeshTags.")
        if tags.dim != dim:
            raise InputError(f"cell_tags has dimension {tags.dim}: cells have {dim}.")
        if comm.allreduce(tags.topology is not domain.topology._cpp_object):
            raise InputError("cell_tags belongs to another mesh. Make it on the problem's mesh.")
        count = domain.topology.index_map(dim).size_local
        own = tags.indices < count
        is_tagged, values = np.zeros(count, bool), np.zeros(count, tags.values.dtype)
        is_tagged[tags.indices[own]], values[tags.indices[own]] = True, tags.values[own]
        return self.with_values(comm, is_tagged, values)

    def with_values(
        self, comm: MPI.Comm, is_tagged: AnyArray, values: AnyArray, prefix: str = ""
    ) -> Regions:
        """The same, from a value for each cell. Collective."""
        known = np.unique(np.concatenate(comm.allgather(np.unique(values[is_tagged]))))
        base, labels = len(known) + 1, is_tagged * (1 + np.searchsorted(known, values))
        labels += base * self.labels if self else 0
        used = np.unique(np.concatenate(comm.allgather(np.unique(labels))))
        old, new = np.divmod(used, base)
        members = {name: np.flatnonzero(np.isin(old, own)) for name, own in self.members.items()}
        for k, value in enumerate(known, 1):
            members[f"{prefix}{int(value) if value % 1 == 0 else value}"] = np.flatnonzero(new == k)
        return Regions(np.searchsorted(used, labels), members)


def cell_numbers(domain: mesh.Mesh) -> NDArray[np.int64]:
    """Each owned cell's place in the mesh's input."""
    count = domain.topology.index_map(domain.topology.dim).size_local
    return np.array(domain.topology.original_cell_index[:count], np.int64)
