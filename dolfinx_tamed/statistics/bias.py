"""The step's bias, from what halving the step does to a mean on the same Brownian paths."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from dolfinx_tamed.errors import shorten, warn
from dolfinx_tamed.statistics.estimates import Bias, Estimate

_SLOW = 1.1  # up to this ratio of the second change to the first, the fit is right to a third


@dataclass(frozen=True)
class Change:
    """A mean less the same at half the step.

    Attributes:
        count: The values on which `stderr` rests.
        rounding: A change that means nothing.
    """

    mean: float
    stderr: float
    count: float
    rounding: float


def extrapolate(
    half_step_mean: float, first: Change, second: Change | None, orders: tuple[float, ...]
) -> Bias:
    """The bias at dt, from the change between dt and dt/2, and that between dt/2 and dt/4.

    Args:
        second: None where the weak order is known.
        orders: The powers of dt that the bias may have: one of them, ½ and 1, or 1 and 2.
    """
    if second is None or max(abs(first.mean), abs(second.mean)) <= first.rounding:
        order = max(orders[0], 1)
        factor = 1 / (1 - 0.5**order)
        return Bias(half_step_mean, factor * first.mean, factor * first.stderr, order)

    def combined(a: float, b: float) -> tuple[float, float]:
        spread = math.hypot(a * first.stderr, b * second.stderr)
        return a * first.mean + b * second.mean, spread

    def exceeds(a: float, b: float) -> bool:
        value, spread = combined(a, b)
        return value > margin(min(first.count, second.count)) * spread + first.rounding

    sign, before = math.copysign(1, second.mean), math.copysign(1, first.mean)
    ratio = first.mean / second.mean if exceeds(0, sign) and exceeds(before, 0) else 0
    measured = math.log2(ratio) if ratio > 0 else None
    if orders == (1, 2):  # the a + b for which a dt′/dt + b (dt′/dt)² has these two changes
        return Bias(half_step_mean, *combined(2 / 3, 8 / 3), 1, measured)
    if exceeds(-_SLOW * before, sign):
        return Bias(half_step_mean, sign * math.inf, combined(1, 1)[1], 0, measured)
    if ratio > 2 and exceeds(before, -2 * sign):  # an order above 1
        return Bias(half_step_mean, *combined(1, 2), 1, measured)
    # The a + b for which a √(dt′/dt) + b dt′/dt has these two changes.
    return Bias(half_step_mean, *combined(-math.sqrt(2), 4 + math.sqrt(8)), 0.5, measured)


def warn_of_bias(estimates: Mapping[str, Estimate], changes: Mapping[str, Change]) -> None:
    """`changes` are those from dt to dt/2, which show a bias sooner than its estimate does."""
    for name, estimate in estimates.items():
        if (bias := estimate.bias) is None:
            continue
        change, errors = changes[name], margin(changes[name].count)
        if math.isinf(bias.estimate):
            warn(
                f"The step's bias in {shorten(name)} cannot be estimated, and may be far above "
                f"the change of {change.mean:.2g} from dt to dt/2: the next halving changes it "
                'more. Lower dt a lot, or if the taming holds f back, set taming = "slope".'
            )
        elif abs(bias.estimate) > max(estimate.stderr, 2 * change.rounding) and (
            abs(bias.estimate) > errors * bias.stderr
            or abs(change.mean) > max(errors * change.stderr, estimate.stderr / 3)
        ):
            warn(
                f"The step's bias in {shorten(name)}, about {bias.estimate:.2g}, is larger than "
                f"its standard error, {estimate.stderr:.2g}. Lower dt."
            )


def margin(count: float, level: float = 0.99865) -> float:
    """Student's quantile: by default, the standard errors that stand for three of a normal."""
    from scipy.special import stdtrit  # slow to import

    return float(stdtrit(max(count - 1, 1), level))
