"""The strong orders that the theorems of arXiv:2502.19117 predict."""

import math

from mpi4py import MPI

import numpy as np

from dolfinx_tamed.model import symbols as s
from dolfinx_tamed.model.printing import FIELDS, at_points, evaluate
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.scheme import TamedEuler, TamedMilstein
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
        g = evaluate(step.taming.g, u=0, **at_points(nodes.x[:, nodes.free :]))
    floor = 1e-10 * step.comm.allreduce(variance.max(initial=0), MPI.MAX)
    return bool(
        step.comm.allreduce(int(np.sum((abs(g) > 1e-12) & (variance[nodes.free :] > floor))))
    )


def is_convex(problem: Problem) -> bool:
    """Whether the domain fills its convex hull, but for the dents of a meshed curved surface."""
    from scipy.spatial import ConvexHull  # slow to import

    geometry = problem.geometry
    if geometry.dim == 1 or geometry.fills_box or len(geometry.axes) > geometry.dim:
        return len(geometry.axes) == geometry.dim
    rim = geometry.x[np.unique(geometry.facets)][:, geometry.axes]
    return bool(
        ConvexHull(np.vstack(problem.comm.allgather(rim))).volume < 1.01 * problem.matrices.measure
    )


def predicted_orders(step: Discretisation, regularity: float | None) -> tuple[float, float]:
    """The orders in dt and in h, for smooth initial data and a noise of this regularity."""
    smoothness = 2.0 if regularity is None else max(min(1 + regularity, 2.0), 0.0)
    taming = step.taming
    halved = taming.g.has(s.u) and not isinstance(step.scheme, TamedMilstein)
    # Taming g changes it by O(√τ), even if it is a constant.
    halved |= taming.kind == "both" and step.noise is not None
    return min(smoothness / 2, 0.5 if halved else 1.0), smoothness


def departures(step: Discretisation) -> list[str]:
    """How a problem or a scheme differs from those of the paper."""
    problem, taming = step.problem, step.taming
    equation, conditions = problem.equation, problem.conditions
    zero = all(tree is not None and tree.is_zero for tree in conditions.parts.values())
    varying = any(t.has(*FIELDS[:3]) for t in (equation.f_tree, taming.g))
    reasons = {
        "the boundary values are not all zero Dirichlet data": not zero
        or bool(conditions.periodic),
        "there is a source": not equation.source_tree.is_zero,
        "f or g depends on x": varying,
        "the noise is Stratonovich": equation.calculus != "ito" and taming.g.has(s.u),
        "white noise is not of trace class": bool(step.noise and step.noise.name == "white"),
        "there is no diffusion": equation.kappa == 0,
        f"the method is {step.scheme.method}": not isinstance(step.scheme, TamedEuler),
        "nothing is tamed": step.scheme.taming == "none",
        "taming_scale is not 1": taming.kind != "none" and taming.alpha(step.dt) != 1,
    }
    return [reason for reason, applies in reasons.items() if applies]
