"""Whether the weak order is known, or further passes must measure it."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import sympy
from numpy.typing import NDArray

from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import polynomial
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.taming import PAPER
from dolfinx_tamed.parallel import together
from dolfinx_tamed.sampling.passes import FINER, HALF, Pass
from dolfinx_tamed.sampling.plan import SamplingPlan
from dolfinx_tamed.theory.assumptions import Assumptions
from dolfinx_tamed.theory.rates import reaches_boundary, upsets_a_flux, weak_orders
from dolfinx_tamed.theory.terms import FieldTerms, has_bounds, terms_of

_ROUNDING = 3e-13  # of a state, after many steps
_KINKED = (s.sign, s.floor, s.absolute, s.less, s.mod, s.minimum, s.maximum, s.where, s.power)


@dataclass(frozen=True)
class BiasPlan:
    """What the first pass shows of the rest.

    Attributes:
        orders: The powers of dt that the bias may have.
        rounding: For each observable, a change that rounding may explain.
    """

    orders: tuple[float, ...]
    rounding: dict[str, float]

    @property
    def passes(self) -> tuple[Pass, ...]:
        """Those that are still needed."""
        return (HALF,) if len(self.orders) == 1 else (HALF, *FINER)

    @classmethod
    def of(cls, plan: SamplingPlan, extents: NDArray[np.float64]) -> BiasPlan:
        """For fields up to these sizes, of which each rank may give its own. Collective."""
        sizes = np.max(plan.groups.comm.allgather(extents), axis=0)
        with together(plan.groups.comm):
            orders = bias_orders(plan.stepper.discretisation, sizes.max(), plan.block is not None)
            rounding = _rounding(plan, sizes)
        return cls(orders, plan.groups.comm.bcast(rounding))


def _rounding(plan: SamplingPlan, sizes: NDArray[np.float64]) -> dict[str, float]:
    """How far a state's last digits move each observable, which may be all that it is, as h1 of a
    uniform state."""
    observables, labels = plan.observables, plan.stepper.discretisation.nodes.labels
    if observables.calls_python:  # a user's function may not expect such a state
        return dict.fromkeys(observables.names, 0.0)
    phases, sizes = labels + np.arange(len(sizes))[:, None], sizes[:, None] / math.sqrt(2)
    ripples = (_ROUNDING * k / 7 * (1 + np.cos(k * phases)) for k in range(8))
    values = [plan.measure((sizes * (1 + ripple)).ravel()) for ripple in ripples]
    with np.errstate(all="ignore"):
        spread = np.nan_to_num(np.ptp(values, axis=0), posinf=0)
    return dict(zip(observables.names, spread.tolist(), strict=True))


def has_order_two(discr: Discretisation, forgets_start: bool = False) -> bool:
    """Whether the weak order is 2 at this dt, as far as the formulas and the noise can tell."""
    if weak_orders(discr, None)[0] < 2 or _has_stiff_noise(discr, 2):
        return False
    if has_bounds(discr) or upsets_a_flux(discr):
        return False
    trees = []
    for field, taming in zip(discr.fields, discr.tamings, strict=True):
        trees += [taming.f, taming.equation.source_tree, *field.problem.conditions.parts.values()]
        trees += [taming.g] if taming.g.has(s.t) else []
        trees += [] if forgets_start else [field.problem.start.tree]
    smooth = all(_is_smooth(tree) for tree in trees if tree is not None)
    return smooth and (forgets_start or not discr.problem.start.draws)


def _is_smooth(tree: Tree) -> bool:
    """A root of positions alone, such as a radius, may pass: its kink is at one point."""
    roots = (p.base for p in tree.atoms(sympy.Pow) if not p.exp.is_Integer)
    has_root = any(base.has(s.t) or s.fields_in(base) for base in roots)
    return not (tree.has(*_KINKED) or s.uses_python(tree) or has_root)


def bias_orders(discr: Discretisation, size: float, forgets_start: bool) -> tuple[float, ...]:
    if not _has_order_one(discr, size):
        return (0.5, 1)
    if discr.scheme.order == 1 or discr.taming.kind in PAPER:
        return (1,)
    return (2,) if has_order_two(discr, forgets_start) else (1, 2)


def _has_order_one(discr: Discretisation, size: float) -> bool:
    """Whether the bias falls at least like dt at this dt, for states up to this size."""
    taming = discr.taming
    if taming.kind in ("both", "drift"):
        with np.errstate(all="ignore"):
            load = taming.alpha(discr.dt) * discr.dt * np.float64(size) ** (2 * taming.q)
        # A tamed g is off by O(√τ). Past this load, halving τ no longer halves what f loses.
        if not load < 0.2 or (taming.kind == "both" and discr.noise):
            return False
    if discr.is_plain:
        smooth = polynomial(taming.g) is not None or Assumptions(discr).is_locally_lipschitz()
    else:  # no samples of one variable show that g is Lipschitz, and a draw is no normal step
        amplitudes = [k.g for k in discr.tamings if k.g.has(s.t) or s.fields_in(k.g)]
        smooth = all(map(_is_smooth, amplitudes)) and not (has_bounds(discr) and discr.noise)
    return smooth and not _has_stiff_noise(discr, 1)


def _has_stiff_noise(discr: Discretisation, order: float) -> bool:
    """Whether modes that relax within a step hold much of a noise, as with white noise."""
    return any(_is_stiff(discr, field, order) for field in terms_of(discr))


def _is_stiff(discr: Discretisation, field: FieldTerms, order: float) -> bool:
    noise, matrices, reach = (
        field.noise,
        field.part.matrices,
        discr.dt * field.part.kappa_range[1],
    )
    if noise is None:
        return False
    if noise.eigenvalues is None or noise.spectrum is None or reaches_boundary(discr, field):
        rates = abs(matrices.stiffness.copy()).sum(axis=1) / matrices.weights  # Gershgorin
        rates *= discr.nodes.dofs.lumping_ratio / (discr.nodes.geometry.dim + 2)  # 1 at degree 1
        return bool(reach * discr.comm.allreduce(rates.max(initial=0), MPI.MAX) > 0.2)
    # What a step takes from E‖∇u‖² of the heat equation, which is the most sensitive mean.
    lost = (1 - discr.scheme.variance_kept(reach * noise.eigenvalues / k) for k in (1, 2))
    whole, half = (noise.spectrum @ share for share in lost)
    return bool(whole > 1.1 * (whole - half) / (1 - 0.5**order))
