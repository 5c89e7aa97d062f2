"""What the paper proves about a problem, found without a run."""

import math
import time
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_tamed.backends.choice import choose
from dolfinx_tamed.backends.needs import Needs
from dolfinx_tamed.diagnostics.reaction import Reaction, ReactionMeter
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.start import Start
from dolfinx_tamed.expressions.printing import FIELDS
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.taming import PAPER
from dolfinx_tamed.model.units import is_out_of_scale
from dolfinx_tamed.model.values import positive, whole
from dolfinx_tamed.noise.streams import Brownian
from dolfinx_tamed.observables.observables import Wanted
from dolfinx_tamed.parallel import together
from dolfinx_tamed.sampling.results import Timing
from dolfinx_tamed.space.footprint import MeshSize
from dolfinx_tamed.studies.check.coarse import CoarseAssumptions, coarse_warnings
from dolfinx_tamed.studies.check.estimate import estimate as estimate_job
from dolfinx_tamed.studies.check.job import MAX_RANKS, Job
from dolfinx_tamed.studies.check.result import CheckResult, NoiseSummary
from dolfinx_tamed.theory.assumptions import Assumptions
from dolfinx_tamed.theory.lyapunov import lyapunov
from dolfinx_tamed.theory.outside import wider_features
from dolfinx_tamed.theory.stability import Stability, warn_if_unstable
from dolfinx_tamed.theory.terms import terms_of
from dolfinx_tamed.theory.theorems import judge


def check(
    problem: Problem,
    scheme: Scheme,
    *,
    t_end: float | None = None,
    ranks: int | None = None,
    studies: Mapping[str, Mapping[str, Any]] | None = None,
    observables: Wanted = None,
    every: float | None = None,
    fields_every: float | None = None,
    ranks_per_path: int | None = None,
    folder: str | PathLike[str] | None = None,
) -> CheckResult:
    """Test the paper's assumptions, find the largest steps and a bound, and estimate a job's cost.

    Args:
        t_end: The job's end. Without it no step is taken, and only the memory is estimated.
        ranks: The job's. By default, those of the mesh.
        studies: Those to estimate beside a single run, each with its arguments, as in
            `{"ensemble": {"samples": 1000}}`.
        fields_every: The time between frames.
        ranks_per_path: For those studies. By default, what a case file's job would take.
        folder: Where the results would go, to show its free space. Nothing is written.

    `observables` and `every` are those of `solve`.
    """
    own = problem.comm.size if isinstance(problem, Problem) else 1
    job = Job(
        own if ranks is None else whole(ranks, "ranks", 1, MAX_RANKS),
        None if t_end is None else positive(t_end, "t_end"),
        studies or {},
        observables,
        every,
        fields_every,
        ranks_per_path=ranks_per_path,
        folder=None if folder is None else Path(folder),
    )
    return check_job(problem, scheme, job)


def check_job(problem: Problem, scheme: Scheme, job: Job) -> CheckResult:
    """`check`, also on a problem whose mesh only stands in for the job's."""
    began, cpu = time.perf_counter(), time.thread_time()
    with coarse_warnings() if job.size else nullcontext():
        discr = Discretisation(problem, scheme, t_end=max(job.t_end or 0, 0))
        setup_s = time.thread_time() - cpu
        choose(Needs.of(discr), accelerate=False)  # which refuses what the assembly cannot run
        warn_if_unstable(discr)
        discr.warn_if_g_is_idle()
        result = _on_a_stand_in(discr, job.size.nodes) if job.size else _on_the_mesh(discr)
    for noise in filter(None, discr.noises):
        noise.close()
    outside = [f"Here {clause}. {why}" for clause, why in wider_features(discr).items()]
    result = replace(result, outside=outside, estimate=estimate_job(discr, job, setup_s))
    return replace(result, timing=Timing(time.perf_counter() - began))


