"""Long-time averages over several chains."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError, shorten, warn
from dolfinx_tamed.model.initial import Initial
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.values import as_list, positive, whole
from dolfinx_tamed.noise.streams import MAX_SAMPLE
from dolfinx_tamed.parallel import on_root
from dolfinx_tamed.sampling.clock import Clock, round_stride
from dolfinx_tamed.sampling.control import Progress, State, Store
from dolfinx_tamed.sampling.derived import Derived
from dolfinx_tamed.sampling.identity import function
from dolfinx_tamed.sampling.observables import Wanted
from dolfinx_tamed.sampling.passes import PLAIN, Pass
from dolfinx_tamed.sampling.results import Result, Timing
from dolfinx_tamed.statistics import diagnostics
from dolfinx_tamed.statistics.bias import Change, extrapolate, warn_of_bias
from dolfinx_tamed.statistics.correlation import Correlations, further_text, summary_of, tables_of
from dolfinx_tamed.statistics.delta import Tangent, derived_estimates
from dolfinx_tamed.statistics.estimates import Bias, Estimate, estimates_as_text
from dolfinx_tamed.stepping.reaction import Reaction
from dolfinx_tamed.studies.correlating import is_wanted
from dolfinx_tamed.studies.ergodic.chains import Chains, run_chains
from dolfinx_tamed.studies.ergodic.pair_sums import long_block
from dolfinx_tamed.studies.setup import Study
from dolfinx_tamed.tables import Table
from dolfinx_tamed.theory.weak_order import BiasPlan

MAX_RHAT = 1.05
MIN_ESS = 100
_CHAINS_IN_TABLE = 32


@dataclass(frozen=True, repr=False, eq=False)
class ErgodicResult(Result):
    """Time averages. Chains that failed are left out of them.

    Attributes:
        observables: Each observable's average over the chains and the time after `burn_in`.
        mixed: Whether every R-hat is at most 1.05.
        traces: Each observable at `times`, with a row for each chain.
        histograms: Each observable's density after `burn_in`, and the edges of its bins.
        derived: Each function of the averages.
        correlation: Its average, if asked for. For a system, each field's by name.
    """

    command: ClassVar[str] = "ergodic"
    observables: dict[str, Estimate]
    chains: int
    failed: list[int]
    burn_in: float
    mixed: bool
    times: NDArray[np.float64]
    traces: dict[str, NDArray[np.float64]]
    histograms: dict[str, tuple[NDArray[np.float64], NDArray[np.float64]]]
    timing: Timing
    taming: str
    reaction: Reaction
    derived: dict[str, Estimate] = field(default_factory=dict)
    correlation: Correlations = None

    def summary(self) -> dict[str, Any]:
        histograms = self.histograms.items()
        return (
            {
                "t": float(self.times[-1]),
                **{name: getattr(self, name) for name in ("chains", "failed", "burn_in", "mixed")},
                "observables": {name: value.summary() for name, value in self.observables.items()},
                "derived": {name: value.summary() for name, value in self.derived.items()},
                "histograms": {
                    k: {"density": d.tolist(), "edges": e.tolist()} for k, (d, e) in histograms
                },
            }
            | summary_of(self.correlation)
            | self._of_the_steps()
        )

    def tables(self) -> dict[str, Table]:
        numbers = np.delete(np.arange(self.chains), self.failed)[:_CHAINS_IN_TABLE]
        traces = self.traces.items()
        each = {f"{name}:{k}": rows[i] for name, rows in traces for i, k in enumerate(numbers)}
        return {
            "series": {"t": self.times} | {name: rows.mean(axis=0) for name, rows in traces},
            "chains": {"t": self.times} | each,
        } | tables_of(self.correlation)

    def __str__(self) -> str:
        title = f"{self.chains} chains, averaged from t = {self.burn_in:g} to {self.times[-1]:g}"
        verdict = "" if self.mixed else "\nThe chains have not mixed: do not trust these averages."
        further = further_text(self.derived, self.correlation)
        return f"{title}\n{estimates_as_text(self.observables)}{further}{verdict}"


def ergodic(
    problem: Problem,
    scheme: Scheme,
    t_end: float,
    chains: int = 16,
    *,
    burn_in: float | None = None,
    starts: Sequence[Any] | None = None,
    seed: int = 0,
    observables: Wanted = None,
    every: float | None = None,
    bias: bool = False,
    derived: Mapping[str, str] | None = None,
    correlation: bool = False,
    comm: MPI.Comm | None = None,
    checkpoints: Store | None = None,
    progress: Progress | None = None,
) -> ErgodicResult:
    """Average the observables over time, and over `chains` paths that each run to `t_end`.

    Args:
        burn_in: The time to leave out at the start. By default it is found from the data.
        starts: Initial data, dealt out to the chains in turn. Far-apart starts let R-hat see
            whether the chains mix. By default all start from the problem's own. For a system
            each is a mapping by field, and a field that it leaves out has its own.
        every: The time between the states that are averaged. By default all are.

    The other arguments are those of `ensemble`.
    """
    study = Study("ergodic", problem, scheme, t_end, seed, comm, checkpoints, progress)
    clock, count = study.clock, whole(chains, "ergodic.chains", 1, MAX_SAMPLE)
    stride = clock.stride(every, "output.every", 1)
    block = stride * round_stride(clock.steps / stride / 500)
    dropped = _blocks_to_drop(burn_in, clock, block)
    given = [] if starts is None else as_list(starts)
    initial = [problem.parse_initial(v, f"ergodic.starts[{k}]") for k, v in enumerate(given)]
    if len(initial) > count:
        raise InputError(f"ergodic.chains = {count}, for {len(initial)} starts. Use more chains.")
    formulas = Derived(problem, derived, observables)
    if correlation := is_wanted(correlation):
        long_block(
            clock, stride, block * (clock.steps // block // 2 if dropped is None else dropped)
        )

    def own() -> State:
        texts = [_identity(problem, start) for start in initial]
        keys = {"ergodic__starts": texts, "output__every": stride * clock.dt}
        return keys | ({"output__correlation": True} if correlation else {})

    def one_pass(which: Pass) -> tuple[Chains, BiasPlan | None]:
        sampling = study.sampling(
            range(count), observables, stride, which, block=block, starts=initial, own=own
        )
        with sampling as (plan, control):
            run = run_chains(plan, control, count, which != PLAIN, correlation and which == PLAIN)
            return run, BiasPlan.of(plan, run.extents) if bias and which == PLAIN else None

    with study:
        first, bias_plan = one_pass(PLAIN)
        finer = [one_pass(p)[0] for p in bias_plan.passes] if bias_plan else []
        result, changes, line, biases = on_root(
            study.groups.comm, lambda: _analyse(first, finer, bias_plan, dropped, formulas)
        )
        if first.pairs:
            found = first.pairs.result(first.failed, round(result.burn_in / clock.dt))
            result = replace(result, correlation=found)
    _warn_of_mixing(result)
    for name, estimate in derived_estimates(
        formulas.names, line, diagnostics.standard_error
    ).items():
        result.derived[name] = replace(estimate, bias=biases.get(name))
    warn_of_bias(result.observables | result.derived, changes)
    return result


def _identity(problem: Problem, start: Initial) -> Any:
    pairs = zip(problem.fields.values(), start.parts or [start], strict=True)
    each = [function(field, part.value, part.tree) for field, part in pairs]
    return each if start.parts else each[0]


def _blocks_to_drop(burn_in: float | None, clock: Clock, block: int) -> int | None:
    blocks, dropped = clock.steps // block, None
    if burn_in is not None:
        ratio = positive(burn_in, "ergodic.burn_in", or_zero=True) / (block * clock.dt)
        dropped = math.ceil(min(ratio, blocks) * (1 - 1e-9))
    if blocks - (blocks // 2 if dropped is None else dropped) < diagnostics.MIN_BLOCKS:
        raise InputError(
            f"run.t_end = {clock.t_end:g} leaves too few states after the burn-in for an error "
            "bar. Raise t_end, or lower ergodic.burn_in or output.every."
        )
    return dropped


def _analyse(
    chains: Chains,
    finer: list[Chains],
    bias_plan: BiasPlan | None,
    dropped: int | None,
    formulas: Derived,
) -> tuple[ErgodicResult, dict[str, Change], Tangent, dict[str, Bias]]:
    """Also the changes from halving dt, the derived quantities' tangent, and all the biases."""
    if dropped is None:
        dropped = max(diagnostics.burn_in(chains.means(name)) for name in chains.names)
    estimates, histograms = {}, {}
    changes, biases = (
        _biases([chains, *finer], bias_plan, dropped, formulas) if bias_plan else ({}, {})
    )
    for name in chains.names:
        means, draws = chains.means(name)[:, dropped:], chains.trace(name)[:, dropped + 1 :]
        stderr = diagnostics.standard_error(means)
        with np.errstate(all="ignore"):
            ess = float(draws.var(ddof=1) / stderr**2) if stderr else float(means.size)
        rhat = max(diagnostics.rhat(means), diagnostics.rhat(draws))
        estimates[name] = Estimate(
            chains.average(name, dropped), stderr, ess, rhat, biases.get(name)
        )
        histograms[name] = _histogram(draws[np.isfinite(draws)])
    return (
        ErgodicResult(
            estimates,
            chains.count,
            chains.failed,
            float(chains.times[dropped]),
            not any((e.rhat or 1) > MAX_RHAT for e in estimates.values()),
            chains.times,
            {name: chains.trace(name) for name in chains.names},
            histograms,
            sum((other.outcome.timing for other in finer), chains.outcome.timing),
            chains.outcome.taming,
            chains.outcome.reaction,
        ),
        changes,
        chains.tangent(formulas, dropped),
        biases,
    )


