"""Convergence in dt or in h."""

import math
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_tamed.errors import warn
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.values import choice, positive, whole
from dolfinx_tamed.noise.streams import MAX_SAMPLE, Brownian
from dolfinx_tamed.observables.observables import Observables, Wanted
from dolfinx_tamed.parallel import on_root
from dolfinx_tamed.sampling.control import Progress, Store
from dolfinx_tamed.sampling.levels import Exact, Level, coupled, exact_by_field, refine
from dolfinx_tamed.statistics.orders import ErrorSums, fit_order
from dolfinx_tamed.studies.convergence.errors import KINDS, Comparison
from dolfinx_tamed.studies.convergence.prediction import predict
from dolfinx_tamed.studies.convergence.result import ConvergenceResult, FieldErrors, LevelError
from dolfinx_tamed.studies.setup import Study

MAX_HALVINGS = 24


def convergence(
    problem: Problem,
    scheme: Scheme,
    t_end: float,
    vary: str = "dt",
    *,
    levels: int = 4,
    reference: int | None = None,
    samples: int = 100,
    p: float = 2,
    exact: Any = None,
    seed: int = 0,
    comm: MPI.Comm | None = None,
    checkpoints: Store | None = None,
    progress: Progress | None = None,
    error: str = "max",
    observables: Wanted = None,
) -> ConvergenceResult:
    """Measure the error on several levels, and fit its order.

    Args:
        vary: "dt" or "h". The scheme's dt and the problem's mesh are the coarsest level.
        levels: How many levels, each with dt or h halved.
        reference: Further halvings from the last level to the reference: 3 for dt and 2 for h.
        exact: A solution that stands in for the reference: an expression, `exact(x, t)`, or
            `exact(x, t, beta)` with `beta[m - 1]` the Brownian motion of mode m at time t.
            For a system, a mapping of those by field.
        error: "max" is the strong error max_n (E‖Z_n − X(t_n)‖^p)^(1/p), and "final" is that at
            `t_end` alone. "weak" is the error in the mean of the first observable at `t_end`.
            In a system's strong errors the fields' squared norms add up.

    The other arguments are those of `ensemble`.
    """
    study = Study("convergence", problem, scheme, t_end, seed, comm, checkpoints, progress)
    clock, scheme = study.clock, study.scheme
    vary, p = choice(vary, "convergence.vary", ["dt", "h"]), positive(p, "convergence.p")
    kind = choice(error, "convergence.error", KINDS)
    if kind == "weak" and p != 2:
        warn(f'convergence.p = {p:g} has no effect on error = "weak". Remove it.')
    p = 1.0 if kind == "weak" else p
    count = whole(levels, "convergence.levels", 2, MAX_HALVINGS)
    extra = {"dt": 3, "h": 2}[vary] if reference is None else reference
    extra = whole(extra, "convergence.reference", int(exact is None), MAX_HALVINGS + 1 - count)
    samples = whole(samples, "convergence.samples", 1, MAX_SAMPLE)
    if not problem.is_random:
        samples = 1
    if exact is None and extra == 1:
        warn("convergence.reference = 1 is so near the last level that the order comes out high.")
    halvings = [*range(count), count - 1 + extra]
    if vary == "dt":
        problems, substeps = [problem] * (count + 1), [2**k for k in halvings]
    else:
        refined = refine(problem, halvings[-1], "Lower convergence.levels or reference.")
        problems, substeps = [refined[k] for k in halvings], [1] * (count + 1)
    brownian = Brownian(seed, merge=substeps[-1])
    own = {"vary": vary, "levels": count, "reference": extra, "p": p}
    given = [None] if exact is None else exact_by_field(problem, exact).values()
    texts = ["a function" if callable(value) else value for value in given]
    own["exact"] = texts if texts[1:] else texts[0]
    own |= {} if kind == "max" else {"error": kind}
    keys = {"run__t_end": clock.t_end} | {f"convergence__{k}": value for k, value in own.items()}
    with study:
        built, finest = [], problems[-1 if exact is None else -2]
        recorded = _first(problem, observables) if kind == "weak" else None
        for k in range(count + (exact is None)):
            shorter = replace(scheme, dt=scheme.dt / substeps[k])
            discr = coupled(problems[k], shorter, finest, study.discr.taming.kind)
            seen = recorded and Observables(problems[k], recorded.given)
            stepper = study.stepper(discr, seen.probes if seen else (), samples)
            built.append(Level.build(stepper, brownian, substeps[k], seen))
        solution = None if exact is None else Exact(exact, problems[-1], brownian, clock.dt)
        if solution and recorded:
            solution.watch(recorded.given, study.discr)
        control = study.control(study.discr, recorded, keys.copy)
        metered = control.meter(stepper, clock.steps * built[-1].substeps)
        built[-1] = replace(built[-1], stepper=metered)
        truth = solution or built.pop()
        comparison = Comparison(built, truth, clock.steps, kind, p)
        sums = comparison.take_samples(control, samples)
        if vary == "h":
            study.warn_if_laws_mix(control)
        steps = [level.stepper.discretisation for level in built]
        sizes = [(discr.dt, discr.problem.geometry.h) for discr in steps]
        spacing = np.array(sizes)[:, 0 if vary == "dt" else 1]
        is_known = samples > 1 or not problem.is_random
        whole_fit, *fits = on_root(study.groups.comm, lambda: _fits(sums, spacing, p, is_known))
        errors, stderr = whole_fit.errors, whole_fit.stderr
        rows = [
            LevelError(*size, abs(e), s) for size, e, s in zip(sizes, errors, stderr, strict=True)
        ]
        predicted, terms = predict(study.discr, vary, kind)
        name, outcome = recorded.names[0] if recorded else None, control.outcome()
        _warn_of_no_order(errors, stderr, comparison, predicted)
        return ConvergenceResult(
            vary,
            rows,
            whole_fit.order,
            whole_fit.order_interval,
            predicted,
            terms,
            samples,
            p,
            **outcome._asdict(),
            error=kind,
            observable=name,
            by_field=dict(zip(comparison.names, fits, strict=True)),
        )


