"""Refuse a problem that cannot fit in memory, before building it."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from dolfinx_tamed.errors import InputError

# The peak of a run, by dimension. In 3D most of it is DOLFINx building the mesh.
BYTES_PER_VERTEX = {1: 700, 2: 900, 3: 2000}


def host_memory() -> float:
    """The bytes that this machine, or this container, has."""
    total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            total = min(total, float(Path("/sys/fs/cgroup", name).read_text()))
    return total


def available(comm: MPI.Comm) -> float:
    """The bytes of all the machines that these ranks run on."""
    return sum(dict(comm.allgather((MPI.Get_processor_name(), host_memory()))).values())


def require_memory(comm: MPI.Comm, needed: float, what: str, remedy: str) -> None:
    if needed > (there_is := available(comm)):
        raise InputError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, and there are "
            f"{there_is / 1e9:.3g} GB. {remedy}"
        )
