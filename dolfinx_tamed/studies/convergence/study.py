"""Strong convergence in dt or in h."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError, warn
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.values import choice, positive, whole
from dolfinx_tamed.noise.streams import MAX_SAMPLE, Brownian
from dolfinx_tamed.parallel import on_root, together
from dolfinx_tamed.sampling.control import Progress, RunControl, Store
from dolfinx_tamed.sampling.levels import Exact, Level, coupled, refine, squared_distances
from dolfinx_tamed.space.memory import require_memory
from dolfinx_tamed.statistics.orders import ErrorSums, fit_order
from dolfinx_tamed.stepping.discretisation import Discretisation
from dolfinx_tamed.studies.convergence.result import ConvergenceResult, LevelError
from dolfinx_tamed.studies.setup import Study
from dolfinx_tamed.theory.assumptions import Assumptions
from dolfinx_tamed.theory.rates import noise_regularity, predicted_orders, reaches_boundary
from dolfinx_tamed.theory.theorems import strong_rates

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
) -> ConvergenceResult:
    """Measure the strong error, max_n (E‖Z_n − X(t_n)‖^p)^(1/p), and fit its order.

    Args:
        vary: "dt" or "h". The scheme's dt and the problem's mesh are the coarsest level.
        levels: How many levels, each with dt or h halved.
        reference: Further halvings from the last level to the reference: 3 for dt and 2 for h.
        exact: A solution that stands in for the reference: an expression, `exact(x, t)`, or
            `exact(x, t, beta)` with `beta[m - 1]` the Brownian motion of mode m at time t.

    The other arguments are those of `ensemble`.
    """
    study = Study("convergence", problem, scheme, t_end, seed, comm, checkpoints, progress)
    clock, scheme = study.clock, study.scheme
    vary, p = choice(vary, "convergence.vary", ["dt", "h"]), positive(p, "convergence.p")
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
    own["exact"] = "a function" if callable(exact) else exact
    keys = {"run__t_end": clock.t_end} | {f"convergence__{k}": value for k, value in own.items()}
    with study:
        built, finest = [], problems[-1 if exact is None else -2]
        for k in range(count + (exact is None)):
            shorter = replace(scheme, dt=scheme.dt / substeps[k])
            step = coupled(problems[k], shorter, finest, study.step.taming.kind)
            built.append(Level.build(study.stepper(step, (), samples), brownian, substeps[k]))
        solution = None if exact is None else Exact(exact, problems[-1], brownian, clock.dt)
        control = study.control(study.step, None, keys.copy)
        metered = control.meter(built[-1].stepper, clock.steps * built[-1].substeps)
        built[-1] = replace(built[-1], stepper=metered)
        truth = solution or built.pop()
        sums = _take_samples(control, built, truth, clock.steps, samples, p)
        if vary == "h":
            study.warn_if_laws_mix(control)
        steps = [level.stepper.discretisation for level in built]
        sizes = [(step.dt, step.problem.geometry.h) for step in steps]
        spacing = np.array(sizes)[:, 0 if vary == "dt" else 1]
        errors, stderr, order, interval = on_root(
            study.groups.comm, lambda: fit_order(sums, spacing, p)
        )
        if samples == 1 and problem.is_random:
            stderr, interval = [math.nan] * count, (math.nan, math.nan)
        rows = [LevelError(*size, e, s) for size, e, s in zip(sizes, errors, stderr, strict=True)]
        predicted, terms = _theory(study.step, vary)
        return ConvergenceResult(
            vary, rows, order, interval, predicted, terms, samples, p, *control.outcome()
        )


def _take_samples(
    control: RunControl,
    levels: list[Level],
    truth: Level | Exact,
    steps: int,
    samples: int,
    p: float,
) -> ErrorSums:
    groups = control.groups
    width = max(level.stepper.width for level in levels)
    what = f"Keeping the errors at {steps} times"
    needed = 8.0 * len(levels) * steps * (3 * width * groups.size + ErrorSums.MIN_BINS)
    require_memory(groups.comm, needed, what, "Raise scheme.dt, or lower run.t_end.")
    sums = ErrorSums(**control.saved) if control.saved else ErrorSums.empty(len(levels), steps)
    if (done := sums.count) > samples:
        raise InputError(
            f"convergence.samples = {samples}, but the checkpoint holds {done}. Resume with at "
            "least that many."
        )
    cost = steps * sum(level.substeps for level in [*levels, truth] if isinstance(level, Level))
    with control.open():
        control.start_clock()
        for first in range(done, samples, width * groups.size):
            some = range(first, min(first + width * groups.size, samples))
            squares = _errors(control, levels, truth, steps, some, samples, sums)
            for block in groups.gather(squares):
                sums.add(block ** (p / 2))
            control.path_steps += cost * len(some)
            if some.stop == samples or (control.store and control.store.every):
                control.save(lambda: vars(sums))
    return sums


def _errors(
    control: RunControl,
    levels: Sequence[Level],
    truth: Any,
    steps: int,
    some: range,
    samples: int,
    sums: ErrorSums,
) -> NDArray[np.float64]:
    """squares[path, level, time] for this group's share of some samples."""
    groups = control.groups
    mine = next(iter(groups.share(some, max(level.stepper.width for level in levels))), range(0))
    squares = np.empty((len(mine), len(levels), steps))
    with together(groups.comm):
        paths, exact_paths = [level.begin(mine) for level in levels], truth.begin(mine)
    step = 0
    while step < steps:
        first, step = step, min(step + control.span, steps)
        with together(groups.comm):
            for n in range(first, step) if mine else ():
                target = truth.states(exact_paths, n + 1)
                for k, level in enumerate(levels):
                    states = level.states(paths[k], n + 1)
                    squares[:, k, n] = squared_distances(
                        level.problem, states, truth.problem, target
                    )
        done = some.start + len(some) * step / steps
        control.pause(step - first, done, samples, lambda: vars(sums))
    return squares


def _theory(coarsest: Discretisation, vary: str) -> tuple[float, str]:
    """The predicted order, and on what terms: the paper's where `check` finds that it applies."""
    tests = Assumptions(coarsest)
    rates = strong_rates(tests)
    if rates.orders is not None:
        basis = "" if rates.finding.proved else ", as far as that can be tested"
        return rates.orders[vary == "h"], f"by the paper's theorem, which applies{basis}"
    noise, regularity = coarsest.noise, noise_regularity(coarsest.noise)
    if noise and noise.eigenvalues is not None:
        # Modes that even the coarsest level resolves are smooth, whatever their spectrum.
        kappa, spec = coarsest.problem.equation.kappa, coarsest.problem.noise
        complete = spec is not None and len(noise.eigenvalues) == np.prod(spec.modes or 0)
        stiff = coarsest.dt * kappa * noise.eigenvalues.max(initial=0) > 1
        regularity = regularity if (stiff if vary == "dt" else not complete) else None
    if reaches_boundary(coarsest):
        regularity = 0.5 if regularity is None else min(regularity, 0.5)
    order, terms = predicted_orders(coarsest, regularity)[vary == "h"], "for smooth initial data"
    if regularity is not None and regularity < 1:
        terms += f" and this rough noise (β ≈ {regularity:g})"
    if vary == "h" and not tests.domain.holds:
        order = min(order, round(2 * math.pi / tests.domain.angle, 2))
        terms += " on this domain, which is not convex"
    doubt = "perhaps " if rates.finding.holds is None else ""
    return order, f"{terms}; {doubt}outside the paper's theorems, since {rates.why_not}"
