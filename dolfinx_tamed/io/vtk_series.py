"""A VTKHDF file with values at the points of a mesh's geometry."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from dolfinx.io import vtkhdf


class VtkSeries:
    """DOLFINx's writer crashes on a rank that owns no point. Rank 0 then writes a copy alone."""

    def __init__(self, path: Path, u: fem.Function) -> None:
        self._path, self._u, domain = str(path), u, u.function_space.mesh
        owned, self._comm = domain.geometry.index_map().size_local, domain.comm
        order = np.zeros(len(domain.geometry.x), np.int32)
        order[domain.geometry.dofmaps[0]] = u.function_space.dofmap.list
        self._order = order[:owned]
        self._alone = self._comm.allreduce(owned, MPI.MIN) == 0
        self._mesh = _copy_on_root(domain) if self._alone else domain
        if self._mesh is not None:
            vtkhdf.write_mesh(self._path, self._mesh)

    def write(self, t: float) -> None:
        values = self._u.x.array[self._order]
        pieces = self._comm.gather(values) if self._alone else None
        if self._mesh is not None:
            if pieces:
                values = np.concatenate(pieces)[self._mesh.geometry.input_global_indices]
            # DOLFINx converts the values one by one, and does so fastest from a memoryview.
            vtkhdf.write_point_data(self._path, self._mesh, values.data, t)

    def close(self) -> None:
        """Nothing to do: each write opens and closes the file."""


def _copy_on_root(domain: mesh.Mesh) -> mesh.Mesh | None:
    geometry, points = domain.geometry, domain.geometry.index_map()
    cells = geometry.dofmaps[0][: domain.topology.index_map(domain.topology.dim).size_local]
    numbers = points.local_to_global(cells.ravel()).reshape(cells.shape)
    pieces = domain.comm.gather((numbers, geometry.x[: points.size_local, : geometry.dim]))
    if pieces is None:
        return None
    numbers, x = map(np.vstack, zip(*pieces, strict=True))
    return mesh.create_mesh(MPI.COMM_SELF, numbers, domain.ufl_domain().ufl_coordinate_element(), x)
