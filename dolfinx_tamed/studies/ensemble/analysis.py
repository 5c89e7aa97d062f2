"""What follows from the samples' last values: functions of their means, and the step's bias."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.observables.derived import Derived
from dolfinx_tamed.statistics.bias import Change, extrapolate, warn_of_bias
from dolfinx_tamed.statistics.delta import derived_estimates, independent_error, tangent
from dolfinx_tamed.statistics.estimates import Estimate
from dolfinx_tamed.statistics.moments import Moments
from dolfinx_tamed.studies.ensemble.result import EnsembleResult
from dolfinx_tamed.theory.weak_order import BiasPlan


def _samples(result: EnsembleResult) -> NDArray[np.float64]:
    return np.delete(np.array([*result.values.values()]).T, result.failed, 0)


def derived_from(result: EnsembleResult, formulas: Derived) -> dict[str, Estimate]:
    means = np.array([estimate.mean for estimate in result.observables.values()])
    return derived_estimates(formulas.names, formulas, _samples(result), means, independent_error)


def with_bias(formulas: Derived, bias_plan: BiasPlan, *passes: EnsembleResult) -> EnsembleResult:
    """A derived quantity is treated as the mean of its tangent."""
    result, lines = passes[0], [tangent(formulas, _samples(one)) for one in passes]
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
