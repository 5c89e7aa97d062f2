"""Many independent paths, and their statistics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.values import as_list, positive, whole
from dolfinx_tamed.noise.streams import MAX_SAMPLE
from dolfinx_tamed.sampling.control import Progress, Store
from dolfinx_tamed.sampling.derived import Derived
from dolfinx_tamed.sampling.observables import Wanted
from dolfinx_tamed.sampling.passes import PLAIN, Pass
from dolfinx_tamed.sampling.plan import SamplingPlan
from dolfinx_tamed.sampling.results import Outcome, Result, Timing
from dolfinx_tamed.statistics.bias import Change, extrapolate, warn_of_bias
from dolfinx_tamed.statistics.correlation import Correlations, further_text, summary_of, tables_of
from dolfinx_tamed.statistics.delta import Tangent, derived_estimates, independent_error, tangent
from dolfinx_tamed.statistics.estimates import Estimate, estimates_as_text, warn_of_failures
from dolfinx_tamed.statistics.moments import Moments
from dolfinx_tamed.stepping.reaction import Reaction
from dolfinx_tamed.studies.correlating import is_wanted
from dolfinx_tamed.studies.ensemble.sums import EnsembleSums, take_samples
from dolfinx_tamed.studies.setup import Study
from dolfinx_tamed.tables import Table
from dolfinx_tamed.theory.weak_order import BiasPlan

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)

type Series = dict[str, NDArray[np.float64]]


@dataclass(frozen=True, repr=False, eq=False)
class EnsembleResult(Result):
    """Statistics over independent paths. Paths that failed are left out of them.

    Attributes:
        observables: Each observable's mean at the end.
        failed: The samples that overflowed.
        mean: Each observable's mean at `times`.
        stderr: The standard error of that mean.
        quantiles: For each level, each observable's quantile at `times`.
        values: Each observable at the end, for each sample. NaN where one failed.
        mean_field: The mean of u at the end. For a system, that of each field by its name.
        variance_field: The variance of u at the end.
        derived: Each function of the means at the end.
        correlation: That of the last states, if asked for. For a system, each field's by name.
    """

    command: ClassVar[str] = "ensemble"
    observables: dict[str, Estimate]
    samples: int
    failed: list[int]
    times: NDArray[np.float64]
    mean: Series
    stderr: Series
    quantiles: dict[float, Series]
    values: Series
    mean_field: Any
    variance_field: Any
    stepper: str
    timing: Timing
    taming: str
    reaction: Reaction
    derived: dict[str, Estimate] = field(default_factory=dict)
    correlation: Correlations = None

    def summary(self) -> dict[str, Any]:
        return (
            {
                "t": float(self.times[-1]),
                "samples": self.samples,
                "failed": self.failed,
                "stepper": self.stepper,
                "quantiles": list(self.quantiles),
                "observables": {name: value.summary() for name, value in self.observables.items()},
                "derived": {name: value.summary() for name, value in self.derived.items()},
            }
            | summary_of(self.correlation)
            | self._of_the_steps()
        )

    def tables(self) -> dict[str, Table]:
        spread = {"stderr": self.stderr} | {f"q{p:g}": q for p, q in self.quantiles.items()}
        columns = {f"{name}:{kind}": s[name] for name in self.mean for kind, s in spread.items()}
        number = "sample" if "sample" not in self.values else "sample number"
        return tables_of(self.correlation) | {
            "series": {"t": self.times, **self.mean},
            "spread": {"t": self.times, **columns},
            "samples": {number: range(self.samples), **self.values},
        }

    def fields(self) -> dict[str, Any]:
        return {"mean": self.mean_field, "variance": self.variance_field}

    def __str__(self) -> str:
        failures = f", of which {len(self.failed)} failed" if self.failed else ""
        title = f"{self.samples} samples{failures}, at t = {self.times[-1]:g}"
        further = further_text(self.derived, self.correlation)
        return f"{title}\n{estimates_as_text(self.observables)}{further}"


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
            result = _result(plan, sums, levels, control.outcome(quiet=which != PLAIN))
            result = replace(result, correlation=sums.correlation())
            if not bias or which != PLAIN:
                return result, None
            first = abs(problem.split(plan.starts[0](plan.brownian, 0))).max(axis=1, initial=0)
            return result, BiasPlan.of(plan, np.maximum(_extents(result), first))

    with study:
        result, bias_plan = one_pass(PLAIN)
        result = replace(result, derived=_derived(result, formulas))
        if bias_plan is None:
            return result
        finer = (one_pass(which)[0] for which in bias_plan.passes)
        return _with_bias(formulas, bias_plan, result, *finer)


def _result(
    plan: SamplingPlan, sums: EnsembleSums, levels: list[float], outcome: Outcome
) -> EnsembleResult:
    step, names, packet = plan.stepper.discretisation, plan.observables.names, None
    if plan.groups.is_root and sums.field.count:
        values = sums.values
        quantiles = sums.series.quantiles(levels)
        with np.errstate(all="ignore"):  # exact at the end, where every value is kept
            quantiles[:, -1] = np.quantile(np.delete(values, sums.failed, 0), levels, axis=0)
        packet = values, sums.series.moments, quantiles
    failed, at, packet = plan.groups.comm.bcast((sums.failed, sums.failed_at, packet))
    if packet is None:
        raise step.failure(
            at[0], failed[0], f"Every sample failed. Sample {failed[0]}", plan.groups.comm
        )
    values, moments, quantiles = packet
    if failed:
        warn_of_failures(
            failed,
            len(values),
            "samples",
            step.failure(at[0], failed[0], f"Sample {failed[0]}", plan.groups.comm),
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
        step.problem.to_functions(sums.blocks.fetch(sums.field.mean).ravel()),
        step.problem.to_functions(sums.blocks.fetch(sums.field.variance).ravel()),
        plan.stepper.name,
        *outcome,
    )


def _extents(result: EnsembleResult) -> NDArray[np.float64]:
    """How large each field ends on this rank's nodes, but for a few."""
    mean, variance = (
        np.array([u.x.array for u in (field.values() if isinstance(field, dict) else [field])])
        for field in (result.mean_field, result.variance_field)
    )
    return (abs(mean) + 2 * np.sqrt(np.nan_to_num(variance))).max(axis=1, initial=0)


