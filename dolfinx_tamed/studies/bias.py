"""The step's bias, from what halving the step does to a mean on the same Brownian paths."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_tamed.errors import shorten, warn
from dolfinx_tamed.model.printing import polynomial
from dolfinx_tamed.noise.streams import Brownian
from dolfinx_tamed.parallel import together
from dolfinx_tamed.stepping.discretisation import Discretisation
from dolfinx_tamed.studies.assumptions import Assumptions
from dolfinx_tamed.studies.estimates import Bias, Estimate
from dolfinx_tamed.studies.theory import reaches_boundary
from dolfinx_tamed.studies.wave import Plan

_ROUNDING = 3e-13  # of a state, after many steps
_SLOW = 1.1  # up to this ratio of the second change to the first, the fit is right to a third


@dataclass(frozen=True)
class Pass:
    """One run of a study, at dt / `factor`. The passes of one `stream` share their paths.

    Attributes:
        suffix: Of its checkpoint's name. A folder may lack one that ends in `_half_step`.
    """

    factor: int
    stream: int
    suffix: str

    def brownian(self, seed: int) -> Brownian:
        return Brownian(seed, self.stream, split=self.factor == 2 ** (self.stream + 1))


PLAIN, HALF = Pass(1, 0, ""), Pass(2, 0, "_half_step")
FINER = Pass(2, 1, "_other_half_step"), Pass(4, 1, "_half_of_half_step")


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


@dataclass(frozen=True)
class Outlook:
    """What the first pass shows of the rest.

    Attributes:
        passes: Those that are still needed: `FINER` too, unless the weak order is known to be 1.
        rounding: For each observable, a change that rounding may explain.
    """

    passes: tuple[Pass, ...]
    rounding: dict[str, float]

    @classmethod
    def of(cls, plan: Plan, size: float) -> "Outlook":
        """For states up to this size, of which each rank may give its own. Collective."""
        size = plan.team.comm.allreduce(size, MPI.MAX)
        with together(plan.team.comm):
            known = _has_order_one(plan.engine.discretisation, size)
            rounding = _rounding(plan, size)
        return cls((HALF,) if known else (HALF, *FINER), plan.team.comm.bcast(rounding))


def _rounding(plan: Plan, size: float) -> dict[str, float]:
    """How far a state's last digits move each observable, which may be all that it is, as h1 of a
    uniform state."""
    observables, labels = plan.observables, plan.engine.discretisation.nodes.labels
    if observables.calls_python:  # a user's function may not expect such a state
        return dict.fromkeys(observables.names, 0.0)
    ripples = (_ROUNDING * k / 7 * (1 + np.cos(k * labels)) for k in range(8))
    values = [plan.measure(size / math.sqrt(2) * (1 + ripple)) for ripple in ripples]
    with np.errstate(all="ignore"):
        spread = np.nan_to_num(np.ptp(values, axis=0), posinf=0)
    return dict(zip(observables.names, spread.tolist(), strict=True))


def _has_order_one(step: Discretisation, size: float) -> bool:
    """Whether the bias is in proportion to dt at this dt, for states up to this size."""
    taming = step.taming
    if taming.kind in ("both", "drift"):
        with np.errstate(all="ignore"):
            load = taming.alpha(step.dt) * step.dt * np.float64(size) ** (2 * taming.q)
        # A tamed g is off by O(√τ). Past this load, halving τ no longer halves what f loses.
        if not load < 0.2 or (taming.kind == "both" and step.noise):
            return False
    smooth = polynomial(taming.g) is not None or Assumptions(step).is_locally_lipschitz()
    return smooth and not _has_stiff_noise(step)


def _has_stiff_noise(step: Discretisation) -> bool:
    """Whether modes that relax within a step hold much of the noise, as with white noise."""
    noise, matrices, reach = step.noise, step.matrices, step.dt * step.problem.equation.kappa
    if noise is None:
        return False
    if noise.eigenvalues is None or noise.spectrum is None or reaches_boundary(step):
        rates = abs(matrices.stiffness.copy()).sum(axis=1) / matrices.weights  # Gershgorin
        return bool(reach * step.comm.allreduce(rates.max(initial=0), MPI.MAX) > 0.2)
    # What a step takes from E‖∇u‖² of the heat equation, which is the most sensitive mean.
    whole, half = (noise.spectrum @ (1 - 1 / (1 + reach * noise.eigenvalues / k)) for k in (2, 4))
    return bool(whole > 1.1 * 2 * (whole - half))


def extrapolate(half_step_mean: float, first: Change, second: Change | None) -> Bias:
    """The bias at dt, from the change between dt and dt/2, and that between dt/2 and dt/4.

    Args:
        second: None where the weak order is known to be 1.
    """
    if second is None or max(abs(first.mean), abs(second.mean)) <= first.rounding:
        return Bias(half_step_mean, 2 * first.mean, 2 * first.stderr)

    def combined(a: float, b: float) -> tuple[float, float]:
        spread = math.hypot(a * first.stderr, b * second.stderr)
        return a * first.mean + b * second.mean, spread

    def exceeds(a: float, b: float) -> bool:
        value, spread = combined(a, b)
        return value > _margin(min(first.count, second.count)) * spread + first.rounding

    sign, before = math.copysign(1, second.mean), math.copysign(1, first.mean)
    ratio = first.mean / second.mean if exceeds(0, sign) and exceeds(before, 0) else 0
    measured = math.log2(ratio) if ratio > 0 else None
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
        change, margin = changes[name], _margin(changes[name].count)
        if math.isinf(bias.estimate):
            warn(
                f"The step's bias in {shorten(name)} cannot be estimated, and may be far above "
                f"the change of {change.mean:.2g} from dt to dt/2: the next halving changes it "
                'more. Lower dt a lot, or if the taming holds f back, set taming = "slope".'
            )
        elif abs(bias.estimate) > max(estimate.stderr, 2 * change.rounding) and (
            abs(bias.estimate) > margin * bias.stderr
            or abs(change.mean) > max(margin * change.stderr, estimate.stderr / 3)
        ):
            warn(
                f"The step's bias in {shorten(name)}, about {bias.estimate:.2g}, is larger than "
                f"its standard error, {estimate.stderr:.2g}. Lower dt."
            )


def _margin(count: float) -> float:
    """So many standard errors are passed by chance once in 370 times, as three are for a normal."""
    from scipy.special import stdtrit  # slow to import

    return float(stdtrit(max(count - 1, 1), 0.99865))
