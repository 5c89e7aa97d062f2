"""The result of a convergence study."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar

import numpy as np

from dolfinx_tamed.diagnostics.reaction import Reaction
from dolfinx_tamed.sampling.results import Result, Solver, Timing
from dolfinx_tamed.tables import Table, as_text, by_column, rounded_together, with_interval


@dataclass(frozen=True)
class LevelError:
    """One level of a convergence study. `h` is the longest edge."""

    dt: float
    h: float
    error: float
    stderr: float


@dataclass(frozen=True)
class FieldErrors:
    """One field's strong error on each level, in its own units, and their order."""

    errors: list[float]
    stderr: list[float]
    order: float
    order_interval: tuple[float, float]


@dataclass(frozen=True, repr=False, eq=False)
class ConvergenceResult(Result):
    """Errors and their order.

    Attributes:
        order: The least-squares slope of log error against log dt, or log h.
        order_interval: Its 95% bootstrap interval. That covers the sampling, and not how far the
            levels are from their limiting slope.
        predicted_order: What theory predicts. Infinity stands for faster than any power.
        prediction_terms: What that prediction rests on.
        error: The kind of error: "max", "final" or "weak".
        observable: The one whose mean a weak error is of.
        by_field: The strong errors of each field of a system. The largest set those of `levels`.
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
    solver: Solver | None = field(default=None, kw_only=True)
    error: str = "max"
    observable: str | None = None
    by_field: dict[str, FieldErrors] = field(default_factory=dict)

    def summary(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if name != "timing"}

    def tables(self) -> dict[str, Table]:
        table = by_column([asdict(level) for level in self.levels])
        with np.errstate(all="ignore"):
            slopes = np.diff(np.log(table["error"])) / np.diff(np.log(table[self.vary]))
        table["slope"] = [math.nan, *slopes.tolist()]
        for name, own in self.by_field.items():
            table |= {f"{name}:error": own.errors, f"{name}:stderr": own.stderr}
        return {"convergence": table}

    def latex(self) -> str:
        """The table, for LaTeX with no extra package."""

        def number(text: str) -> str:
            if text in ("-", "nan", "inf"):
                return "--"
            mantissa, _, exponent = text.partition("e")
            return f"${mantissa} \\times 10^{{{int(exponent)}}}$" if exponent else f"${text}$"

        lines = [r"\begin{tabular}{ccccc}", r"\hline"]
        lines += [r"$\tau$ & $h$ & error & standard error & slope \\", r"\hline"]
        for dt, h, *texts in zip(*list(self._shown().values())[:5], strict=True):
            cells = map(number, [f"{dt:.2e}", f"{h:.2e}", *texts])
            lines.append(" & ".join(cells) + r" \\")
        verdict = self._verdict().replace("%", r"\%")
        lines += [r"\hline", rf"\multicolumn{{5}}{{l}}{{{verdict}}} \\", r"\end{tabular}"]
        return "\n".join(lines) + "\n"

    def __str__(self) -> str:
        lines = [as_text(self._shown())]
        lines.append(f"{self._verdict()}, {self.prediction_terms}.")
        for name, own in self.by_field.items():
            order, low, high = with_interval(own.order, *own.order_interval)
            lines.append(f"Of {name} alone: {order} ({low} to {high}).")
        return "\n".join(lines)

    def _shown(self) -> Table:
        table = self.tables()["convergence"]
        errors = {f"{name}:error": f"{name}:stderr" for name in self.by_field}
        slopes = [f"{slope:.2f}" if math.isfinite(slope) else "-" for slope in table["slope"]]
        return {**rounded_together(table, {"error": "stderr"} | errors), "slope": slopes}

    def _verdict(self) -> str:
        order, low, high = with_interval(self.order, *self.order_interval)
        what = {"final": "Order at the end", "weak": "Weak order"}.get(self.error, "Order")
        theory = self.predicted_order
        return (
            f"{what} in {self.vary}: {order} (95% interval {low} to {high}). "
            f"Theory: {'faster than any power' if math.isinf(theory) else f'{theory:g}'}"
        )
