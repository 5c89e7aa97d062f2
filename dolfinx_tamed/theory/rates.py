"""How regular a noise is, and the orders to expect, inside the paper's theorems or not."""

import math

from mpi4py import MPI

import numpy as np

from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points
from dolfinx_tamed.expressions.probing import attempt, sample
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.taming import PAPER
from dolfinx_tamed.model.values import positive
from dolfinx_tamed.noise.base import Noise
from dolfinx_tamed.parallel import together
from dolfinx_tamed.stepping.discretisation import Discretisation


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


def reaches_boundary(step: Discretisation) -> bool:
    """Whether g(0) W is not zero on the Dirichlet boundary. Then β is at most ½."""
    noise, nodes = step.noise, step.nodes
    if noise is None or noise.name == "white":
        return False
    variance = np.ones(nodes.count) if noise.spectrum is None else noise.variance()
    with together(step.comm):
        g = sample(step.taming.g, np.zeros((nodes.count, 1)), **at_points(nodes.x[..., None]))
    size = np.nan_to_num(abs(g[:, 0]) * np.sqrt(variance))
    floor = 1e-5 * step.comm.allreduce(size.max(initial=0), MPI.MAX)
    return bool(step.comm.allreduce(int(np.sum(size[nodes.free :] > floor))))


def predicted_orders(step: Discretisation, regularity: float | None) -> tuple[float, float]:
    """The strong orders in dt and in h, for smooth initial data and a noise of this regularity."""
    taming, smoothness = step.taming, _smoothness(regularity)
    order = step.scheme.multiplicative_order if taming.g.has(s.u) else 1.0
    if step.noise is None:
        order = _order_without_noise(step)
    elif taming.kind == "both":
        order = 0.5  # taming g changes it by O(√τ), even if it is a constant
    return min(smoothness / 2, order), min(smoothness, _order_in_space(step))


def weak_orders(step: Discretisation, regularity: float | None) -> tuple[float, float]:
    """The same for the mean of a smooth observable. A rough noise leaves twice its strong order."""
    order, smoothness = _order_without_noise(step), _smoothness(regularity)
    if step.noise is not None and step.taming.kind == "both":
        order = 0.5
    elif step.noise is not None and step.taming.g.has(s.u):
        order = 1.0
    # Observables take a spectral state by the trapezoid rule, and as linear between its nodes.
    return min(smoothness, order), min(2 * smoothness, step.problem.degree + 1.0)


def _smoothness(regularity: float | None) -> float:
    """How many derivatives in L² the noise leaves the solution."""
    return math.inf if regularity is None else max(1 + regularity, 0.0)


def _order_without_noise(step: Discretisation) -> float:
    return 1.0 if step.taming.kind in PAPER else step.scheme.order


def _order_in_space(step: Discretisation) -> float:
    if step.scheme.assembly != "spectral":
        return step.problem.degree + 1.0
    # Reflected in a Dirichlet face, u has a jump in u″ unless the equation is at rest there.
    values = [tree for tree in step.problem.conditions.parts.values() if tree is not None]
    drift = step.taming.f + step.problem.equation.source_tree
    rests = (v.is_Number and (drift.has(*s.POSITION) or _vanishes(drift, v)) for v in values)
    return math.inf if all(rests) else 2.0


def _vanishes(drift: Tree, value: Tree) -> bool:
    """At u = value, beside its size nearby."""
    u = float(value) + np.array([0, 1e-3 * (abs(float(value)) or 1)])
    there, beside = abs(attempt(drift, u=u, t=1.0, variance=1.0))
    return bool(there <= 1e-6 * beside)
