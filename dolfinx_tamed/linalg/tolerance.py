"""How small the true residual of a solve must be."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import warn

DEFAULT = 1e-8
ROUNDING = 16 * np.finfo(float).eps  # of a row's terms: no solver can leave less
ROUNDS = 5  # of PETSc's solver, while it claims success and the residual says otherwise


@dataclass(frozen=True)
class Tolerance:
    relative: float
    absolute: float
    name: str = "ksp"

    def __post_init__(self) -> None:
        if self.relative > 1e-4:
            warn(
                f"{self.name}_rtol = {self.relative:g} lets each step be off by about that share, "
                f"and the errors add up. Lower it, or leave it at {DEFAULT:g}."
            )

    def target(self, size: float, change: float) -> float:
        """For a right-hand side of this size, in a step that changes it by `change`.

        A small change on a large background tightens it. An absolute tolerance has units, so it
        counts only as far as it is tighter than the default.
        """
        reference = min(max(1e3 * change, 1e-4 * size), size)
        return max(self.relative * reference, min(self.absolute, DEFAULT * reference))


def norms(comm: MPI.Comm, *vectors: Array) -> list[float]:
    """Euclidean norms over all ranks, in one exchange."""
    with np.errstate(all="ignore"):
        squares = np.array([vector @ vector for vector in vectors])
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, squares)
    return np.sqrt(squares).tolist()
