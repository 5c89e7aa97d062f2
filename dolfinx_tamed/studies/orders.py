"""From the errors of samples to errors of levels and their order, with bootstrap intervals."""

import math
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.stepping.gauge import Reaction
from dolfinx_tamed.studies.results import Result, Table, Timing, as_text, by_column

_RESAMPLES = 1000


@dataclass
class ErrorSums:
    """Sums of ‖error‖^p over the samples, which are dealt into a fixed number of bins.

    The bootstrap draws bins. Until they are full, a bin is one sample.
    """

    MIN_BINS: ClassVar[int] = 32
    sums: NDArray[np.float64]  # [bin, level, time]
    count: int = 0

    @classmethod
    def empty(cls, levels: int, times: int) -> "ErrorSums":
        bins = min(max(2**21 // (levels * times), cls.MIN_BINS), 256)
        return cls(np.zeros((bins, levels, times)))

    def add(self, samples: NDArray[np.float64]) -> None:
        for sample in samples:
            self.sums[self.count % len(self.sums)] += sample
            self.count += 1


def fit_order(
    errors: ErrorSums, spacing: NDArray[np.float64], p: float
) -> tuple[list[float], list[float], float, tuple[float, float]]:
    """Each level's error and standard error, and the slope with its 95% interval."""
    bins = min(len(errors.sums), errors.count)
    sizes = np.bincount(np.arange(errors.count) % bins)
    centred = np.log(spacing) - np.log(spacing).mean()

    def measure(weights: NDArray[np.float64]) -> NDArray[np.float64]:
        means = np.tensordot(weights, errors.sums[:bins], 1) / (weights @ sizes)
        return means.max(axis=1) ** (1 / p)

    draws = np.random.default_rng(0).multinomial(bins, np.full(bins, 1 / bins), _RESAMPLES)
    with np.errstate(all="ignore"):
        found, resampled = measure(np.ones(bins)), np.array([measure(d * 1.0) for d in draws])
        order, slopes = (np.log(e) @ centred / (centred @ centred) for e in (found, resampled))
        low, high = np.quantile(slopes, [0.025, 0.975]).tolist()
        stderr = (resampled - found).std(axis=0)
    return found.tolist(), stderr.tolist(), float(order), (low, high)


@dataclass(frozen=True)
class LevelError:
    """One level of a convergence study. `h` is the longest edge."""

    dt: float
    h: float
    error: float
    stderr: float


@dataclass(frozen=True, repr=False, eq=False)
class ConvergenceResult(Result):
    """Strong errors and their order.

    Attributes:
        order: The least-squares slope of log error against log dt, or log h.
        order_interval: Its 95% bootstrap interval. That covers the sampling, and not how far the
            levels are from their limiting slope.
        predicted_order: What theory predicts.
        prediction_terms: What that prediction rests on.
    """

    command: ClassVar[str] = "convergence"
    vary: str
    levels: list[LevelError]
    order: float
    order_interval: tuple[float, float]
    predicted_order: float
    prediction_terms: str
    samples: int
    p: float
    timing: Timing
    taming: str
    reaction: Reaction

    def summary(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if name != "timing"}

    def tables(self) -> dict[str, Table]:
        table = by_column([asdict(level) for level in self.levels])
        with np.errstate(all="ignore"):
            slopes = np.diff(np.log(table["error"])) / np.diff(np.log(table[self.vary]))
        return {"convergence": table | {"slope": [math.nan, *slopes.tolist()]}}

    def latex(self) -> str:
        """The table, for LaTeX with no extra package."""

        def number(value: float) -> str:
            mantissa, _, exponent = f"{value:.2e}".partition("e")
            return f"${mantissa} \\times 10^{{{int(exponent)}}}$" if exponent else "--"

        lines = [r"\begin{tabular}{ccccc}", r"\hline"]
        lines += [r"$\tau$ & $h$ & error & standard error & slope \\", r"\hline"]
        for *values, slope in zip(*self.tables()["convergence"].values(), strict=True):
            cells = [*map(number, values), f"{slope:.2f}" if math.isfinite(slope) else "--"]
            lines.append(" & ".join(cells) + r" \\")
        verdict = self._verdict().replace("%", r"\%")
        lines += [r"\hline", rf"\multicolumn{{5}}{{l}}{{{verdict}}} \\", r"\end{tabular}"]
        return "\n".join(lines) + "\n"

    def __str__(self) -> str:
        return (
            f"{as_text(self.tables()['convergence'])}\n{self._verdict()}, {self.prediction_terms}."
        )

    def _verdict(self) -> str:
        low, high = self.order_interval
        return (
            f"Order in {self.vary}: {self.order:.2f} (95% interval {low:.2f} to {high:.2f}). "
            f"Theory: {self.predicted_order:g}"
        )
