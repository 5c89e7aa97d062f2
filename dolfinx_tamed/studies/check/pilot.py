"""Time a few real steps, and scale them to a job."""

import math
import time
from collections.abc import Mapping
from contextlib import closing
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_tamed.backends.interface import Backend, Batch
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.start import Start
from dolfinx_tamed.errors import NumericalError
from dolfinx_tamed.model.system import System
from dolfinx_tamed.model.values import as_list, positive
from dolfinx_tamed.model.wiener import QWiener
from dolfinx_tamed.noise.streams import Brownian
from dolfinx_tamed.observables.observables import Observables, Wanted

_ENOUGH_S, _MOST_S = 0.02, 0.15  # of steps. The last call may take as long again
_ENOUGH_STEPS = 16  # tabulated noise is drawn for so many at once
_PYTHON_S = 2e-4  # the most of a distributed step that does not grow with the mesh
_WAITS_S = 1e-3  # in a step on a split mesh: some twenty reductions and exchanges


@dataclass(frozen=True)
class Pilot:
    """CPU seconds, summed over the ranks.

    Attributes:
        step_s: For a step of one batch.
        setup_s: For making the stepper.
        doubt: By which the job's steps may be dearer, for what this mesh cannot show.
    """

    backend: type[Backend]
    nodes: int
    ranks: int
    step_s: float
    setup_s: float
    doubt: float = 1.0

    def step_on(self, nodes: int, group: int) -> tuple[float, float]:
        """The least and the most seconds for a step of a batch on that mesh, with those ranks."""
        own, core_s = nodes / group, self.step_s
        scale = own / self.nodes
        fixed = min(_PYTHON_S * self.ranks, 0.9 * core_s) * (not self.backend.is_compiled)
        ends = core_s * scale, fixed / self.ranks + (core_s - fixed) * scale
        # Larger parts leave the cache, and a split mesh needs more iterations.
        slower = min(max(scale * self.ranks, 1) ** 0.2, 2) * (1.75 if group > self.ranks else 1)
        return min(ends) / 2, 1.5 * self.doubt * slower * max(ends) + _WAITS_S * (group > 1)


def run_pilot(
    discr: Discretisation,
    finer: float,
    backend: type[Backend],
    paths: int,
    wanted: Wanted,
    stride: int,
) -> Pilot:
    """At the τκ/h² of a mesh whose edges are `finer` times shorter. Collective.

    Raises:
        NumericalError: The steps failed.
    """
    comm, began = discr.comm, time.thread_time()
    discr = _as_stiff(discr, finer)
    probes = Observables(discr.problem, wanted).probes
    with closing(backend(discr, probes, None, paths)) as made, np.errstate(all="ignore"):
        brownian, samples = Brownian(), range(paths)
        batch = Batch.start(discr, samples, [Start(discr)(brownian, 0)] * len(samples))
        made.advance(batch, brownian, 1)  # the first has no guess, and sets the solver up
        setup_s, began = time.thread_time() - began, time.thread_time()
        while True:
            last = 2 * batch.step
            marks = range((batch.step // stride + 1) * stride, last + 1, stride)
            made.advance(batch, brownian, last, list(marks))
            if batch.failed.any():
                raise NumericalError("the state stopped being finite")
            spent = comm.allreduce(time.thread_time() - began, MPI.MAX)
            if spent > (_ENOUGH_S if last > _ENOUGH_STEPS else _MOST_S):
                break
    step_s, doubt = comm.size * spent / (last - 1), _doubt(discr, backend) if finer > 1 else 1.0
    return Pilot(backend, discr.nodes.total, comm.size, step_s, comm.allreduce(setup_s), doubt)


def _as_stiff(discr: Discretisation, finer: float) -> Discretisation:
    """Raises κ and not τ, which would change the reaction. A noise's length goes with h.

    A κ that varies is taken at its greatest.
    """
    problem, noises = discr.problem, discr.noises
    if finer > 1:
        kappas = [part.kappa_range[1] * finer**2 for part in discr.fields]
        problem, known = copy(problem), discr.fields[0].problem.equation.parameters
        if isinstance(system := problem.equation, System):
            fields = {
                name: replace(field, kappa=kappa, noise=_longer(field.noise, finer, known))
                for (name, field), kappa in zip(system.fields.items(), kappas, strict=True)
            }
            problem.equation = replace(system, fields=fields)
        else:
            problem.equation = replace(problem.equation, kappa=kappas[0])
        problem.noise = _longer(problem.noise, finer, known)
        noises = [] if any(noise and noise.name == "matern" for noise in noises) else noises
    return Discretisation(problem, discr.scheme, noises, taming=discr.taming.kind)


def _longer(noise: Any, factor: float, known: Mapping[str, float]) -> Any:
    if isinstance(noise, QWiener) and noise.cutoff is not None:
        return replace(noise, cutoff=factor * positive(noise.cutoff, "noise.cutoff", known))
    if not isinstance(noise, QWiener) or noise.basis != "matern":
        return noise
    lengths: Any = [factor * positive(k, "noise.length", known) for k in as_list(noise.length)]
    return replace(noise, length=lengths if lengths[1:] else lengths[0])


def _doubt(discr: Discretisation, backend: type[Backend]) -> float:
    """Iterations grow with the reach of a step in cells, but not past the mesh's own width."""
    geometry, doubt, lacking = discr.problem.geometry, 1.0, 1.0
    if backend.iterates and geometry.dim > 1:
        reach = math.sqrt(discr.dt * max(field.kappa_range[1] for field in discr.fields))
        doubt = max(2 * math.pi * reach / float(geometry.lengths.max()), 1.0)
    for noise in discr.noises:
        if noise and noise.problem.noise and noise.spectrum is not None:  # fine modes are left out
            asked = float(np.prod(noise.problem.noise.modes or 1))
            lacking = max(asked / max(len(noise.spectrum), 1), lacking)
    return doubt * lacking**0.5
