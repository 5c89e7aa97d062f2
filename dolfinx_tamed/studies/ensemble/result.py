"""What `ensemble` returns."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.diagnostics.reaction import Reaction
from dolfinx_tamed.sampling.results import Result, Solver, Timing
from dolfinx_tamed.statistics.correlation import Correlations, further_text, summary_of, tables_of
from dolfinx_tamed.statistics.estimates import Estimate, estimates_as_text
from dolfinx_tamed.tables import Table

type Series = dict[str, NDArray[np.float64]]


@dataclass(frozen=True, repr=False, eq=False)
class EnsembleResult(Result):
    """Statistics over independent paths. Paths that failed are left out of them.

    Attributes:
        observables: Each observable's mean at the end.
        failed: The samples that overflowed, or for which backward Euler found no root.
        mean: Each observable's mean at `times`.
        stderr: The standard error of that mean.
        quantiles: For each level, each observable's quantile at `times`.
        values: Each observable at the end, for each sample. NaN where one failed.
        mean_field: The mean of u at the end. For a system, that of each field by its name.
        variance_field: The variance of u at the end.
        derived: Each function of the means at the end.
        correlation: That of the last states, if asked for. For a system, each field's by name.
    """

    command: ClassVar[str] = "ensemble"
    observables: dict[str, Estimate]
    samples: int
    failed: list[int]
    times: NDArray[np.float64]
    mean: Series
    stderr: Series
    quantiles: dict[float, Series]
    values: Series
    mean_field: Any
    variance_field: Any
    stepper: str
    timing: Timing
    taming: str
    reaction: Reaction
    solver: Solver | None = field(default=None, kw_only=True)
    derived: dict[str, Estimate] = field(default_factory=dict)
    correlation: Correlations = None

    def summary(self) -> dict[str, Any]:
        return (
            {
                "t": float(self.times[-1]),
                "samples": self.samples,
                "failed": self.failed,
                "stepper": self.stepper,
                "quantiles": list(self.quantiles),
                "observables": {name: value.summary() for name, value in self.observables.items()},
                "derived": {name: value.summary() for name, value in self.derived.items()},
            }
            | summary_of(self.correlation)
            | self._of_the_steps()
        )

    def tables(self) -> dict[str, Table]:
        spread = {"stderr": self.stderr} | {f"q{p:g}": q for p, q in self.quantiles.items()}
        columns = {f"{name}:{kind}": s[name] for name in self.mean for kind, s in spread.items()}
        number = "sample" if "sample" not in self.values else "sample number"
        return tables_of(self.correlation) | {
            "series": {"t": self.times, **self.mean},
            "spread": {"t": self.times, **columns},
            "samples": {number: range(self.samples), **self.values},
        }

    def fields(self) -> dict[str, Any]:
        return {"mean": self.mean_field, "variance": self.variance_field}

    def __str__(self) -> str:
        failures = f", of which {len(self.failed)} failed" if self.failed else ""
        title = f"{self.samples} samples{failures}, at t = {self.times[-1]:g}"
        further = further_text(self.derived, self.correlation)
        return f"{title}\n{estimates_as_text(self.observables)}{further}"
