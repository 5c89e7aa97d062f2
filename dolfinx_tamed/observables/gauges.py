"""Measure single states, outside any time loop."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.backends.choice import choose
from dolfinx_tamed.backends.needs import Needs
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.observables.observables import Observables, Wanted, by_names
from dolfinx_tamed.parallel import together

_KEPT = 256  # sets of observables that stay compiled


class Gauges:
    """Gives the values that a study with this discretisation would record."""

    def __init__(self, discr: Discretisation) -> None:
        self._discr, self._made = discr, dict[Any, tuple[Observables, Callable[..., Array]]]()
        self._backend = choose(Needs.of(discr), accelerate=False)

    def __call__(self, wanted: Wanted, t: float, state: Array) -> dict[str, float]:
        discr = self._discr
        given = by_names(discr.problem, wanted)
        texts = {name: value for name, value in given.items() if isinstance(value, str)}
        # The ranks must agree on what is kept, which they might not for objects made in each call.
        found = self._values(self._compiled(texts), t, state) if texts else {}
        if others := {name: value for name, value in given.items() if name not in texts}:
            found |= self._values(self._make(others), t, state)
        return {name: found[name] for name in given}

    def _compiled(self, texts: dict[str, str]) -> tuple[Observables, Callable[..., Array]]:
        if (key := tuple(texts.items())) not in self._made:
            if len(self._made) == _KEPT:
                self._made.clear()
            self._made[key] = self._make(texts)
        return self._made[key]

    def _make(self, given: dict[str, Any]) -> tuple[Observables, Callable[..., Array]]:
        discr = self._discr
        with together(discr.comm):
            observables = Observables(discr.problem, given)
        return observables, self._backend.gauge(discr, observables.probes)

    @staticmethod
    def _values(
        gauge: tuple[Observables, Callable[..., Array]], t: float, state: Array
    ) -> dict[str, float]:
        observables, probes = gauge
        values = observables.combine(probes(t, state)[:, None, None], np.array([t]), state[None])
        return dict(zip(observables.names, values[0, 0].tolist(), strict=True))
