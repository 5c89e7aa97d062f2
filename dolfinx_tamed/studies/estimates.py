"""A Monte Carlo mean with its error bars."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from dolfinx_tamed.errors import shorten, warn
from dolfinx_tamed.studies.results import as_text, by_column


@dataclass(frozen=True)
class Bias:
    """What halving the step does to a mean, on the same Brownian paths.

    Attributes:
        half_step_mean: The mean at dt/2.
        estimate: The bias at dt: twice the change, since the weak order is 1.
        stderr: The standard error of that estimate.
    """

    half_step_mean: float
    estimate: float
    stderr: float


@dataclass(frozen=True)
class Estimate:
    """A mean and its standard error, which covers sampling and nothing else.

    Attributes:
        ess: For a time average, the number of independent states that it is worth.
        rhat: For a time average, the rank-normalised split R-hat. It is near 1 once chains mix.
    """

    mean: float
    stderr: float
    ess: float | None = None
    rhat: float | None = None
    bias: Bias | None = None

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of the normal approximation."""
        return self.mean - 1.96 * self.stderr, self.mean + 1.96 * self.stderr

    def summary(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}


def estimates_as_text(estimates: Mapping[str, Estimate]) -> str:
    rows = []
    for name, estimate in estimates.items():
        row = {"observable": name} | estimate.summary()
        if bias := estimate.bias:
            row |= {"bias": bias.estimate, "its stderr": bias.stderr}
        rows.append(row)
    return as_text(by_column(rows))


def warn_of_bias(estimates: Mapping[str, Estimate]) -> None:
    for name, estimate in estimates.items():
        bias = estimate.bias
        if bias and abs(bias.estimate) > max(2 * bias.stderr, estimate.stderr):
            warn(
                f"The step's bias in {shorten(name)}, about {bias.estimate:.2g}, is larger than "
                f"its standard error, {estimate.stderr:.2g}. Lower dt."
            )


def warn_of_failures(failed: list[int], count: int, what: str, reason: Exception) -> None:
    warn(
        f"{len(failed)} of {count} {what} failed and are left out, which biases every statistic: "
        f"{shorten(failed)}. {reason}"
    )
