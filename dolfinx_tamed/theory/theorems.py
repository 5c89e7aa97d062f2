"""Which theorems of arXiv:2502.19117 cover a problem and its scheme.

Their κ is 1. Any other positive κ is that on a stretched domain, so it is covered too.
"""

from dataclasses import dataclass, replace

from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.theory.assumptions import Assumptions, Finding
from dolfinx_tamed.theory.outside import departures, wider_features
from dolfinx_tamed.theory.rates import predicted_orders

_STABLE, _ERGODIC = "Lyapunov stability applies", "Unique ergodicity applies"
_RATES = "The strong rates apply"
_UNPROVED = ' The paper proves it for assembly = "quadrature", which this assembly approximates.'


@dataclass(frozen=True)
class Rates:
    """The verdict on the strong rates.

    Attributes:
        orders: In dt and in h, where a theorem gives them.
        why_not: Otherwise, what stands in the way.
    """

    finding: Finding
    assumptions: list[Finding]
    orders: tuple[float, float] | None
    why_not: str


@dataclass(frozen=True)
class Verdicts:
    """What `check` reports of the paper."""

    assumptions: list[Finding]
    theorems: list[Finding]
    coercive: bool | None
    nondegenerate: bool | None
    largest_step: float | None


def judge(tests: Assumptions, s2: float) -> Verdicts:
    """Theorems 3.2 to 3.5 on the long run, and the rates. s² is the greatest Σ q_m e_m(x)²."""
    discr, rates = tests.discr, strong_rates(tests)
    if not discr.is_plain:
        theorems = [replace(rates.finding, topic=topic) for topic in (_STABLE, _ERGODIC, _RATES)]
        return Verdicts(rates.assumptions, theorems, None, None, None)
    coercive, nondegenerate = tests.coercivity(s2), tests.nondegeneracy(s2)
    embedded, one_sided, lipschitz, *others = rates.assumptions
    limit, obstacles = largest_step(tests, s2) if coercive.holds else None, departures(discr)
    if discr.taming.kind == "drift" and not discr.taming.g_growth.at_most_linear:
        obstacles.append("a superlinear g is left untamed")
    if limit is not None and limit < discr.dt:
        obstacles.append(f"dt is above {limit:.4g}")
    estimated = discr.noise and discr.noise.peak_is_estimated and discr.taming.g.has(s.u)
    carries_over = _contracts(discr)

    def theorem(topic: str, needs: list[Finding], claim: str) -> Finding:
        claim += _UNPROVED * (not carries_over)
        return _verdict(topic, needs, obstacles, claim, carries_over and not estimated)[0]

    basic = [coercive, embedded]
    return Verdicts(
        [*basic, one_sided, lipschitz, nondegenerate, *others],
        [
            theorem(_STABLE, basic, "E‖Z_n‖² is bounded for all time."),
            theorem(
                _ERGODIC,
                [*basic, nondegenerate],
                "Time averages from any start have one limit.",
            ),
            rates.finding,
        ],
        coercive.holds,
        nondegenerate.holds,
        limit,
    )


def largest_step(tests: Assumptions, s2: float) -> float | None:
    """The step up to which ⟨u, f_τ⟩ + 2τL₄²|u|^(2q+2)/(1 + τ|u|^(2q)) + s²g_τ² ≤ T₁ − T₂u².

    That is Lemma 3.1. Far out its left side is u² (2L₄² − L₂/√τ) for a tamed g, and the paper
    halves the step at which this is 0. An untamed g ~ c₁|u| adds c₁²s² to 2L₄².
    """
    if wider_features(tests.discr):
        return None
    taming, (L, push) = tests.discr.taming, tests.restoring(s2)
    L4, c1 = taming.f_growth.amplitude(tests.q + 1), 0.0
    if taming.kind != "both" and taming.g_growth.at_most_linear:
        c1 = taming.g_growth.amplitude(1)
    elif taming.kind == "drift":
        return None
    return min(((L - push) / L4 / (2 * L4 + c1 * c1 * s2 / L4)) ** 2 / 2, 1.0)


def strong_rates(tests: Assumptions) -> Rates:
    """Theorem 4.1, and Theorem 5.1 for additive noise. Both are for the drift-tamed scheme."""
    discr = tests.discr
    if not discr.is_plain:  # the other assumptions are about functions of one real u
        finding, why_not = _verdict(_RATES, [], departures(discr), "", True)
        return Rates(finding, [*tests.regularities(), tests.convexity()], None, why_not)
    gamma, initial = tests.initial
    needs = [tests.embedding(), tests.one_sided_bound(), tests.lipschitz(), *tests.regularities()]
    needs += [tests.derivative(1), initial, tests.convexity()]
    curvature, obstacles = tests.derivative(2), departures(discr)
    if discr.taming.kind == "both" and discr.noise:
        obstacles.append("g is tamed")
    in_dt, in_h = predicted_orders(discr, max(gamma or 0, 0))
    in_dt = in_dt if curvature.holds else 0.5
    claim = f"The strong order is {in_dt:g} in dt and {in_h:g} in h."
    claim += _UNPROVED * (discr.quadrature is None)
    exact = discr.quadrature is not None and (curvature.proved or in_dt == 0.5)
    finding, why_not = _verdict(_RATES, needs, obstacles, claim, exact)
    listed = [*needs[:-2], curvature, *needs[-2:]]
    return Rates(finding, listed, (in_dt, in_h) if finding.holds else None, why_not)


def _contracts(discr: Discretisation) -> bool:
    """Whether the solve shrinks a norm that is a weighted sum of r², as the paper's proof needs.

    With "nodal" it does so on a uniform interval, where M and K commute.
    """
    geometry = discr.problem.geometry
    uniform = geometry.dim == 1 and geometry.h * (discr.nodes.total - 1) < (
        discr.matrices.measure * (1 + 1e-9)
    )
    return discr.scheme.assembly != "nodal" or uniform


def _verdict(
    topic: str, needs: list[Finding], obstacles: list[str], claim: str, exact: bool
) -> tuple[Finding, str]:
    """The finding, and a clause that says why it is not a yes."""
    if obstacles:
        reason = f"Outside the theorem: {'; '.join(obstacles)}."
        return Finding(topic, False, True, reason), " and ".join(obstacles)
    for holds, text in ((False, "These fail"), (None, "These are unknown")):
        if lacking := [need for need in needs if need.holds is holds]:
            reason = f"{text}: {'; '.join(need.topic for need in lacking)}"
            proved = any(need.proved for need in lacking)
            return Finding(topic, holds, proved, f"{reason}."), "t" + reason[1:]
    return Finding(topic, True, exact and all(need.proved for need in needs), claim), ""
