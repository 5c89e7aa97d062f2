"""How the paths of a study are made and recorded."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.backends.interface import Batch
from dolfinx_tamed.discretisation.start import Start
from dolfinx_tamed.noise.streams import Brownian
from dolfinx_tamed.observables.observables import Observables
from dolfinx_tamed.sampling.clock import Clock
from dolfinx_tamed.sampling.groups import RankGroups
from dolfinx_tamed.sampling.metering import PathStepper
from dolfinx_tamed.space.memory import require_memory


@dataclass(frozen=True)
class SamplingPlan:
    """The stepper, the noise, the starts and the schedule.

    Attributes:
        starts: Dealt out to the samples in turn.
        stride: The steps between two measurements.
        block: For time averages, the steps in a row. The row holds the sum of the measurements
            in it, beside the last of them. Otherwise each measurement is a row.
    """

    groups: RankGroups
    stepper: PathStepper
    brownian: Brownian
    starts: Sequence[Start]
    clock: Clock
    observables: Observables
    stride: int
    block: int | None = None

    @property
    def row_stride(self) -> int:
        return self.block or self.stride

    @property
    def rows(self) -> int:
        return -(-self.clock.steps // self.row_stride) + 1

    @property
    def times(self) -> NDArray[np.float64]:
        return self.clock.times(self.clock.marks(self.row_stride))

    @property
    def state_size(self) -> int:
        discr = self.stepper.discretisation
        return len(discr.states) * discr.nodes.total

    @property
    def samples_at_once(self) -> int:
        """Enough samples to keep each group busy, in a few megabytes a rank."""
        numbers = self.state_size + self.rows * len(self.observables.names)
        batches = min(max(2**18 // (numbers * self.stepper.width), 1), 16)
        return self.groups.size * self.stepper.width * batches

    def measure(self, state: NDArray[np.float64]) -> NDArray[np.float64]:
        """The observables of a state that no path need reach, as if it were the last."""
        batch = Batch.start(self.stepper.discretisation, [0], [state])
        probes = self.stepper.advance(batch, self.brownian, 0, [0])
        return self.observables.combine(probes, self.times[-1:], batch.state)[0, 0]

    def require_memory(self, paths: int) -> None:
        numbers = self.rows * len(self.observables.names) + self.state_size
        what = f"Keeping {self.rows} rows for {paths} path(s)"
        require_memory(self.groups.comm, 32.0 * paths * numbers, what, "Raise output.every.")
