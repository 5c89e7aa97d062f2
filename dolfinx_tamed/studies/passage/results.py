"""What the two methods of `passage` return."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.diagnostics.reaction import Reaction
from dolfinx_tamed.sampling.results import Result, Solver, Timing
from dolfinx_tamed.statistics.estimates import Estimate, estimates_as_text
from dolfinx_tamed.statistics.splitting import Repeats
from dolfinx_tamed.tables import Table


@dataclass(frozen=True, repr=False, eq=False)
class Passage(Result):
    """The time to reach a target.

    Attributes:
        time: The mean first-passage time.
    """

    command: ClassVar[str] = "passage"
    method: ClassVar[str]
    coordinate: str
    target: float
    time: Estimate

    def summary(self) -> dict[str, Any]:
        names = ("method", "coordinate", "target")
        head = {name: getattr(self, name) for name in names} | {"time": self.time.summary()}
        return head | self._of_the_steps()


@dataclass(frozen=True, repr=False, eq=False)
class DirectPassage(Passage):
    """The passages of independent paths.

    Attributes:
        probability: That of arriving by `t_end`.
        times: For each sample, when it arrived, or else when it was censored.
        arrived: For each sample, which of the two.
        failed: The samples that overflowed, and were censored then.
        survival: The columns `t`, `survival` and `stderr`: the share that has not arrived by t.
    """

    method: ClassVar[str] = "direct"
    probability: Estimate
    t_end: float
    times: Array
    arrived: NDArray[np.bool_]
    failed: list[int]
    survival: dict[str, Array]
    timing: Timing
    taming: str
    reaction: Reaction
    solver: Solver | None = field(default=None, kw_only=True)

    def summary(self) -> dict[str, Any]:
        return super().summary() | {
            "probability": self.probability.summary(),
            "t": self.t_end,
            "samples": len(self.times),
            "arrived": int(self.arrived.sum()),
            "failed": self.failed,
        }

    def tables(self) -> dict[str, Table]:
        each = {"time": self.times, "arrived": self.arrived.astype(int)}
        return {"samples": {"sample": range(len(self.times))} | each, "survival": self.survival}

    def __str__(self) -> str:
        title = (
            f"{self.arrived.sum()} of {len(self.times)} paths took {self.coordinate} to "
            f"{self.target:g} by t = {self.t_end:g}"
        )
        estimates = {"time": self.time, "probability": self.probability}
        return f"{title}\n{estimates_as_text(estimates, 'passage')}"


@dataclass(frozen=True, repr=False, eq=False)
class SplitPassage(Passage):
    """A rare passage, by adaptive multilevel splitting.

    Attributes:
        converged: Whether the relative standard error is at most `rtol`.
        basin: The coordinate's median in the basin, and the rim that a cycle must pass. None if
            the paths arrived before they settled, so that nothing was split.
        repeats: What each of the independent repeats found.
        reach: The columns `level`, `chance` and `stderr`: the chance that a cycle gets that far.
        paths: Some transitions. Each has `t`, the coordinate and the observables, from the start
            of its last cycle to the target.
    """

    method: ClassVar[str] = "splitting"
    converged: bool
    replicas: int
    basin: tuple[float, float] | None
    repeats: Repeats
    reach: dict[str, Array]
    paths: list[dict[str, Array]]
    timing: Timing
    taming: str
    reaction: Reaction
    solver: Solver | None = field(default=None, kw_only=True)

    def summary(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("converged", "replicas", "basin")}
        own |= {"repeats": len(self.repeats), "excess_variance": self.repeats.excess}
        return super().summary() | own

    def tables(self) -> dict[str, Table]:
        tables: dict[str, Table] = {"repeats": vars(self.repeats)}
        if self.basin:
            tables["reach"] = self.reach
        if paths := self.paths:
            numbers = np.repeat(np.arange(len(paths)), [len(path["t"]) for path in paths])
            columns = {name: np.concatenate([path[name] for path in paths]) for name in paths[0]}
            tables["transitions"] = {
                "path" if "path" not in columns else "path number": numbers,
                **columns,
            }
        return tables

    def __str__(self) -> str:
        title = (
            f"{len(self.repeats)} repeats of splitting, each with {self.replicas} replicas, took "
            f"{self.coordinate} to {self.target:g}"
        )
        return f"{title}\n{estimates_as_text({'time': self.time}, 'passage')}"
