"""The paper's assumptions, tested on a mesh that stands in for a finer one."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_tamed.errors import TamedWarning, warn
from dolfinx_tamed.noise.base import Noise
from dolfinx_tamed.theory.assumptions import Assumptions, Finding
from dolfinx_tamed.theory.terms import FieldTerms
from dolfinx_tamed.theory.theorems import largest_step

_NEEDS_THE_MESH = "It depends on the noise that the case's own mesh keeps."


@dataclass(frozen=True)
class CoarseAssumptions(Assumptions):
    """What depends on the mesh is unknown.

    Attributes:
        nodes: Those of the finer mesh.
    """

    nodes: int

    def coercivity(self, s2: float) -> Finding:
        found = super().coercivity(s2)
        if not self.depends_on(s2):
            return found
        # With all its modes, s² is near that of any finer mesh.
        steps = self._limit(s2 / 2), self._limit(2 * s2)
        verdicts = {None if limit is None else limit >= self.discr.dt for limit in steps}
        if _has_all_modes(self.discr.noise) and len(verdicts) == 1:
            return replace(found, proved=False)
        return Finding(found.topic, None, False, _NEEDS_THE_MESH)

    def depends_on(self, s2: float) -> bool:
        """Whether coercivity or the paper's largest step would change with s²."""
        return self._limit(0.0) != self._limit(s2)

    def _limit(self, s2: float) -> float | None:
        return largest_step(self, s2) if super().coercivity(s2).holds else None

    def nondegeneracy(self, s2: float) -> Finding:
        found = super().nondegeneracy(s2)
        if (modes := _modes(self.discr.noise)) is None:
            return found
        if modes < self.nodes / 4:
            reason = f"There are at most {modes} modes, and far more free nodes."
            return Finding(found.topic, False, True, reason)
        return Finding(found.topic, None, False, _NEEDS_THE_MESH)

    def regularity(self, field: FieldTerms) -> Finding:
        found, noise = super().regularity(field), field.noise
        if noise and noise.spectrum is not None and not _has_all_modes(noise):
            return Finding(found.topic, None, False, _NEEDS_THE_MESH)
        return found


def _has_all_modes(noise: Noise | None) -> bool:
    return bool(noise and noise.spectrum is not None and len(noise.spectrum) == _modes(noise))


def _modes(noise: Noise | None) -> int | None:
    spec = noise.problem.noise if noise else None
    return int(np.prod(spec.modes)) if spec and spec.modes else None


@contextmanager
def coarse_warnings() -> Iterator[None]:
    """Say where the warnings come from, and drop those that ask for the finer mesh."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TamedWarning)
        yield
    for entry in caught:
        if not isinstance(entry.message, TamedWarning):
            warnings.warn_explicit(entry.message, entry.category, entry.filename, entry.lineno)
        elif not entry.message.coarse_mesh:
            warn(f"On a coarser mesh than the case's: {entry.message}")
