"""Sharing out among the ranks a mesh that rank 0 makes."""

from collections.abc import Callable

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from dolfinx_tamed.errors import InputError, warn
from dolfinx_tamed.exchange import Blocks
from dolfinx_tamed.meshes.clean import Simplices
from dolfinx_tamed.meshes.curved import CELLS
from dolfinx_tamed.meshes.partition import partitioned
from dolfinx_tamed.meshes.readers.raw import Fault, Indices
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.regions import Regions, cell_numbers


def distribute(
    comm: MPI.Comm, load: Callable[[], Simplices], source: str
) -> tuple[Mesh, dict[str, Indices], Regions]:
    """Load a mesh on rank 0, and give every rank its part, all the groups, and its regions.

    Args:
        comm: The ranks that share the mesh.
        load: What makes it.
        source: The words that errors and warnings start with.
    """
    summary = None
    with together(comm):
        if comm.rank == 0:
            try:
                whole = load()
            except Fault as fault:
                raise InputError(f"{source}: {fault}") from None
            kind = whole.dim, whole.points.shape[1], whole.degree
            summary = *kind, whole.groups, whole.regions.members, whole.notes
    dim, axes, degree, groups, members, notes = comm.bcast(summary, root=0)
    element = basix.ufl.element("Lagrange", CELLS[dim], degree, shape=(axes,), dtype=np.float64)
    if comm.rank != 0:
        cells = np.empty((0, element.dim // axes), dtype=np.int64)
        whole = Simplices(np.empty((0, axes)), cells, groups, notes)
    for note in notes:
        warn(f"{source}: {note}")
    mesh = partitioned(comm, whole.cells, ufl.Mesh(element), whole.points)
    if not members:
        return mesh, groups, Regions()
    total = mesh.topology.index_map(dim).size_global
    block = Blocks(comm, np.arange(len(whole.cells)), total).collect(whole.regions.labels)
    return mesh, groups, Regions(Blocks(comm, cell_numbers(mesh), total).fetch(block), members)
