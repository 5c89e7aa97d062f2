"""What the paper proves about a problem, found without a run."""

import math
import textwrap
import time
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from dolfinx_tamed.expressions.printing import FIELDS
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.taming import PAPER
from dolfinx_tamed.model.units import is_out_of_scale
from dolfinx_tamed.noise.streams import Brownian
from dolfinx_tamed.parallel import together
from dolfinx_tamed.sampling.results import Result, Timing
from dolfinx_tamed.stepping.discretisation import Discretisation
from dolfinx_tamed.stepping.reaction import Reaction, ReactionMeter
from dolfinx_tamed.stepping.start import Start
from dolfinx_tamed.theory.assumptions import Assumptions, Finding
from dolfinx_tamed.theory.lyapunov import Lyapunov, lyapunov
from dolfinx_tamed.theory.stability import Stability, warn_if_unstable
from dolfinx_tamed.theory.theorems import judge


@dataclass(frozen=True)
class NoiseSummary:
    """The modes that the mesh keeps.

    Attributes:
        eigenvalues: Their `lam`.
        spectrum: Their q_m.
        trace: Σ q_m.
        peak_variance: s², the greatest Σ q_m e_m(x)². A bound for white noise, and an estimate for
            Matérn noise.
        share: For a kernel, the share of its variance that the modes keep.
    """

    basis: str | None = None
    eigenvalues: list[float] | None = None
    spectrum: list[float] | None = None
    trace: float | None = None
    peak_variance: float | None = None
    share: float | None = None


@dataclass(frozen=True, repr=False, eq=False)
class CheckResult(Result):
    """The paper's assumptions and theorems for one problem. None stands for "there is none".

    Attributes:
        stable: Whether `rho` < 1, so that large values shrink in mean square.
        dt_max_theory: The largest step of the paper's stability theorems: for this taming, or for
            the paper's own where this one is not in it.
        dt_max_stable: The step at which `rho` reaches 1.
        mean_square_bound: A bound on E‖Z_n‖² for every n, the initial data included.
        bound_is_proved: False where the bound is only an estimate, as for nodal assembly.
        rho_by_dt: Steps, and `rho` at each of them.
        reaction: At the initial state.
    """

    command: ClassVar[str] = "check"
    assumptions: list[Finding]
    theorems: list[Finding]
    noise: NoiseSummary
    coercive: bool | None
    nondegenerate: bool | None
    stable: bool | None
    dt: float
    rho: float | None
    dt_max_theory: float | None
    dt_max_stable: float | None
    mean_square_bound: float | None
    bound_is_proved: bool
    lyapunov: Lyapunov | None
    rho_by_dt: tuple[list[float], list[float]]
    timing: Timing
    taming: str
    reaction: Reaction

    def summary(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if name != "timing"}

    def __str__(self) -> str:
        sections: dict[str, list[Any]] = {
            "Assumptions of arXiv:2502.19117": self.assumptions,
            "Theorems": self.theorems,
            "This scheme": self._figures(),
        }
        lines = []
        for title, items in sections.items():
            wrapped = (textwrap.fill(f"- {item}", 96, subsequent_indent="  ") for item in items)
            lines += [title, *wrapped, ""]
        return "\n".join(lines[:-1])

    def _figures(self) -> list[str]:
        theory = f"{self.dt_max_theory:.4g}" if self.dt_max_theory else "none"
        start = f"{100 * self.reaction.removed:.3g}% of the reaction"
        lines = [
            f'The taming is "{self.taming}". At the initial state it removes {start}, and dt |f′| '
            f"is at most {self.reaction.dt_slope_max:.3g}.",
            f"The paper's largest step: {theory}.",
        ]
        if self.rho is not None:
            trend = "shrink" if self.stable else "do not shrink"
            sharp = "no limit" if self.stable else "none is stable"
            sharp = f"{self.dt_max_stable:.4g}" if self.dt_max_stable else sharp
            lines.append(f"The sharp largest step: {sharp}.")
            lines.append(f"At dt = {self.dt:g}, ρ = {self.rho:.6g}: large values {trend}.")
        if self.lyapunov is None:
            lines.append("Bound on E‖Z_n‖² for all time: none is known.")
        else:
            basis = (
                "proved, up to a numerical maximisation" if self.bound_is_proved else "estimated"
            )
            lines.append(
                f"Bound on E‖Z_n‖² for all time: {self.mean_square_bound:.4g}, and in the long "
                f"run {self.lyapunov.limit:.4g} ({basis})."
            )
        if self.noise.share is not None:
            lines.append(f"The modes keep {100 * self.noise.share:.2f}% of the kernel's variance.")
        return lines


def check(problem: Problem, scheme: Scheme) -> CheckResult:
    """Test the paper's assumptions, and find the largest steps and a bound on E‖Z_n‖²."""
    began = time.perf_counter()
    step = Discretisation(problem, scheme)
    warn_if_unstable(step)
    step.warn_if_g_is_idle()
    reaction = _at_the_start(step)
    s2 = step.noise.peak_variance() if step.noise else 0.0
    tests, estimate, sharp = Assumptions(step), None, 0.0
    first_square = _first_square(step)
    verdicts, points = judge(tests, s2), tests.points
    if stability := Stability.of(step):
        stability = replace(stability, s2=s2, damping=step.lowest_rate)
        sharp = stability.largest_step()
        with together(problem.comm):
            estimate = lyapunov(step, stability, points)
    steps = np.geomspace(1e-2, 1e2, 200) * step.dt
    sampled = (
        any(stage.formula.has(*FIELDS) for stage in step.stages) or not step.taming.f_growth.exact
    )
    sampled |= bool(step.noise and step.noise.peak_is_estimated)
    return CheckResult(
        verdicts.assumptions,
        verdicts.theorems,
        _noise(step, s2),
        verdicts.coercive,
        verdicts.nondegenerate,
        bool(stability.excess(step.dt) < 0) if stability else None,
        step.dt,
        stability.rho(step.dt) if stability else None,
        verdicts.largest_step,
        sharp if 0 < sharp < math.inf else None,
        max(estimate.limit, first_square) if estimate else None,
        bool(estimate) and scheme.assembly != "nodal" and not sampled and not problem.start.draws,
        estimate,
        (steps.tolist(), [stability.rho(tau) if stability else math.nan for tau in steps.tolist()]),
        Timing(time.perf_counter() - began),
        step.taming.kind,
        reaction,
    )


def _at_the_start(step: Discretisation) -> Reaction:
    """A start may be far out and soon left, so only what will last is warned of."""
    meter, taming = ReactionMeter(step), step.taming
    readings = meter.read(Start(step)(Brownian(), 0)[None], 0)
    meter.warn_of_start(readings)
    lasting = taming.kind in PAPER and is_out_of_scale(step.problem, taming, step.nodal_fields, 0)
    return meter.judge({0: readings}, quiet=not lasting)


def _first_square(step: Discretisation) -> float:
    """E‖Z₀‖², from a few samples if it is random."""
    start = Start(step)
    states = (start(Brownian(), k) for k in range(32 if step.problem.start.draws else 1))
    return float(
        step.comm.allreduce(np.mean([z @ (step.mass @ step.matrices.extend(z)) for z in states]))
    )


def _noise(step: Discretisation, s2: float) -> NoiseSummary:
    if (noise := step.noise) is None:
        return NoiseSummary()
    lam, q = (None if a is None else a.tolist() for a in (noise.eigenvalues, noise.spectrum))
    noise.close()
    return NoiseSummary(noise.name, lam, q, None if q is None else math.fsum(q), s2, noise.share)
