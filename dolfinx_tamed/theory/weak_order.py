"""Whether the weak order is known, or further passes must measure it."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_tamed.expressions.printing import polynomial
from dolfinx_tamed.parallel import together
from dolfinx_tamed.sampling.passes import FINER, HALF, Pass
from dolfinx_tamed.sampling.plan import SamplingPlan
from dolfinx_tamed.stepping.discretisation import Discretisation
from dolfinx_tamed.theory.assumptions import Assumptions
from dolfinx_tamed.theory.rates import reaches_boundary

_ROUNDING = 3e-13  # of a state, after many steps


@dataclass(frozen=True)
class BiasPlan:
    """What the first pass shows of the rest.

    Attributes:
        passes: Those that are still needed: `FINER` too, unless the weak order is known to be 1.
        rounding: For each observable, a change that rounding may explain.
    """

    passes: tuple[Pass, ...]
    rounding: dict[str, float]

    @classmethod
    def of(cls, plan: SamplingPlan, size: float) -> "BiasPlan":
        """For states up to this size, of which each rank may give its own. Collective."""
        size = plan.groups.comm.allreduce(size, MPI.MAX)
        with together(plan.groups.comm):
            known = _has_order_one(plan.stepper.discretisation, size)
            rounding = _rounding(plan, size)
        return cls((HALF,) if known else (HALF, *FINER), plan.groups.comm.bcast(rounding))


def _rounding(plan: SamplingPlan, size: float) -> dict[str, float]:
    """How far a state's last digits move each observable, which may be all that it is, as h1 of a
    uniform state."""
    observables, labels = plan.observables, plan.stepper.discretisation.nodes.labels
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
