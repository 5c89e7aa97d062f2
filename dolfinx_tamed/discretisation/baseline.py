"""The constant that is taken off a state before K meets it.

K takes a constant to 0, but only to the rounding of its entries, and a solver's tolerance would be
spent on the constant too. So a signal on a large background is solved for without that background.
"""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray


def baseline(comm: MPI.Comm, z: NDArray[np.float64]) -> float:
    """The number in the range of z that is nearest to 0. program.c has the same.

    Taking it off makes no value larger, so the tiny values ahead of a front keep their digits.
    """
    ends = np.array([z.min(initial=np.inf), -z.max(initial=-np.inf)])
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, np.nan_to_num(ends, copy=False), MPI.MIN)
    low, high = float(ends[0]), float(-ends[1])
    return low if low > 0 else high if high < 0 else 0.0
