"""One path that ends at the first step where a condition holds."""

import math
from dataclasses import replace

import numpy as np

from dolfinx_tamed.backends.interface import Batch, Watched
from dolfinx_tamed.backends.runs import FAILED, HIGH, Runs
from dolfinx_tamed.backends.stopping import Stopper
from dolfinx_tamed.diagnostics.reaction import next_reading
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.parallel import together
from dolfinx_tamed.sampling.clock import Clock
from dolfinx_tamed.sampling.metering import MeteredStepper
from dolfinx_tamed.sampling.running import RunningSamples


class StoppedPath(RunningSamples):
    """Once the condition holds, the clock of its `plan` ends there.

    Attributes:
        has_stopped: Whether it has held.
    """

    has_stopped = False

    def watch(self, condition: Watched) -> None:
        """Call it first, with the condition that the plan's stepper was made for."""
        metered = self.plan.stepper
        assert isinstance(metered, MeteredStepper)
        self._stopper, metered.tries_steps = Stopper(metered.stepper, condition), True
        if self.has_begun:  # a checkpoint may be that of the end
            self._go_to(self.step)

    def _advance(self, last: int) -> None:
        while self._measured < last and not self.has_ended:
            stride = self.plan.stride
            ends = (self.step // stride + 1) * stride, next_reading(self.step), last
            super()._advance(self._go_to(min(ends) if self.has_begun else 0))

    def _go_to(self, last: int) -> int:
        """Returns the step at which the path then is."""
        groups, found = self.plan.groups, None
        with together(groups.comm):
            for batch in self.batches:
                found = self._follow(batch, last)
        step, holds = groups.comm.bcast(found) if groups.size > 1 else found  # type: ignore[misc]
        self.has_stopped |= holds  # though an observer of the end may undo it
        if self.has_stopped and step < (clock := self.plan.clock).steps:
            self.plan = replace(self.plan, clock=Clock(clock.dt, step, step * clock.dt))
        return int(step)

    def _follow(self, batch: Batch, last: int) -> tuple[int, bool]:
        stepper, brownian = self._stopper.stepper, self.plan.brownian
        if batch.failed[0]:
            return last, False
        runs = Runs.start(stepper, batch.samples.tolist(), list(batch.state))
        runs.guess[:] = batch.guess[:, : runs.guess.shape[1]]
        runs.launch(0, step=batch.step, until=last, low=math.nan, high=0.5)
        self._stopper.finish(runs, brownian)
        step, status = (int(runs.paths[name][0]) for name in ("step", "status"))
        if status == FAILED:
            with np.errstate(all="ignore"):
                stepper.advance(batch, brownian, step)  # once more, to find out why
            if not batch.failed[0]:
                raise InputError(
                    f"run.stop is not a number at t = {step * self.plan.clock.dt:g}. Check its "
                    "formula."
                )
            return last, False
        batch.state[:], batch.step = runs.state, step
        batch.guess[:, : runs.guess.shape[1]] = runs.guess
        return step, status == HIGH
