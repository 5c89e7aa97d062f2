"""The commands that take a case file. The command line lists them too, so this imports little."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

_RUN = ("run.t_end", "run.seed")
_RECORDING = (*_RUN, "observables", "output.every", "output.correlation")
_AVERAGING = (*_RECORDING, "derived")


@dataclass(frozen=True)
class Command:
    """A study as a case file gives it. It also gets the table of its own name, if there is one.

    Attributes:
        study: The name of its function, and of its module in `studies`.
        keys: The other keys that it takes as arguments.
        required: Those of its keys that have no default.
        paths: For a study that shares out paths: how many can run at once, or the key that says so.
    """

    study: str
    purpose: str
    keys: tuple[str, ...] = ()
    required: tuple[str, ...] = ("run.t_end",)
    paths: int | str | None = None

    @property
    def takes_steps(self) -> bool:
        return "run.t_end" in self.keys

    @property
    def function(self) -> Callable[..., Any]:
        return getattr(importlib.import_module(f"dolfinx_tamed.studies.{self.study}"), self.study)


COMMANDS = {
    "run": Command("solve", "follow one path", (*_RECORDING, "run.sample", "run.stop")),
    "ensemble": Command(
        "ensemble", "statistics over many paths", _AVERAGING, paths="ensemble.samples"
    ),
    "ergodic": Command(
        "ergodic", "long-time averages over several chains", _AVERAGING, paths="ergodic.chains"
    ),
    "convergence": Command(
        "convergence",
        "strong or weak errors, and their order in dt or h",
        (*_RUN, "observables"),
        paths="convergence.samples",
    ),
    "mlmc": Command(
        "mlmc",
        "means to a given accuracy, by multilevel Monte Carlo",
        (*_RUN, "observables"),
        ("run.t_end", "mlmc.rmse"),
        16,
    ),
    "passage": Command(
        "passage",
        "the time to reach a target, however rarely that happens",
        (*_RUN, "observables"),
        ("passage.coordinate", "passage.target"),
        16,
    ),
    "check": Command("check", "what the paper proves, and what a job will cost", required=()),
}