def _biases(
    passes: list[Chains], bias_plan: BiasPlan, dropped: int, formulas: Derived
) -> tuple[dict[str, Change], dict[str, Bias]]:
    """A derived quantity is treated as the average of its tangent."""

    def averages(chains: Chains) -> dict[str, tuple[float, NDArray[np.float64]]]:
        own = {k: (chains.average(k, dropped), chains.means(k)[:, dropped:]) for k in chains.names}
        line = chains.tangent(formulas, dropped)
        return own | {
            k: (float(line.value[i]), line.terms[..., i]) for i, k in enumerate(formulas.names)
        }

    def compare(chains: Chains, half: Chains) -> dict[str, Change]:
        coarse, fine = averages(chains.without(half.failed)), averages(half.without(chains.failed))
        gaps = {name: coarse[name][1] - fine[name][1] for name in coarse}
        return {
            k: Change(
                coarse[k][0] - fine[k][0], diagnostics.standard_error(gap), gap.size, rounding[k]
            )
            for k, gap in gaps.items()
        }

    means = np.array([passes[0].average(name, dropped) for name in passes[0].names])
    rounding, halved = formulas.rounding(means, bias_plan.rounding), averages(passes[1])
    changes, second = compare(*passes[:2]), compare(*passes[2:]) if passes[2:] else {}
    return changes, {
        name: extrapolate(halved[name][0], change, second.get(name), bias_plan.orders)
        for name, change in changes.items()
    }


def _histogram(values: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
    margin = 0.5 * (abs(low) or 1) if high - low <= 1e-12 * max(abs(low), 1e-200) else 0
    counts, edges = np.histogram(values, 40, (low - margin, high + margin))
    return counts / (max(values.size, 1) * np.diff(edges)), edges


def _warn_of_mixing(result: ErgodicResult) -> None:
    for name, estimate in result.observables.items():
        if not math.isfinite(estimate.mean):
            warn(f"The observable {shorten(name)} is not always finite. Check its formula.")
        elif (estimate.rhat or 1) > MAX_RHAT:
            warn(
                f"The chains have not mixed in {shorten(name)}: R-hat is {estimate.rhat:.3g}, "
                f"above {MAX_RHAT}. They may sit in different wells, or still remember their "
                "starts, so the average cannot be trusted. Raise t_end."
            )
        elif (estimate.ess or MIN_ESS) < MIN_ESS:
            warn(
                f"The average of {shorten(name)} is worth only {estimate.ess:.0f} independent "
                "states, so its standard error is itself uncertain. Raise t_end."
            )
