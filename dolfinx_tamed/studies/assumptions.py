"""The assumptions of arXiv:2502.19117, each tested on a problem."""

import math
from dataclasses import dataclass

import numpy as np
import sympy
from numpy.typing import NDArray

from dolfinx_tamed.model import symbols as s
from dolfinx_tamed.model.printing import at_points, evaluate, polynomial
from dolfinx_tamed.model.stability import Stability
from dolfinx_tamed.model.symbols import Tree
from dolfinx_tamed.model.taming import tamed_drift
from dolfinx_tamed.stepping.discretisation import Discretisation
from dolfinx_tamed.studies.theory import is_convex, noise_regularity, reaches_boundary


@dataclass(frozen=True)
class Finding:
    """Whether something holds: None if that is unknown.

    Attributes:
        proved: True if it follows from the formulas, and False if it rests on sampled values.
    """

    topic: str
    holds: bool | None
    proved: bool
    reason: str

    def __str__(self) -> str:
        verdict = {True: "yes", False: "no", None: "unknown"}[self.holds]
        basis = "" if self.holds is None else " (proved)" if self.proved else " (estimated)"
        return f"{self.topic}: {verdict}{basis}. {self.reason}"


@dataclass(frozen=True)
class Assumptions:
    """`points` are the columns of `printing.FIELDS` at which functions of x are sampled."""

    step: Discretisation
    stability: Stability
    points: NDArray[np.float64]

    def coercivity(self) -> Finding:
        taming, margin, topic = self.step.taming, self.stability.coercivity, "Coercivity and growth"
        f, g, q = taming.f_growth, taming.g_growth, taming.q
        if f.at_most_linear:
            return Finding(topic, False, f.exact, "f is at most linear, and the paper needs q > 0.")
        if not f.is_power:
            return Finding(topic, None, False, "f does not grow like a power of u.")
        if abs(f.degree - q - 1) > 1e-3:
            return Finding(topic, False, f.exact, f"f has degree {f.degree:g}, but q is {q:g}.")
        L = taming.restoring[0]
        reason = f"q = {q:g}, f ~ −L u|u|^q with L = {L:.6g}, and c²s² = {L - margin:.6g}"
        reason += " is below L." if margin > 0 else " is not below L."
        known = g.exact and (
            margin == L or not self.step.noise or not self.step.noise.peak_is_estimated
        )
        return Finding(topic, bool(margin > 0), f.exact and (known or L <= 0), reason)

    def embedding(self) -> Finding:
        taming, dim = self.step.taming, self.step.problem.geometry.dim
        reason = f"The mesh is {dim}D, and q = {taming.q:g}."
        return Finding(
            "q ≤ 2 in 3D", dim < 3 or taming.q <= 2, dim < 3 or taming.f_growth.exact, reason
        )

    def one_sided_bound(self) -> Finding:
        taming, topic = self.step.taming, "One-sided bound on f_τ′"
        if (poly := polynomial(taming.f)) is not None:
            holds = poly.degree() <= 1 or (poly.degree() % 2 == 1 and poly.coef[-1] < 0)
            kind = "is" if holds else "is neither"
            reason = (
                f"f {kind} linear {'or' if holds else 'nor'} of odd degree with a negative lead."
            )
            return Finding(topic, bool(holds), True, reason)
        if not math.isfinite(taming.q):
            return Finding(topic, None, False, "f outgrows every power of u.")
        trees = [tamed_drift(taming.f, taming.q, tau, 1) for tau in (1, 1e-4, 1e-8, 1e-16)]
        return self._slope_is_bounded(topic, "f_τ′", trees, one_sided=True)

    def lipschitz(self) -> Finding:
        g, topic = self.step.taming.g, "Lipschitz g"
        if not g.has(s.u):
            return Finding(topic, True, True, "g does not depend on u.")
        if (poly := polynomial(g)) is not None:
            return Finding(topic, poly.degree() <= 1, True, f"g has degree {poly.degree()}.")
        return self._slope_is_bounded(topic, "|g′|", [g], one_sided=False)

    def nondegeneracy(self) -> Finding:
        noise, free, topic = self.step.noise, self.step.nodes.total_free, "Non-degenerate noise"
        if noise is None or self.stability.s2 == 0:
            return Finding(topic, False, True, "There is no noise.")
        if noise.spectrum is not None and (rank := np.count_nonzero(noise.spectrum)) < free:
            reason = f"{rank} modes are active, and the mesh has {free} free nodes."
            return Finding(topic, False, True, f'{reason} The bases "white" and "matern" fill it.')
        vanishes, proved = self._has_zero(self.step.taming.g)
        if vanishes:
            return Finding(topic, False, proved, "g is zero at some u.")
        proved &= noise.name in ("white", "matern", "laplace")  # others may be dependent at nodes
        return Finding(topic, True, proved, "g is never zero, and there is a mode for each node.")

    def regularity(self) -> Finding:
        noise, topic = self.step.noise, "Regular noise (Σ lam q_m finite)"
        beta = noise_regularity(noise)
        if noise is None:
            return Finding(topic, True, True, "There is no noise.")
        if reaches_boundary(self.step):
            reason = "g(0) times the noise does not vanish on the Dirichlet boundary, so β < 0.5."
            return Finding(topic, False, True, reason)
        if beta is None:
            return Finding(topic, None, False, "The modes show no trend in lam to go by.")
        if noise.spectrum is None:
            return Finding(topic, beta > 1, True, f"Σ lam^β q_m is finite for β < {beta:g}.")
        reason = (
            f"If the spectrum went on as it does, Σ lam^β q_m would be finite for β < {beta:g}."
        )
        return Finding(topic, beta > 1, False, f"{reason} Cut off as it is, the noise is smooth.")

    def convexity(self) -> Finding:
        topic = "Elliptic regularity"
        if is_convex(self.step.problem):
            return Finding(
                topic, True, self.step.problem.geometry.fills_box, "The domain is convex."
            )
        return Finding(
            topic,
            None,
            False,
            "The domain is not convex: a re-entrant corner lowers the order in h.",
        )

    def _sample(self, tree: Tree, u: NDArray[np.float64]) -> NDArray[np.float64]:
        points = self.points[:, :: max(self.points.shape[1] // 16, 1)]
        points = points if tree.free_symbols - {s.u} else points[:, :1]
        return evaluate(tree, u=u[:, None], **at_points(points))

    def _slope_is_bounded(
        self, topic: str, name: str, trees: list[Tree], one_sided: bool
    ) -> Finding:
        """A bounded slope stays the same on a grid that is both finer and wider."""

        def steepest(reach: float, count: int) -> float:
            u = np.sinh(np.linspace(-np.arcsinh(reach), np.arcsinh(reach), count))
            with np.errstate(all="ignore"):
                slopes = [np.diff(self._sample(t, u), axis=0) / np.diff(u)[:, None] for t in trees]
                return float(np.max([np.max(k if one_sided else abs(k)) for k in slopes]))

        coarse, fine = steepest(50, 20_001), steepest(5e4, 400_001)
        if math.isnan(fine):
            return Finding(topic, None, False, "It is not defined for every u.")
        if fine <= 1.5 * max(coarse, 1e-3):
            return Finding(topic, True, False, f"{name} is at most {fine:.4g} where sampled.")
        return Finding(topic, False, False, f"{name} grows as the sampling is refined or widened.")

    def _has_zero(self, g: Tree) -> tuple[bool, bool]:
        """Whether g vanishes somewhere, and whether that is proved."""
        if (poly := polynomial(g)) is not None:
            exact = sympy.Poly([sympy.Rational(c) for c in poly.coef[::-1]], s.u)
            if exact.is_zero or exact.count_roots() > 0:
                return True, True
            roots = np.array(
                poly.roots(), complex
            )  # rounded coefficients can lift a double root off the axis
            near = bool(np.any(abs(roots.imag) <= 1e-6 * abs(roots)))
            return near, not near
        wide = self._sample(g, np.sinh(np.linspace(-14, 14, 20_001)))
        if np.any(wide[:-1] * wide[1:] < 0):
            return True, False
        u = np.linspace(-20, 20, 40_001)
        sizes = abs(self._sample(g, u)).min(axis=1)
        dips = np.flatnonzero((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] <= sizes[2:]))[:50] + 1
        close = (
            abs(self._sample(g, np.linspace(u[k - 1], u[k + 1], 2001))).min() / sizes[k - 1]
            for k in dips
        )
        return bool(sizes.min() == 0 or any(ratio < 1e-2 for ratio in close)), False