def _tangent(result: EnsembleResult, formulas: Derived) -> Tangent:
    return tangent(formulas, np.delete(np.array([*result.values.values()]).T, result.failed, 0))


def _derived(result: EnsembleResult, formulas: Derived) -> dict[str, Estimate]:
    line = _tangent(result, formulas)
    return derived_estimates(formulas.names, line, independent_error)


def _with_bias(formulas: Derived, bias_plan: BiasPlan, *passes: EnsembleResult) -> EnsembleResult:
    """A derived quantity is treated as the mean of its tangent."""
    result, lines = passes[0], [_tangent(one, formulas) for one in passes]
    values = [dict(one.values) for one in passes]
    for one, own, line in zip(passes, values, lines, strict=True):
        for name, terms in zip(formulas.names, line.terms.T, strict=True):
            own[name] = np.insert(
                terms, np.array(one.failed, int) - np.arange(len(one.failed)), np.nan
            )
    means = np.array([estimate.mean for estimate in result.observables.values()])
    rounding = formulas.rounding(means, bias_plan.rounding)
    halved = {name: estimate.mean for name, estimate in passes[1].observables.items()}
    halved |= dict(zip(formulas.names, lines[1].value.tolist(), strict=True))

    def change(name: str, k: int) -> Change:
        gaps = values[k][name] - values[k + 1][name]
        moments = Moments.of(np.delete(gaps, passes[k].failed + passes[k + 1].failed))
        return Change(float(moments.mean), float(moments.stderr), moments.count, rounding[name])

    estimates, changes = {}, {name: change(name, 0) for name in halved}
    for name, estimate in (result.observables | result.derived).items():
        second = change(name, 2) if passes[2:] else None
        bias = extrapolate(halved[name], changes[name], second, bias_plan.orders)
        estimates[name] = replace(estimate, bias=bias)
    warn_of_bias(estimates, changes)
    derived = {name: estimates.pop(name) for name in formulas.names}
    timing = sum((other.timing for other in passes[1:]), result.timing)
    return replace(result, observables=estimates, derived=derived, timing=timing)
