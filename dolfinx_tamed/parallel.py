"""Keeping ranks in step when one of them fails."""

import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, cast

from mpi4py import MPI

import numpy as np

# How long a failed rank waits for the others before it concludes that they are stuck in a
# collective call that it will never join.
GRACE_SECONDS = 10.0

_CHANNEL = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, channel: channel.Free())


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Run a block so that an exception on any rank is raised on every rank.

    If the other ranks do not reach the end of the block in time, the failed rank prints its
    error and aborts the job.
    """
    if comm.size == 1:
        yield
        return
    channel = channel_of(comm)
    error: Exception | None = None
    try:
        yield
    except Exception as caught:
        if _known_to_all(caught, comm):
            raise
        error = caught
    first = _first_failed_rank(channel, error)
    if first < comm.size:
        shared = channel.bcast(_portable(error) if comm.rank == first else None, root=first)
        raised = error if comm.rank == first else shared
        cast(Any, raised).known_to = _world_ranks(comm)
        raise cast(Exception, raised)


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task on rank 0, and give every rank its result or its exception."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = task()
    return cast(T, comm.bcast(result, root=0))


def abort(status: int) -> None:
    """End all ranks."""
    sys.stderr.flush()
    time.sleep(0.2)  # mpirun drops output that it has not forwarded yet
    MPI.COMM_WORLD.Abort(status)


def channel_of(comm: MPI.Comm) -> MPI.Comm:
    """A private copy of `comm`, on which an error report cannot be taken for data."""
    channel = cast(MPI.Comm | None, comm.Get_attr(_CHANNEL))
    if channel is None:
        channel = comm.Dup()
        comm.Set_attr(_CHANNEL, channel)
    return channel


def _first_failed_rank(channel: MPI.Comm, error: Exception | None) -> int:
    first = np.array([channel.size if error is None else channel.rank], dtype=np.intc)
    request = channel.Iallreduce(MPI.IN_PLACE, first, MPI.MIN)
    if error is not None:
        deadline = time.monotonic() + GRACE_SECONDS
        while not request.Test():
            if time.monotonic() > deadline:
                _report_and_abort(error)
            time.sleep(0.001)
    request.Wait()
    return int(first[0])


def _report_and_abort(error: Exception) -> None:
    status = getattr(error, "exit_status", None)
    if status is None:
        traceback.print_exception(error)
    else:
        print(f"error: {error}", file=sys.stderr)
    abort(status or 1)


def _world_ranks(comm: MPI.Comm) -> frozenset[int]:
    group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    ranks = frozenset(group.Translate_ranks(None, world))
    group.Free()
    world.Free()
    return ranks


def _known_to_all(error: Exception, comm: MPI.Comm) -> bool:
    return _world_ranks(comm) <= getattr(error, "known_to", frozenset())


def _portable(error: Exception | None) -> Exception:
    try:
        return cast(Exception, pickle.loads(pickle.dumps(error)))
    except Exception:
        return RuntimeError(f"Another rank failed with {type(error).__name__}: {error}")
