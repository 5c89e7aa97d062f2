"""Take the sums over pairs of points of a study's states."""

from collections.abc import Callable

import numpy as np

from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.parallel import on_root
from dolfinx_tamed.sampling.plan import SamplingPlan
from dolfinx_tamed.sampling.records import Array
from dolfinx_tamed.space.pairs import Pairs
from dolfinx_tamed.statistics.correlation import Correlation, Correlations


def is_wanted(correlation: object) -> bool:
    if not isinstance(correlation, bool | np.bool_):
        raise InputError(f"output.correlation = {shorten(correlation)}: give true or false.")
    return bool(correlation)


class Correlator:
    """Its methods are collective over the mesh, and `result` over all ranks.

    Attributes:
        shape: [field, quantity], of what it takes of a state.
    """

    def __init__(self, plan: SamplingPlan) -> None:
        self._comm, self._problem = plan.groups.comm, plan.stepper.discretisation.problem
        self._pairs = pairs = Pairs(self._problem.matrices)
        # Products are about the start's mean, so that a signal on a background keeps its digits.
        start = plan.starts[0](plan.brownian, 0)
        self._levels = np.array(
            [float(f"{pairs.mean(z):.10g}") for z in self._problem.split(start)]
        )
        self.shape = len(self._levels), 1 + 2 * len(pairs.distance) + len(pairs.wavenumber)

    def __call__(self, state: Array) -> Array:
        """On the mesh's rank 0. Elsewhere, zeros."""
        with np.errstate(all="ignore"):
            rows = [self._pairs(z) for z in self._problem.split(state) - self._levels[:, None]]
        return np.array(rows) if self._problem.comm.rank == 0 else np.zeros(self.shape)

    def result(self, samples: Callable[[], Array], error: Callable[[Array], float]) -> Correlations:
        """From the root's samples [..., field, quantity], and the standard error of their mean."""
        shells, names = (self._pairs.distance, self._pairs.wavenumber), self._problem.fields

        def analyse() -> list[Correlation]:
            return [Correlation.of(*shells, own, error) for own in np.moveaxis(samples(), -2, 0)]

        found = on_root(self._comm, analyse)
        return found[0] if list(names) == ["u"] else dict(zip(names, found, strict=True))
