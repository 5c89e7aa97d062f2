"""The ranks of a study: groups that each hold the mesh, and share out the samples."""

from contextlib import ExitStack
from typing import Any, Self

from mpi4py import MPI

from dolfinx_tamed.backends.batched.stepper import MAX_NODES
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.values import whole
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.footprint import MeshSize, base_bytes


class RankGroups:
    """Use it in a `with` block, in which an exception on any rank stops them all.

    Args:
        space: The mesh's communicator: one group.
        comm: Either all the ranks, or one rank from each group. None for a single group.

    Attributes:
        comm: All the ranks. Its rank 0 is also rank 0 of its group.
        index: This rank's group.
        size: The number of groups.
        is_split: Whether any group has several ranks.
    """

    def __init__(self, space: MPI.Comm, comm: MPI.Comm | None) -> None:
        if not isinstance(comm, MPI.Comm | None):
            raise InputError(f"comm = {comm!r}: give an MPI communicator, or None.")
        self.space = space
        group = tuple(space.allgather(MPI.COMM_WORLD.rank))
        seen = (space if comm is None else comm).allgather(group)
        groups = sorted({other for known in space.allgather(seen) for other in known})
        self.index, self.size = groups.index(group), len(groups)
        self.is_split = any(len(other) > 1 for other in groups)
        everyone = MPI.COMM_WORLD.Get_group()
        members = everyone.Incl([rank for other in groups for rank in other])
        self.comm = MPI.COMM_WORLD.Create_group(members)
        members.Free()
        everyone.Free()

    @property
    def is_root(self) -> bool:
        return self.comm.rank == 0

    def gather[T](self, value: T) -> list[T]:
        """On the root, what rank 0 of each group gives. Elsewhere, an empty list."""
        values = self.comm.gather([value] if self.space.rank == 0 else [])
        return [item for items in values or [] for item in items]

    def share(self, samples: range, width: int) -> list[range]:
        """This group's batches, when all are dealt out in turn."""
        starts = range(0, len(samples), width)[self.index :: self.size]
        return [samples[start : start + width] for start in starts]

    def __enter__(self) -> Self:
        self._stack = ExitStack()
        self._stack.callback(self.comm.Free)
        self._stack.enter_context(together(self.comm))
        return self

    def __exit__(self, *exception: Any) -> None:
        self._stack.__exit__(*exception)


def group_size(
    scheme: Scheme,
    size: MeshSize,
    fields: int,
    paths: int | None,
    ranks: int,
    memory: float,
    wanted: int | None,
) -> int:
    """How many ranks share one copy of the mesh, in a study of so many paths, or in one run."""
    if scheme.spectral and (paths is None or wanted is None):
        return 1  # its transforms need the whole grid
    if paths is None:
        return ranks
    if wanted is not None:
        if ranks % whole(wanted, "run.ranks_per_path", 1):
            raise InputError(f"run.ranks_per_path = {wanted}: it must divide the {ranks} ranks.")
        return wanted
    # Whole paths on single ranks need no messages, so groups are as small as they can be.
    copies = memory / max(base_bytes(size) * (1 + fields), 1)
    copies = min(copies, paths) if size.nodes > MAX_NODES[size.dim] else copies
    return next((n for n in range(1, ranks) if ranks % n == 0 and ranks / n <= copies), ranks)
