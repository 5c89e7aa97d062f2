"""How regular a noise is, and the orders to expect, inside the paper's theorems or not."""

import math

from mpi4py import MPI

import numpy as np
import sympy

from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points
from dolfinx_tamed.expressions.probing import attempt, sample
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.taming import PAPER
from dolfinx_tamed.model.values import positive
from dolfinx_tamed.noise.base import Noise
from dolfinx_tamed.parallel import together
from dolfinx_tamed.theory.terms import FieldTerms, has_bounds, is_multiplicative, terms_of

_SOME = sympy.Float(0.618)


def noise_regularity(noise: Noise | None) -> float | None:
    """The greatest β with Σ lam^β q_m finite, if the spectrum goes on as it begins.

    The paper needs β ≥ 1. It is infinite for a spectrum that ends, and None if it is unknown.
    """
    if noise is None:
        return math.inf
    spec, d = noise.problem.noise, noise.problem.geometry.dim
    if noise.name == "white":
        return -d / 2
    if noise.name == "matern" and spec is not None:
        known = noise.problem.equation.parameters
        return positive(spec.smoothness or 2 - d / 2, "noise.smoothness", known)
    lam, q = noise.eigenvalues, noise.spectrum
    if lam is None or q is None or not len(q):
        return None
    lam, q = lam[len(q) // 2 :], q[len(q) // 2 :]
    if not q.any():
        return math.inf
    lam, q = lam[(q > 0) & (lam > 0)], q[(q > 0) & (lam > 0)]
    if len(q) < 3 or lam.max() < 1.2 * lam.min():
        return None
    # Weyl's law, lam ~ m^(2/d), turns q ~ lam^(−s) into β = s − d/2.
    return round(-float(np.polyfit(np.log(lam), np.log(q), 1)[0]) - d / 2, 2) + 0.0


def least_regularity(discr: Discretisation) -> float | None:
    """That of the roughest noise of which it is known."""
    known = (noise_regularity(noise) for noise in discr.noises if noise)
    return min((beta for beta in known if beta is not None), default=None)


def reaches_boundary(discr: Discretisation, field: FieldTerms) -> bool:
    """Whether g(0) W is not zero on a field's Dirichlet boundary. Then β is at most ½."""
    noise, nodes = field.noise, discr.nodes
    if noise is None or field.driver is None or noise.name == "white":
        return False
    variance = np.ones(nodes.count) if noise.spectrum is None else noise.variance()
    # The time, the means and the fields that need not be 0 there get a value of no significance.
    g = field.taming.g.replace(lambda node: node.func in s.REDUCTIONS, lambda _: _SOME)
    grounded = {s.field(k) for k, part in enumerate(discr.fields) if part.is_grounded}
    others = g.free_symbols - {s.u, *s.POSITION}
    given = {k.name: 0.0 if k in grounded else float(_SOME) for k in others}
    with together(discr.comm):
        values = sample(g, np.zeros((nodes.count, 1)), **at_points(nodes.x[..., None]), **given)
    size = np.nan_to_num(abs(values[:, 0]) * np.sqrt(field.driver.placed(variance)))
    floor = 1e-5 * discr.comm.allreduce(size.max(initial=0), MPI.MAX)
    return bool(discr.comm.allreduce(int(np.sum(size[field.fixed] > floor))))


def upsets_a_flux(discr: Discretisation) -> bool:
    """Whether a step of the reaction alone may break a condition on ∂u/∂n.

    It does if that is not 0, or if f uses a field with other conditions on the same faces.
    """
    fields = terms_of(discr)
    for number, field in enumerate(fields):
        f, nodes = s.seen_by_all(number, field.taming.f), field.part.nodes
        is_open = discr.comm.allreduce(bool(np.any(nodes.facet_part < 0)), MPI.LOR)
        used = [other for k, other in enumerate(fields) if f.has(s.field(k))]
        is_unlike = any(other.has_flux or other.part.nodes is not nodes for other in used)
        if field.diffuses and is_open and (is_unlike or (field.has_flux and not f.is_zero)):
            return True
    return False


def predicted_orders(discr: Discretisation, regularity: float | None) -> tuple[float, float]:
    """The strong orders in dt and in h, for smooth initial data and a noise of this regularity."""
    taming, smoothness = discr.taming, _smoothness(regularity)
    order = discr.scheme.multiplicative_order if _feeds_back(discr) else 1.0
    if discr.noise is None:
        order = _order_without_noise(discr)
    elif taming.kind == "both":
        order = 0.5  # taming g changes it by O(√τ), even if it is a constant
    return min(smoothness / 2, order), min(smoothness, _order_in_space(discr))


def weak_orders(discr: Discretisation, regularity: float | None) -> tuple[float, float]:
    """The same for the mean of a smooth observable. A rough noise leaves twice its strong order."""
    order, smoothness = _order_without_noise(discr), _smoothness(regularity)
    if discr.noise is not None and discr.taming.kind == "both":
        order = 0.5
    elif discr.noise is not None and (is_multiplicative(discr) or has_bounds(discr)):
        order = 1.0
    # Observables take a spectral state by the trapezoid rule, and as linear between its nodes.
    return min(smoothness, order), min(2 * smoothness, discr.problem.degree + 1.0)


def _feeds_back(discr: Discretisation) -> bool:
    """Whether some g uses a field that has a noise. The others are differentiable in time."""
    fields = terms_of(discr)
    noisy = [s.field(k) for k, field in enumerate(fields) if field.noise]
    return any(s.seen_by_all(k, field.taming.g).has(*noisy) for k, field in enumerate(fields))


def _smoothness(regularity: float | None) -> float:
    """How many derivatives in L² the noise leaves the solution."""
    return math.inf if regularity is None else max(1 + regularity, 0.0)


def _order_without_noise(discr: Discretisation) -> float:
    return 1.0 if discr.taming.kind in PAPER else discr.scheme.order


def _order_in_space(discr: Discretisation) -> float:
    if discr.scheme.assembly != "spectral":
        return discr.problem.degree + 1.0
    # Reflected in a Dirichlet face, u has a jump in u″ unless the equation is at rest there.
    values = [
        tree for tree in discr.fields[0].problem.conditions.parts.values() if tree is not None
    ]
    drift = discr.taming.f + discr.fields[0].problem.equation.source_tree
    rests = (v.is_Number and (drift.has(*s.POSITION) or _vanishes(drift, v)) for v in values)
    return math.inf if all(rests) else 2.0


def _vanishes(drift: Tree, value: Tree) -> bool:
    """At u = value, beside its size nearby."""
    u = float(value) + np.array([0, 1e-3 * (abs(float(value)) or 1)])
    there, beside = abs(attempt(drift, u=u, t=1.0, variance=1.0))
    return bool(there <= 1e-6 * beside)