def _on_a_stand_in(discr: Discretisation, nodes: int) -> CheckResult:
    noises, s2 = _noises(discr)
    noises = {name: NoiseSummary(k.basis, driver=k.driver) for name, k in noises.items()}
    tests, size = CoarseAssumptions(discr, nodes), MeshSize.of(discr.nodes)
    verdicts = judge(tests, s2)
    limit = verdicts.largest_step
    return CheckResult(
        verdicts.assumptions,
        verdicts.theorems,
        _only(noises),
        verdicts.coercive,
        verdicts.nondegenerate,
        stable=None,
        dt=discr.dt,
        rho=None,
        dt_max_theory=None if not limit or tests.depends_on(s2) else limit,
        dt_max_stable=None,
        mean_square_bound=None,
        bound_is_proved=False,
        lyapunov=None,
        rho_by_dt=([], []),
        timing=Timing(),
        taming=discr.taming.kind,
        reaction=Reaction(),
        stand_in={"vertices": size.vertices, "nodes": size.nodes, "cells": size.cells},
        noise_by_field=noises if len(noises) > 1 else {},
    )


def _on_the_mesh(discr: Discretisation) -> CheckResult:
    problem, scheme = discr.problem, discr.scheme
    reaction = _at_the_start(discr)
    noises, s2 = _noises(discr)
    tests, estimate, sharp = Assumptions(discr), None, 0.0
    verdicts, points = judge(tests, s2), tests.points
    if stability := Stability.of(discr):
        stability = replace(stability, s2=s2, damping=discr.lowest_rate)
        sharp = stability.largest_step()
        with together(problem.comm):
            estimate = lyapunov(discr, stability, points)
    steps = np.geomspace(1e-2, 1e2, 200) * discr.dt
    sampled = (
        any(stage.formula.has(*FIELDS) for stage in discr.stages) or not discr.taming.f_growth.exact
    )
    sampled |= bool(discr.noise and discr.noise.peak_is_estimated)
    return CheckResult(
        verdicts.assumptions,
        verdicts.theorems,
        _only(noises),
        verdicts.coercive,
        verdicts.nondegenerate,
        bool(stability.excess(discr.dt) < 0) if stability else None,
        discr.dt,
        stability.rho(discr.dt) if stability else None,
        verdicts.largest_step,
        sharp if 0 < sharp < math.inf else None,
        max(estimate.limit, _first_square(discr)) if estimate else None,
        bool(estimate) and scheme.assembly != "nodal" and not sampled and not problem.start.draws,
        estimate,
        (steps.tolist(), [stability.rho(tau) if stability else math.nan for tau in steps.tolist()]),
        Timing(),
        discr.taming.kind,
        reaction,
        noise_by_field=noises if len(noises) > 1 else {},
    )


def _at_the_start(discr: Discretisation) -> Reaction:
    """A start may be far out and soon left, so only what will last is warned of."""
    meter, taming = ReactionMeter(discr), discr.taming
    readings = meter.read(Start(discr)(Brownian(), 0)[None], 0)
    meter.warn_of_start(readings)
    lasting = discr.is_plain and taming.kind in PAPER
    lasting = lasting and is_out_of_scale(discr.fields[0].problem, taming, discr.nodal_fields, 0)
    return meter.judge({0: readings}, quiet=not lasting)


def _first_square(discr: Discretisation) -> float:
    """E‖Z₀‖², from a few samples if it is random."""
    start = Start(discr)
    states = (start(Brownian(), k) for k in range(32 if discr.problem.start.draws else 1))
    squares = [z @ (discr.fields[0].mass @ discr.matrices.extend(z)) for z in states]
    return float(discr.comm.allreduce(np.mean(squares)))


def _noises(discr: Discretisation) -> tuple[dict[str, NoiseSummary], float]:
    """That of each field, and the first one's s²."""
    names, found = list(discr.problem.fields), {}
    for field in terms_of(discr):
        found[field.name] = NoiseSummary()
        if field.driver and (noise := field.noise):
            lam, q = (
                None if a is None else a.tolist() for a in (noise.eigenvalues, noise.spectrum)
            )
            trace, driver = None if q is None else math.fsum(q), names[field.driver.number]
            figures = noise.basis, lam, q, trace, noise.peak_variance(), noise.share
            found[field.name] = NoiseSummary(*figures, driver if names[1:] else None)
    return found, found[names[0]].peak_variance or 0.0


def _only(noises: dict[str, NoiseSummary]) -> NoiseSummary:
    """No field's noise stands for a system's."""
    return next(iter(noises.values())) if len(noises) == 1 else NoiseSummary()
