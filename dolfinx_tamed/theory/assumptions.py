"""The assumptions of arXiv:2502.19117, each tested on a problem."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import polynomial
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.theory.convexity import Convexity, convexity
from dolfinx_tamed.theory.initial_regularity import initial_regularity
from dolfinx_tamed.theory.rates import noise_regularity, reaches_boundary
from dolfinx_tamed.theory.smoothness import Curve, Roughness
from dolfinx_tamed.theory.terms import FieldTerms, is_surface, terms_of

_SLACK = 0.02  # in a sampled `Roughness.power`
_MAX_MODES_FOR_RANK = 1500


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
    """Each test is collective. s² is the greatest Σ q_m e_m(x)².

    All but `regularities` and `convexity` need a step that `is_plain`.
    """

    discr: Discretisation

    @cached_property
    def points(self) -> NDArray[np.float64]:
        """Columns of `printing.FIELDS` at about 200 nodes, the same for every partition."""
        discr, labels = self.discr, self.discr.nodes.labels
        chosen = labels % max(discr.nodes.total // 200, 1) == 0
        table = np.hstack(discr.comm.allgather(np.vstack([labels, discr.nodal_fields])[:, chosen]))
        return table[1:, np.argsort(table[0])]

    @property
    def q(self) -> float:
        """The paper's q, which the slope taming has no use for."""
        given = self.discr.fields[0].problem.equation.q
        return max(self.discr.taming.f_growth.degree - 1, 0) if given is None else given

    def restoring(self, s2: float) -> tuple[float, float]:
        """The least L in f ~ −L u|u|^q, and the c²s² with |g| ~ c|u|^(q/2+1) that it must beat."""
        taming = self.discr.taming
        c = taming.g_growth.amplitude(self.q / 2 + 1)
        return -taming.f_growth.limits(self.q + 1)[1], c * c * s2 if s2 else 0.0

    def coercivity(self, s2: float) -> Finding:
        """Assumption 2.1."""
        taming, topic = self.discr.taming, "Coercivity and growth"
        f, g, q = taming.f_growth, taming.g_growth, self.q
        if flaw := _flaw("f", self._f, -_SLACK / 2) or _flaw("g", self._g, -_SLACK / 2):
            return Finding(topic, False, False, flaw)
        if f.at_most_linear:
            return Finding(topic, False, f.exact, "f is at most linear, and the paper needs q > 0.")
        if math.isinf(f.degree):
            return Finding(topic, False, False, "f outgrows every power of u.")
        if not f.is_power:
            return Finding(topic, None, False, "f does not grow like a power of u.")
        if abs(f.degree - q - 1) > 1e-3:
            return Finding(topic, False, f.exact, f"f has degree {f.degree:g}, but q is {q:g}.")
        L, push = self.restoring(s2)
        if 0 < L < 1e-3 * f.amplitude(q + 1):
            return Finding(topic, None, False, "At some large u, f all but stops pulling back.")
        reason = f"q = {q:g}, f ~ −L u|u|^q with L = {L + 0.0:.6g}, and c²s² = {push:.6g}"
        reason += " is below L." if push < L else " is not below L."
        known = g.exact and not (push and self.discr.noise and self.discr.noise.peak_is_estimated)
        exact = polynomial(taming.f) is not None
        return Finding(topic, bool(push < L), exact and (known or L <= 0), reason)

    def embedding(self) -> Finding:
        dim, exact = self.discr.problem.geometry.dim, self.discr.taming.f_growth.exact
        reason = f"The mesh is {dim}D, and q = {self.q:g}."
        return Finding("q ≤ 2 in 3D", dim < 3 or self.q <= 2, dim < 3 or exact, reason)

    def one_sided_bound(self) -> Finding:
        """The second half of Assumption 4.1: f_τ′ ≤ K for all u and all τ < 1."""
        q, topic = self.q, "One-sided bound on f_τ′"
        if (poly := polynomial(self.discr.taming.f)) is not None and poly.degree() <= 1:
            return Finding(topic, True, True, "f is linear.")
        if poly is not None and (q == poly.degree() - 1 or not _restores(poly)):
            reason = f"f is {'' if _restores(poly) else 'not '}of odd degree with a negative lead."
            return Finding(topic, _restores(poly), True, reason)
        if not math.isfinite(q):
            return Finding(topic, None, False, "f outgrows every power of u.")
        if flaw := _flaw("f", self._f, 1 - _SLACK):
            return Finding(topic, None, False, flaw)
        if 0 < q < 0.5 and any(curve(np.zeros(1))[0] for curve in self._f):
            return Finding(topic, False, False, "With q < ½ and f(0) ≠ 0, f_τ has a cusp at 0.")

        def tamed_slope(u: Array, f: Array, slope: Array) -> Array:
            t = np.minimum(np.array([0, 0.1, 1, 10, 1e3])[:, None], abs(u) ** (2 * q))  # τ|u|^(2q)
            slopes = (slope - q * f / u * t / (1 + t)) / np.sqrt(1 + t)
            return slopes.max(axis=0) * (slope != 0)  # 0 stands for a slope lost in rounding

        return _bounded(topic, "f_τ′", max(curve.bound(tamed_slope) for curve in self._f))

    def derivative(self, order: int) -> Finding:
        """f′ of Assumption 4.1, or f″ of section 5: it exists, and grows as q allows."""
        name, power = "f" + "′″"[order - 1], max(self.q + 1 - order, 0)
        topic = ("Continuous f′, at most like |u|^q", "f″ at most like |u|^(q−1)")[order - 1]
        if (poly := polynomial(self.discr.taming.f)) is not None:
            holds = poly.degree() - order <= power
            return Finding(topic, holds, True, f"f has degree {poly.degree()}.")
        if flaw := _flaw("f", self._f, (1 + _SLACK, 2 - _SLACK)[order - 1]):
            return Finding(topic, False, False, flaw)
        if not math.isfinite(power):
            return Finding(topic, False, False, "f outgrows every power of u.")

        def relative(u: Array, _: Array, derivative: Array) -> Array:
            return abs(derivative) / (1 + abs(u) ** power)

        bound = max(curve.bound(relative, order) for curve in self._f)
        return _bounded(topic, f"|{name}| / (1 + |u|^{power:g})", bound)

    def lipschitz(self) -> Finding:
        """What Assumption 4.2 asks of g. `regularity` is what it asks of the noise."""
        taming, topic = self.discr.taming, "Lipschitz g"
        if not taming.g.has(s.u):
            return Finding(topic, True, True, "g does not depend on u.")
        if (poly := polynomial(taming.g)) is not None:
            return Finding(topic, poly.degree() <= 1, True, f"g has degree {poly.degree()}.")
        if flaw := _flaw("g", self._g, 1 - _SLACK):
            return Finding(topic, False, False, flaw)
        bound = max(curve.bound(lambda u, g, slope: abs(slope)) for curve in self._g)
        return _bounded(topic, "|g′|", bound if taming.g_growth.at_most_linear else math.inf)

    def is_locally_lipschitz(self) -> bool:
        """Whether g has no jump and no infinite slope, such as a root has at 0."""
        return _flaw("g", self._g, 1 - _SLACK) is None

    def nondegeneracy(self, s2: float) -> Finding:
        """Assumption 3.1, on this mesh."""
        noise, free, topic = self.discr.noise, self.discr.nodes.total_free, "Non-degenerate noise"
        if noise is None or s2 == 0:
            return Finding(topic, False, True, "There is no noise.")
        if noise.spectrum is not None and (rank := np.count_nonzero(noise.spectrum)) < free:
            reason = f"{rank} modes are active, and the mesh has {free} free nodes."
            return Finding(topic, False, True, f'{reason} The bases "white" and "matern" fill it.')
        independent = noise.name in ("white", "matern", "laplace")
        if not independent and (span := self._rank()) < free:
            reason = f"The modes span {span} dimensions, and the mesh has {free} free nodes."
            return Finding(topic, False, False, reason)
        vanishes, proved = self._g_has_zero()
        if vanishes:
            return Finding(topic, False, proved, "g is zero at some u.")
        reason = "g is never zero, and there is a mode for each node."
        return Finding(topic, True, proved and independent, reason)

    def regularities(self) -> list[Finding]:
        """That of each field's noise."""
        fields = terms_of(self.discr)
        found = [(field.name, self.regularity(field)) for field in fields]
        return [replace(k, topic=f"{k.topic} in {name}") if fields[1:] else k for name, k in found]

    def regularity(self, field: FieldTerms) -> Finding:
        noise, topic = field.noise, "Regular noise (Σ lam q_m finite)"
        beta = noise_regularity(noise)
        if noise is None:
            return Finding(topic, True, True, "There is no noise.")
        if reaches_boundary(self.discr, field):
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

    @cached_property
    def initial(self) -> tuple[float | None, Finding]:
        """The γ ≤ 1 with X₀ in Ḣ^(1+γ), which is negative if X₀ is not in H¹₀."""
        gamma, proved, reason = initial_regularity(self.discr, self.points[:3])
        holds = None if gamma is None else gamma >= 0
        return gamma, Finding("Initial data in H¹₀", holds, proved, reason)

    @cached_property
    def domain(self) -> Convexity:
        return convexity(self.discr.problem.geometry)

    def convexity(self) -> Finding:
        topic, angle = "Elliptic regularity", math.degrees(self.domain.angle)
        if is_surface(self.discr):
            return Finding(topic, None, False, "The mesh is curved, so convexity does not apply.")
        if self.domain.holds:
            fills_box = self.discr.problem.geometry.fills_box
            return Finding(topic, True, fills_box, "The domain is convex.")
        corner = f": a re-entrant corner of {angle:.0f}° lowers the order in h" * (angle > 180)
        return Finding(topic, None, False, f"The domain is not convex{corner}.")

    @cached_property
    def _f(self) -> list[Curve]:
        return self._curves(self.discr.taming.f)

    @cached_property
    def _g(self) -> list[Curve]:
        return self._curves(self.discr.taming.g)

    def _curves(self, tree: Tree) -> list[Curve]:
        stride = max(self.points.shape[1] // 4, 1)
        points = self.points.T[stride // 2 :: stride]
        return [Curve(tree, p) for p in (points if tree.free_symbols - {s.u} else points[:1])]

    def _rank(self) -> float:
        """Of the modes on the free nodes; infinite where there are too many to find it."""
        noise, nodes = self.discr.noise, self.discr.nodes
        if noise is None or len(noise.indices) > _MAX_MODES_FOR_RANK:
            return math.inf
        modes = noise.fields(np.eye(len(noise.indices)))[:, : nodes.free]
        gram = self.discr.comm.allreduce(modes @ modes.T)
        sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        return int(np.linalg.matrix_rank(gram / sizes / sizes[:, None], hermitian=True))

    def _g_has_zero(self) -> tuple[bool, bool]:
        """Whether g vanishes somewhere, and whether that is proved."""
        if (poly := polynomial(self.discr.taming.g)) is None:
            signs = {float(np.sign(curve(np.zeros(1))[0])) for curve in self._g}
            return len(signs) > 1 or any(curve.has_zero() for curve in self._g), False
        exact = sympy.Poly([sympy.Rational(c) for c in poly.coef[::-1]], s.u)
        if exact.is_zero or exact.count_roots() > 0:
            return True, True
        # Rounded coefficients can lift a double root off the axis.
        roots = np.array(poly.roots(), complex)
        near = bool(np.any(abs(roots.imag) <= 1e-6 * abs(roots)))
        return near, not near


def _restores(poly: np.polynomial.Polynomial) -> bool:
    return bool(poly.degree() % 2 == 1 and poly.coef[-1] < 0)


def _flaw(name: str, curves: list[Curve], power: float) -> str | None:
    """Where a coefficient is not finite, or is rougher than |u|^power."""
    for curve in curves:
        if polynomial(curve.tree) is not None or not curve.tree.has(s.u):
            continue
        if curve.undefined_at is not None:
            place = f"{curve.undefined_at:.6g}"
            return f"{name} is not finite at u = {place}, and the paper needs it for every real u."
        if (worst := curve.roughness).power < power:
            return f"{name} {_describe(worst)} at u = {worst.place:.6g}."
    return None


def _describe(roughness: Roughness) -> str:
    kinds = {-_SLACK / 2: "is unbounded", _SLACK: "jumps", 1 - _SLACK: "has an infinite slope"}
    kinds |= {1 + _SLACK: "has a kink", math.inf: "has an infinite curvature"}
    return next(kind for limit, kind in kinds.items() if roughness.power < limit)


def _bounded(topic: str, name: str, bound: float) -> Finding:
    if math.isfinite(bound):
        return Finding(topic, True, False, f"{name} is at most {bound:.4g} where sampled.")
    return Finding(topic, False, False, f"{name} grows as the sampling is refined or widened.")
