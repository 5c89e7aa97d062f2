"""What `ergodic` returns."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.diagnostics.reaction import Reaction
from dolfinx_tamed.sampling.results import Result, Solver, Timing
from dolfinx_tamed.statistics.correlation import Correlations, further_text, summary_of, tables_of
from dolfinx_tamed.statistics.estimates import Estimate, estimates_as_text
from dolfinx_tamed.tables import Table

_CHAINS_IN_TABLE = 32


@dataclass(frozen=True, repr=False, eq=False)
class ErgodicResult(Result):
    """Time averages. Chains that failed are left out of them.

    Attributes:
        observables: Each observable's average over the chains and the time after `burn_in`.
        mixed: Whether every R-hat is at most 1.05.
        traces: Each observable at `times`, with a row for each chain.
        histograms: Each observable's density after `burn_in`, and the edges of its bins.
        derived: Each function of the averages.
        correlation: Its average, if asked for. For a system, each field's by name.
    """

    command: ClassVar[str] = "ergodic"
    observables: dict[str, Estimate]
    chains: int
    failed: list[int]
    burn_in: float
    mixed: bool
    times: NDArray[np.float64]
    traces: dict[str, NDArray[np.float64]]
    histograms: dict[str, tuple[NDArray[np.float64], NDArray[np.float64]]]
    timing: Timing
    taming: str
    reaction: Reaction
    solver: Solver | None = field(default=None, kw_only=True)
    derived: dict[str, Estimate] = field(default_factory=dict)
    correlation: Correlations = None

    def summary(self) -> dict[str, Any]:
        histograms = self.histograms.items()
        return (
            {
                "t": float(self.times[-1]),
                **{name: getattr(self, name) for name in ("chains", "failed", "burn_in", "mixed")},
                "observables": {name: value.summary() for name, value in self.observables.items()},
                "derived": {name: value.summary() for name, value in self.derived.items()},
                "histograms": {
                    k: {"density": d.tolist(), "edges": e.tolist()} for k, (d, e) in histograms
                },
            }
            | summary_of(self.correlation)
            | self._of_the_steps()
        )

    def tables(self) -> dict[str, Table]:
        numbers = np.delete(np.arange(self.chains), self.failed)[:_CHAINS_IN_TABLE]
        traces = self.traces.items()
        each = {f"{name}:{k}": rows[i] for name, rows in traces for i, k in enumerate(numbers)}
        return {
            "series": {"t": self.times} | {name: rows.mean(axis=0) for name, rows in traces},
            "chains": {"t": self.times} | each,
        } | tables_of(self.correlation)

    def __str__(self) -> str:
        title = f"{self.chains} chains, averaged from t = {self.burn_in:g} to {self.times[-1]:g}"
        verdict = "" if self.mixed else "\nThe chains have not mixed: do not trust these averages."
        further = further_text(self.derived, self.correlation)
        return f"{title}\n{estimates_as_text(self.observables)}{further}{verdict}"
