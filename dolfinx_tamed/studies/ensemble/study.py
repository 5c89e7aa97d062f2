"""Many independent paths, and their statistics."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.diagnostics.failure import failure_of
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.values import as_list, positive, whole
from dolfinx_tamed.noise.streams import MAX_SAMPLE
from dolfinx_tamed.observables.derived import Derived
from dolfinx_tamed.observables.observables import Wanted
from dolfinx_tamed.sampling.control import Progress, Store
from dolfinx_tamed.sampling.passes import PLAIN, Pass
from dolfinx_tamed.sampling.plan import SamplingPlan
from dolfinx_tamed.sampling.results import Outcome
from dolfinx_tamed.statistics.estimates import Estimate, warn_of_failures
from dolfinx_tamed.studies.correlating import is_wanted
from dolfinx_tamed.studies.ensemble.analysis import derived_from, with_bias
from dolfinx_tamed.studies.ensemble.result import EnsembleResult, Series
from dolfinx_tamed.studies.ensemble.sums import EnsembleSums, take_samples
from dolfinx_tamed.studies.setup import Study
from dolfinx_tamed.theory.weak_order import BiasPlan

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def ensemble(
    problem: Problem,
    scheme: Scheme,
    t_end: float,
    samples: int = 100,
    *,
    seed: int = 0,
    observables: Wanted = None,
    every: float | None = None,
    quantiles: Sequence[float] = QUANTILES,
    bias: bool = False,
    derived: Mapping[str, str] | None = None,
    correlation: bool = False,
    comm: MPI.Comm | None = None,
    checkpoints: Store | None = None,
    progress: Progress | None = None,
) -> EnsembleResult:
    """Statistics of `samples` paths. Sample k is the path that `solve(sample=k)` gives.

    Args:
        quantiles: The levels, between 0 and 1.
        bias: Repeat the study at dt/2, and at dt/4 unless the weak order is known to be 1, to
            estimate the step's bias.
        derived: Formulas in the observables' names, which stand for their means, as in
            `{"variance": "m2 - m1**2"}`.
        comm: The ranks that share out the samples. Each rank, or each group of ranks, has the
            whole mesh on a communicator of its own, such as `MPI.COMM_SELF`.

    The other arguments are those of `solve`.
    """
    study = Study("ensemble", problem, scheme, t_end, seed, comm, checkpoints, progress)
    samples = whole(samples, "ensemble.samples", 1, MAX_SAMPLE)
    levels = [positive(level, "ensemble.quantiles", or_zero=True) for level in as_list(quantiles)]
    if max(levels, default=0) > 1:
        raise InputError(f"ensemble.quantiles = {levels}: each must be from 0 to 1.")
    stride = study.clock.stride(every, "output.every", study.clock.row_stride)
    formulas = Derived(problem, derived, observables)
    own = {"output__correlation": True} if is_wanted(correlation) else {}

    def one_pass(which: Pass) -> tuple[EnsembleResult, BiasPlan | None]:
        with study.sampling(range(samples), observables, stride, which, own=own.copy) as (
            plan,
            control,
        ):
            sums = take_samples(plan, control, samples, correlation and which == PLAIN)
            is_lost = plan.groups.comm.bcast(not sums.field.count)  # as every sample failed
            result = _result(plan, sums, levels, control.outcome(quiet=which != PLAIN or is_lost))
            result = replace(result, correlation=sums.correlation())
            if not bias or which != PLAIN:
                return result, None
            first = abs(problem.split(plan.starts[0](plan.brownian, 0))).max(axis=1, initial=0)
            return result, BiasPlan.of(plan, np.maximum(_extents(result), first))

    with study:
        result, bias_plan = one_pass(PLAIN)
        result = replace(result, derived=derived_from(result, formulas))
        if bias_plan is None:
            return result
        finer = (one_pass(which)[0] for which in bias_plan.passes)
        return with_bias(formulas, bias_plan, result, *finer)


def _result(
    plan: SamplingPlan, sums: EnsembleSums, levels: list[float], outcome: Outcome
) -> EnsembleResult:
    discr, names, packet = plan.stepper.discretisation, plan.observables.names, None
    if plan.groups.is_root and sums.field.count:
        values = sums.values
        quantiles = sums.series.quantiles(levels)
        with np.errstate(all="ignore"):  # exact at the end, where every value is kept
            quantiles[:, -1] = np.quantile(np.delete(values, sums.failed, 0), levels, axis=0)
        packet = values, sums.series.moments, quantiles
    failed, at, packet = plan.groups.comm.bcast((sums.failed, sums.failed_at, packet))
    if packet is None:
        raise failure_of(
            discr, at[0], failed[0], f"Every sample failed. Sample {failed[0]}", plan.groups.comm
        )
    values, moments, quantiles = packet
    if failed:
        warn_of_failures(
            failed,
            len(values),
            "samples",
            failure_of(discr, at[0], failed[0], f"Sample {failed[0]}", plan.groups.comm),
        )
    plan.observables.warn_if_not_finite(moments.mean)

    def named(table: NDArray[np.float64]) -> Series:
        return dict(zip(names, table.T, strict=True))

    mean, stderr = named(moments.mean), named(moments.stderr)
    return EnsembleResult(
        {name: Estimate(float(mean[name][-1]), float(stderr[name][-1])) for name in names},
        len(values),
        failed,
        plan.times,
        mean,
        stderr,
        dict(zip(levels, map(named, quantiles), strict=True)),
        named(values),
        discr.problem.to_functions(sums.blocks.fetch(sums.field.mean).ravel()),
        discr.problem.to_functions(sums.blocks.fetch(sums.field.variance).ravel()),
        plan.stepper.name,
        **outcome._asdict(),
    )


def _extents(result: EnsembleResult) -> NDArray[np.float64]:
    """How large each field ends on this rank's nodes, but for a few."""
    mean, variance = (
        np.array([u.x.array for u in (field.values() if isinstance(field, dict) else [field])])
        for field in (result.mean_field, result.variance_field)
    )
    return (abs(mean) + 2 * np.sqrt(np.nan_to_num(variance))).max(axis=1, initial=0)
