"""From the chains' sums to averages, with their errors, their bias and a verdict on mixing."""

import math

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.errors import shorten, warn
from dolfinx_tamed.observables.derived import Derived
from dolfinx_tamed.statistics import diagnostics
from dolfinx_tamed.statistics.bias import Change, extrapolate
from dolfinx_tamed.statistics.delta import tangent
from dolfinx_tamed.statistics.estimates import Bias, Estimate
from dolfinx_tamed.studies.ergodic.chains import Chains
from dolfinx_tamed.studies.ergodic.result import ErgodicResult
from dolfinx_tamed.theory.weak_order import BiasPlan

MAX_RHAT = 1.05
MIN_ESS = 100


def analyse(
    chains: Chains,
    finer: list[Chains],
    bias_plan: BiasPlan | None,
    dropped: int | None,
    formulas: Derived,
) -> tuple[
    ErgodicResult,
    dict[str, Change],
    tuple[NDArray[np.float64], NDArray[np.float64]],
    dict[str, Bias],
]:
    """Also the changes from halving dt, the samples of the averages, and all the biases."""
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
            solver=chains.outcome.solver,
        ),
        changes,
        chains.samples(dropped),
        biases,
    )


def _biases(
    passes: list[Chains], bias_plan: BiasPlan, dropped: int, formulas: Derived
) -> tuple[dict[str, Change], dict[str, Bias]]:
    """A derived quantity is treated as the average of its tangent."""

    def averages(chains: Chains) -> dict[str, tuple[float, NDArray[np.float64]]]:
        own = {k: (chains.average(k, dropped), chains.means(k)[:, dropped:]) for k in chains.names}
        line = tangent(formulas, *chains.samples(dropped))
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


def warn_of_mixing(result: ErgodicResult) -> None:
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
