"""Refuse a problem that cannot fit in memory, before building it."""

import os
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from dolfinx_tamed.errors import InputError

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def host_memory() -> float:
    """The bytes that this machine, this container or this batch job has."""
    return _tightest_limit()[0]


def available(comm: MPI.Comm) -> float:
    """The bytes of all the machines that these ranks run on."""
    hosts: dict[tuple[str, float], float] = defaultdict(float)
    # Ranks under one limit share it, and ranks under a limit each add theirs up.
    mine = ((MPI.Get_processor_name(), _physical()), _tightest_limit())
    for host, (limit, _) in sorted(set(comm.allgather(mine))):
        hosts[host] += limit
    return sum(min(physical, limit) for (_, physical), limit in hosts.items())


def _physical() -> float:
    return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))


def _tightest_limit() -> tuple[float, str]:
    """The bytes, and the control group that sets them. Slurm's is some levels above a task's."""
    groups = {"": "/", "memory": "/"}  # versions 2 and 1
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    limits = [(_physical(), "")]
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups[controller].lstrip("/"))
        for level in (own, *own.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                limits.append(
                    (float((_CGROUPS / controller / level / name).read_text()), str(level))
                )
    return min(limits)


def require_memory(comm: MPI.Comm, needed: float, what: str, remedy: str) -> None:
    if needed > (there_is := available(comm)):
        raise InputError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, and there are "
            f"{there_is / 1e9:.3g} GB. {remedy}"
        )
