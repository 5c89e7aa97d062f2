"""What the parts of a passage study share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_tamed.backends.runs import FAILED, Runs
from dolfinx_tamed.backends.stopping import Stopper
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.start import Start
from dolfinx_tamed.errors import InputError, NumericalError
from dolfinx_tamed.noise.streams import Brownian

_MOST_AT_ONCE = 1024  # paths, of which the last few leave lanes idle
_NUMBERS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Course:
    """From the start to the target.

    Attributes:
        name: The coordinate, as messages and figures show it.
    """

    stopper: Stopper
    start: Start
    name: str
    target: float

    @property
    def discr(self) -> Discretisation:
        return self.stopper.stepper.discretisation

    @property
    def state_size(self) -> int:
        return len(self.discr.states) * self.discr.nodes.total

    def in_lots(self, samples: list[int]) -> Iterator[list[int]]:
        """As many at a time as are worth keeping in memory."""
        fitting = max(_NUMBERS_AT_ONCE // self.state_size, self.stopper.stepper.width)
        size = min(fitting, _MOST_AT_ONCE)
        return (samples[k : k + size] for k in range(0, len(samples), size))

    def extent(self, runs: Runs) -> float:
        """The largest value in these states that is finite."""
        own = abs(runs.state).max(initial=0, where=np.isfinite(runs.state))
        return float(self.discr.comm.allreduce(own, MPI.MAX))

    def runs(self, brownian: Brownian, samples: Sequence[int]) -> Runs:
        """Paths that wait at step 0, each with the sign under which the target is its `high`."""
        states = [self.start(brownian, sample) for sample in samples]
        runs = Runs.start(self.stopper.stepper, samples, states)
        self.stopper.finish(runs, brownian)
        paths = runs.paths
        if not np.isfinite(paths["value"]).all():
            raise InputError(
                f"passage.coordinate = {self.name} is not finite at the start. Check its formula."
            )
        paths["sign"] = np.where(paths["value"] <= self.target, 1, -1)
        paths["peak"] = paths["value"] = paths["sign"] * paths["value"]
        paths["high"] = paths["sign"] * self.target
        return runs

    def require_finite(self, runs: Runs) -> None:
        """For splitting, which has no way to leave a path out."""
        if (failed := runs.having(FAILED)).size:
            raise NumericalError(
                f"A path, or its coordinate {self.name}, stopped being finite at "
                f"t = {runs.paths['step'][failed[0]] * self.discr.dt:g}, short of the target. "
                "Check the coordinate's formula, or lower scheme.dt."
            )
