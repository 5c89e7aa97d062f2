"""Take numbers from one state on a partitioned mesh."""

from collections.abc import Sequence

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.backends.interface import Probe
from dolfinx_tamed.discretisation.baseline import baseline
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.formula import Formula
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.level_sets import KINDS, LevelSets


class Probes:
    """All probes of a state, with one exchange between the ranks."""

    def __init__(self, discr: Discretisation, probes: Sequence[Probe]) -> None:
        self._discr, self._probes, self.count = discr, probes, len(probes)
        with together(discr.comm):
            given, plain = (discr.nodes.x, 1, discr.scheme.accelerate), (None, *discr.states)
            self._formulas = [None if p.tree in plain else Formula(p.tree, *given) for p in probes]
        # Those that exchange values come before anything that a user's code can break.
        keys = [
            (f is not None and p.kind not in KINDS, p.kind == "energy")
            for f, p in zip(self._formulas, probes, strict=True)
        ]
        field, kinds = discr.fields[0], {probe.kind for probe in probes}
        if kinds.intersection(KINDS):
            self._level_sets = LevelSets(discr.nodes)
        self._order = sorted(range(self.count), key=keys.__getitem__)
        self._values = np.empty(discr.nodes.count)
        self._operators = {"mass": field.mass_operator}
        if "stiffness" in kinds:
            self._operators["stiffness"] = field.product_with(discr.matrices.stiffness)
        if "energy" in kinds:
            self._operators["energy"] = field.product_with(field.diffusion.stiffness)

    def __call__(self, t: float, z: Array) -> Array:
        if not self._probes:
            return np.empty(0)
        with together(self._discr.comm), np.errstate(all="ignore"):
            local = np.empty(self.count)
            for k in self._order:
                local[k] = self._local(self._probes[k], self._formulas[k], t, z)
        ranks = np.array(self._discr.comm.allgather(local)).T
        combine = {"min": np.min, "max": np.max}
        pieces = zip(self._probes, ranks, strict=True)
        return np.array([combine.get(probe.kind, np.sum)(values) for probe, values in pieces])

    def _local(self, probe: Probe, formula: Formula | None, t: float, z: Array) -> float:
        discr = self._discr
        matrices, arrays = discr.matrices, discr.by_symbol(z)
        z = arrays[discr.states[probe.field]]
        values = arrays.get(probe.tree, z)
        if probe.row is not None:
            return float((probe.row @ z)[0])
        if probe.tree is None:
            is_level = probe.kind != "mass" and not discr.fields[probe.field].is_grounded
            y = z - baseline(discr.comm, z) if is_level else z
            square = float(y @ self._operators[probe.kind](y, self._values))
            return square / 2 + self._on_boundary(t, z) if probe.kind == "energy" else square
        if formula is not None:
            values = self._values
            formula(t, arrays, values)
        if probe.kind in KINDS:
            return self._level_sets.share(probe.kind, values)
        if probe.kind == "sum":
            return float(matrices.integrals @ values)
        return values.min(initial=np.inf) if probe.kind == "min" else values.max(initial=-np.inf)

    def _on_boundary(self, t: float, z: Array) -> float:
        """This rank's share of ∮ (½ transfer u² − flux u) ds."""
        discr = self._discr
        if (fluxes := discr.fields[0].fluxes) is None:
            return 0.0
        square = float(z @ (fluxes.robin @ discr.matrices.extend(z)))
        return square / 2 - fluxes.work(t, discr.nodes.with_ghosts(z))
