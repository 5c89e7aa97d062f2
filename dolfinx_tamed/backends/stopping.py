"""Advance `Runs`: inside a stepper's compiled loop, or else one step at a time."""

from typing import Any

import numpy as np

from dolfinx_tamed.backends.interface import Backend, Batch, Watched, probe_symbol
from dolfinx_tamed.backends.runs import RUNNING, Runs
from dolfinx_tamed.expressions.printing import evaluate
from dolfinx_tamed.noise.streams import Brownian


class Stopper:
    """For a stepper that was made with the same `watched`. `path_steps` adds up all its steps."""

    def __init__(self, stepper: Backend, watched: Watched) -> None:
        self.stepper, self._watched, self.path_steps = stepper, watched, 0
        self._compiled: Any = None if watched.tree is None else getattr(stepper, "run_until", None)
        if watched.tree is not None and not self._compiled:
            self._probes = stepper.gauge(stepper.discretisation, watched.probes)

    def run(self, runs: Runs, brownian: Brownian, budget: int) -> int:
        """Go on for about `budget` of the stepper's steps, or to the end. Returns how many."""
        before = runs.paths["step"].sum()
        with np.errstate(all="ignore"):
            spent = (self._compiled or self._step_by_step)(runs, brownian, budget)
        self.path_steps += int(runs.paths["step"].sum() - before)
        return max(int(spent), 1)

    def finish(self, runs: Runs, brownian: Brownian) -> None:
        while not runs.is_over:
            self.run(runs, brownian, 2**20)

    def _step_by_step(self, runs: Runs, brownian: Brownian, budget: int) -> int:
        spent = 0
        for k in runs.having(RUNNING).tolist():
            batch = runs.batch(k)
            while not runs.ends(k, batch.step, self._value(batch)):
                if spent == budget:
                    return spent
                self.stepper.advance(batch, brownian, batch.step + 1)
                spent += 1
        return spent

    def _value(self, batch: Batch) -> float:
        t, state = batch.step * self.stepper.discretisation.dt, batch.state[0]
        if batch.failed[0]:
            return np.nan
        if self._watched.tree is None:
            return self._watched.call(t, state)
        known = {probe_symbol(k).name: value for k, value in enumerate(self._probes(t, state))}
        return float(evaluate(self._watched.tree, t=t, **known))
