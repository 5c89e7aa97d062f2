"""A rank for each cell of a new mesh, whichever graph partitioner DOLFINx was built with."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import graph, has_ptscotch, mesh

from dolfinx_tamed.arrays import AnyArray

_FEW = 16  # cells a rank, below which graph partitioners leave some ranks without any


def partitioned(comm: MPI.Comm, cells: AnyArray, element: Any, x: AnyArray) -> mesh.Mesh:
    """DOLFINx's `create_mesh`, also for cells that are few or have no neighbours."""
    if comm.size == 1:
        return mesh.create_mesh(comm, cells, element, x)
    partitioner = mesh.create_cell_partitioner(_ranks, mesh.GhostMode.none, 2)
    return mesh.create_mesh(comm, cells, element, x, partitioner)


def _ranks(comm: MPI.Comm, size: int, neighbours: Any, ghosts: bool) -> Any:
    counts = comm.allgather(neighbours.num_nodes)
    # ParMETIS aborts the job if some rank gives it cells of which none has a neighbour.
    is_loose = comm.allreduce(neighbours.num_nodes > 0 and not len(neighbours.array))
    if sum(counts) >= _FEW * size and not is_loose:
        # SCOTCH keeps the parts more even than ParMETIS, and the wheel has only that.
        create = graph.partitioner_scotch if has_ptscotch else graph.partitioner
        return create()(comm, size, neighbours, ghosts)
    numbers = sum(counts[: comm.rank]) + np.arange(neighbours.num_nodes)
    ranks = numbers * size // max(sum(counts), 1)
    return graph.adjacencylist(ranks.astype(np.int32)[:, None])._cpp_object