def _fits(sums: ErrorSums, spacing: Any, p: float, has_stderr: bool) -> list[FieldErrors]:
    """That of the whole, and then each field's."""
    fits = []
    for rows in np.split(sums.sums, sums.sums.shape[1] // len(spacing), axis=1):
        fit = FieldErrors(*fit_order(ErrorSums(np.ascontiguousarray(rows), sums.count), spacing, p))
        unknown: Any = {"stderr": [math.nan] * len(spacing), "order_interval": (math.nan, math.nan)}
        fits.append(fit if has_stderr else replace(fit, **unknown))
    return fits


def _first(problem: Problem, wanted: Wanted) -> Observables:
    return Observables(problem, dict([next(iter(Observables(problem, wanted).given.items()))]))


def _warn_of_no_order(
    errors: list[float], stderr: list[float], comparison: Comparison, predicted: float
) -> None:
    """Where something else than the step or the mesh sets the errors. Weak ones have a sign."""
    sizes, is_weak = np.abs(errors), comparison.kind == "weak"
    with np.errstate(all="ignore"):
        slopes = -np.diff(np.log2(sizes))
    levels_off = slopes[-1] < 0.7 * min(predicted, max(slopes.max(), 2))
    if is_weak and (lost := np.flatnonzero(sizes < 2 * np.array(stderr))).size:
        warn(
            f"The weak error of level {lost[0] + 1}, {sizes[lost[0]]:.2g}, is within two standard "
            "errors of 0, so the order means little. Raise convergence.samples, or use coarser "
            "levels."
        )
    elif levels_off and 0 < sizes[-1] < comparison.floor:
        warn(
            f"The errors level off at {sizes[-1]:.2g}, where rounding or the linear solver's "
            "tolerance sets them, so the order comes out low. Use fewer levels, or lower ksp_rtol "
            "in scheme.petsc_options."
        )
    elif min(errors) < 0 < max(errors) and sizes.max() > comparison.floor:
        warn(
            "The weak error changes its sign between levels, so the order means little. Start from "
            "a finer level."
        )
