"""A Monte Carlo mean with its error bars."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from dolfinx_tamed.errors import shorten, warn
from dolfinx_tamed.tables import as_text, by_column, rounded_together


@dataclass(frozen=True)
class Bias:
    """What halving the step does to a mean, on the same Brownian paths.

    Attributes:
        half_step_mean: The mean at dt/2.
        estimate: The bias at dt. It is infinite where halving the step again changes the mean
            by still more, so that its size is unknown.
        stderr: The standard error of that estimate.
        order: The weak order that it rests on: 2, 1, or ½ for a fit of a √dt + b dt to the means
            at dt, dt/2 and dt/4. It is 0 with an infinite estimate.
        measured_order: The order that those three means show, if they were taken and show one.
    """

    half_step_mean: float
    estimate: float
    stderr: float
    order: float = 1
    measured_order: float | None = None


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
        return asdict(self, dict_factory=lambda items: {k: v for k, v in items if v is not None})


def estimates_as_text(estimates: Mapping[str, Estimate], heading: str = "observable") -> str:
    rows, errors = [], {"mean": "stderr"}
    for name, estimate in estimates.items():
        row: dict[str, Any] = {heading: name} | estimate.summary()
        for key, form in ("ess", ".0f"), ("rhat", ".3f"):
            if math.isfinite(row.get(key, math.nan)):
                row[key] = format(row[key], form)
        if bias := estimate.bias:
            row |= {"bias": bias.estimate, "its stderr": bias.stderr, "order": bias.order}
            errors["bias"] = "its stderr"
        rows.append(row)
    return as_text(rounded_together(by_column(rows), errors))


def warn_of_failures(failed: list[int], count: int, what: str, reason: Exception) -> None:
    warn(
        f"{len(failed)} of {count} {what} failed and are left out, which biases every statistic: "
        f"{shorten(failed)}. {reason}"
    )
