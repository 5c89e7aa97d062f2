"""One path, one step at a time, by the stepper that `solve` would take."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.noise.streams import Brownian
from dolfinx_tamed.stepping.choice import batches_one_path
from dolfinx_tamed.stepping.discretisation import Discretisation
from dolfinx_tamed.stepping.distributed import DistributedStepper
from dolfinx_tamed.stepping.interface import Batch
from dolfinx_tamed.stepping.spectral.stepper import SpectralStepper


class SingleSteps:
    """A compiled loop either draws its increments or is given them, so there may be two."""

    def __init__(self, step: Discretisation) -> None:
        self._step, self._made = step, list[Any]()
        self._kind: Any = SpectralStepper if step.box else None
        if not step.box and batches_one_path(step):
            from dolfinx_tamed.stepping.batched import BatchedStepper  # slow to import

            self._kind = BatchedStepper
        if self._kind is None:
            self._made.append(DistributedStepper(step))

    def drawn(self, batch: Batch, brownian: Brownian) -> None:
        """A step with the problem's own noise."""
        if self._kind is None:
            stepper = self._made[0]
            stepper.step(batch, stepper.increment(brownian, int(batch.samples[0]), batch.step))
        else:
            self._drawing.once(batch, brownian)

    def driven(self, batch: Batch, w: Sequence[Array]) -> None:
        """A step with the increments √τ w, which it may overwrite."""
        (self._driven if self._kind else self._made[0]).step(batch, w)

    @property
    def tallies(self) -> list[list[Array]]:
        """Those of each stepper that has been made."""
        return [stepper.tallies for stepper in self._made]

    def close(self) -> None:
        for stepper in self._made:
            stepper.close()

    @cached_property
    def _drawing(self) -> Any:
        self._made.append(self._kind(self._step))
        return self._made[-1]

    @cached_property
    def _driven(self) -> Any:
        self._made.append(self._kind(self._step, driven=True))
        return self._made[-1]
