"""The result of `check`, and how it prints."""

import textwrap
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar

from dolfinx_tamed.diagnostics.reaction import Reaction
from dolfinx_tamed.sampling.results import Result, Timing
from dolfinx_tamed.studies.check.estimate import JobEstimate
from dolfinx_tamed.theory.assumptions import Finding
from dolfinx_tamed.theory.lyapunov import Lyapunov


@dataclass(frozen=True)
class NoiseSummary:
    """The modes that the mesh keeps.

    Attributes:
        eigenvalues: Their `lam`.
        spectrum: Their q_m.
        trace: Σ q_m.
        peak_variance: s², the greatest Σ q_m e_m(x)². A bound for white noise, and an estimate for
            Matérn noise or a cutoff.
        share: For a kernel, the share of its variance that the modes keep.
        driver: In a system, the field whose Brownian motions these are.
    """

    basis: str | None = None
    eigenvalues: list[float] | None = None
    spectrum: list[float] | None = None
    trace: float | None = None
    peak_variance: float | None = None
    share: float | None = None
    driver: str | None = None

    def sentence(self, name: str) -> str:
        """For this field of a system."""
        if self.basis is None:
            return f"{name} has no noise."
        whose = "its own" if self.driver == name else f"{self.driver}'s"
        figures = [f"{len(self.spectrum)} modes of trace {self.trace:.4g}"] if self.spectrum else []
        figures += [f"s² = {self.peak_variance:.4g}"] if self.peak_variance is not None else []
        figures += [f"{100 * self.share:.2f}% of the kernel's variance"] if self.share else []
        return ", ".join([f'{name} has {whose} "{self.basis}" noise', *figures]) + "."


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
        estimate: The memory, disk space and time of a job.
        stand_in: The counts of the coarser mesh that took the place of the case's, if one did.
            The figures that depend on the mesh are then None.
        outside: Each feature that the paper's equation lacks, and why that matters.
        noise_by_field: For a system, whose `noise` is empty.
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
    estimate: JobEstimate | None = None
    stand_in: dict[str, int] | None = None
    outside: list[str] = field(default_factory=list)
    noise_by_field: dict[str, NoiseSummary] = field(default_factory=dict)

    def summary(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if name != "timing"}

    def __str__(self) -> str:
        where = f", on a coarser mesh of {self.stand_in['nodes']:,} nodes" if self.stand_in else ""
        sections: dict[str, list[Any]] = {
            **({"This problem lies outside the paper": self.outside} if self.outside else {}),
            f"Assumptions of arXiv:2502.19117{where}": self.assumptions,
            f"Theorems{where}": self.theorems,
            f"This scheme{where}": [
                *self._figures(),
                *(noise.sentence(name) for name, noise in self.noise_by_field.items()),
            ],
        }
        if self.estimate:
            sections[self.estimate.title] = self.estimate.lines()
        lines = []
        for title, items in sections.items():
            wrapped = (textwrap.fill(f"- {item}", 96, subsequent_indent="  ") for item in items)
            lines += [title, *wrapped, ""]
        return "\n".join(lines[:-1])

    def _figures(self) -> list[str]:
        theory = f"{self.dt_max_theory:.4g}" if self.dt_max_theory else "none"
        if self.stand_in and self.outside:
            return [
                f'The taming is "{self.taming}".',
                "The reaction at the start, and whether the mesh resolves the noise, need the "
                "case's own mesh. Run check with --no-quick where that fits.",
            ]
        if self.stand_in:
            return [
                f'The taming is "{self.taming}".',
                *([f"The paper's largest step: {theory}."] if self.dt_max_theory else []),
                "ρ, the sharp largest step, the bound on E‖Z_n‖², and whether the mesh resolves "
                "the noise need the case's own mesh. Run check with --no-quick where that fits.",
            ]
        start = f"{100 * self.reaction.removed:.3g}% of the reaction"
        start += " of the worst field" * bool(self.noise_by_field)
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
        elif self.outside:
            lines.append("No step is known to be stable. Compare runs at dt and dt/2.")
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
