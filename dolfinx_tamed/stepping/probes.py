"""Take numbers from one state on a partitioned mesh."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.operator import Operator
from dolfinx_tamed.stepping.baseline import baseline
from dolfinx_tamed.stepping.discretisation import Discretisation
from dolfinx_tamed.stepping.formula import Formula
from dolfinx_tamed.stepping.interface import Probe


class Probes:
    """All probes of a state, with one exchange between the ranks."""

    def __init__(self, step: Discretisation, probes: Sequence[Probe]) -> None:
        self._step, self._probes, self.count = step, probes, len(probes)
        with together(step.comm):
            self._formulas = [
                None if p.tree in (None, *step.states) else Formula(p.tree, step.nodes.x)
                for p in probes
            ]
        self._values = np.empty(step.nodes.count)
        self._operators = {"mass": step.mass_operator}
        if any(probe.kind == "stiffness" for probe in probes):
            self._operators["stiffness"] = Operator(step.matrices, step.matrices.stiffness)

    def __call__(self, t: float, z: NDArray[np.float64]) -> NDArray[np.float64]:
        if not self._probes:
            return np.empty(0)
        with together(self._step.comm), np.errstate(all="ignore"):
            local = np.empty(self.count)
            # Products exchange ghosts, so they come before anything that a user's code can break.
            for k in sorted(range(self.count), key=lambda k: self._formulas[k] is not None):
                local[k] = self._local(self._probes[k], self._formulas[k], t, z)
        ranks = np.array(self._step.comm.allgather(local)).T
        combine = {"min": np.min, "max": np.max}
        pieces = zip(self._probes, ranks, strict=True)
        return np.array([combine.get(probe.kind, np.sum)(values) for probe, values in pieces])

    def _local(
        self, probe: Probe, formula: Formula | None, t: float, z: NDArray[np.float64]
    ) -> float:
        step = self._step
        matrices, arrays = step.matrices, step.by_symbol(z)
        z = arrays[step.states[probe.field]]
        values = arrays.get(probe.tree, z)
        if probe.row is not None:
            return float((probe.row @ z)[0])
        if probe.tree is None:
            if probe.kind == "stiffness" and not step.parts[probe.field].is_grounded:
                z = z - baseline(self._step.comm, z)
            return float(z @ self._operators[probe.kind](z, self._values))
        if formula is not None:
            values = self._values
            formula(t, arrays, values)
        if probe.kind == "sum":
            return float(matrices.integrals @ values)
        return values.min(initial=np.inf) if probe.kind == "min" else values.max(initial=-np.inf)
