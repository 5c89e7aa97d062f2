"""Take the sums over pairs of points of a study's states."""

from collections.abc import Callable

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.observables.pairs import Pairs
from dolfinx_tamed.parallel import on_root
from dolfinx_tamed.sampling.running import RunningSamples
from dolfinx_tamed.statistics.correlation import Correlation, Correlations


def is_wanted(correlation: object) -> bool:
    if not isinstance(correlation, bool | np.bool_):
        raise InputError(f"output.correlation = {shorten(correlation)}: give true or false.")
    return bool(correlation)


class Correlator:
    """Its methods are collective over the mesh, and `result` over all ranks.

    Args:
        running: Some paths, of which the first is on the first group.
        levels: Those of a checkpoint.

    Attributes:
        levels: Subtracted from each field, so that a signal on a background keeps its digits.
        shape: [field, quantity], of what it takes of a state.
    """

    def __init__(self, running: RunningSamples, levels: Array | None = None) -> None:
        plan = running.plan
        self._comm, self._problem = plan.groups.comm, plan.stepper.discretisation.problem
        self._pairs = pairs = Pairs(self._problem.matrices)
        if levels is None:
            fields = self._problem.split(running.batches[0].state[0]) if running.batches else ()
            with np.errstate(all="ignore"):
                means = np.array([pairs.mean(z) for z in fields])
            levels = self._comm.bcast(np.where(abs(means) < 1e100, means, 0))
        self.levels: Array = levels
        self.shape = len(levels), 1 + 2 * len(pairs.distance) + len(pairs.wavenumber)

    def __call__(self, state: Array) -> Array:
        """On the mesh's rank 0. Elsewhere, zeros."""
        with np.errstate(all="ignore"):
            rows = [self._pairs(z) for z in self._problem.split(state) - self.levels[:, None]]
        return np.array(rows) if self._problem.comm.rank == 0 else np.zeros(self.shape)

    def result(self, samples: Callable[[], Array], error: Callable[[Array], float]) -> Correlations:
        """From the root's samples [..., field, quantity], and the standard error of their mean."""
        shells, names = (self._pairs.distance, self._pairs.wavenumber), self._problem.fields

        def analyse() -> list[Correlation]:
            return [Correlation.of(*shells, own, error) for own in np.moveaxis(samples(), -2, 0)]

        found = on_root(self._comm, analyse)
        return found[0] if list(names) == ["u"] else dict(zip(names, found, strict=True))
