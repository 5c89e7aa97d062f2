"""Sharing out among the ranks a mesh that rank 0 makes."""

from collections.abc import Callable

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh, create_mesh

from dolfinx_tamed.errors import InputError, warn
from dolfinx_tamed.meshes.clean import Simplices, clean
from dolfinx_tamed.meshes.readers.raw import Fault, Indices, RawMesh
from dolfinx_tamed.parallel import together


def distribute(
    comm: MPI.Comm, load: Callable[[], RawMesh], source: str
) -> tuple[Mesh, dict[str, Indices]]:
    """Load and clean a mesh on rank 0, and give every rank its part and all the groups.

    Args:
        comm: The ranks that share the mesh.
        load: What makes it.
        source: The words that errors and warnings start with.
    """
    summary = None
    with together(comm):
        if comm.rank == 0:
            try:
                whole = clean(load())
            except Fault as fault:
                raise InputError(f"{source}: {fault}") from None
            summary = whole.points.shape[1], whole.groups, whole.notes
    dim, groups, notes = comm.bcast(summary, root=0)
    if comm.rank != 0:
        whole = Simplices(np.empty((0, dim)), np.empty((0, dim + 1), dtype=np.int64), groups, notes)
    for note in notes:
        warn(f"{source}: {note}")
    cell = ("interval", "triangle", "tetrahedron")[dim - 1]
    element = basix.ufl.element("Lagrange", cell, 1, shape=(dim,), dtype=np.float64)
    return create_mesh(comm, whole.cells, ufl.Mesh(element), whole.points), groups
