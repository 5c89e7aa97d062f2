"""How well a step follows the reaction at the states that a run visits, and the verdict on that."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import sympy
from numpy.typing import NDArray

from dolfinx_tamed.errors import warn
from dolfinx_tamed.model.taming import PAPER
from dolfinx_tamed.model.values import callables_in
from dolfinx_tamed.stepping.discretisation import Discretisation
from dolfinx_tamed.stepping.excursions import COLUMNS, Excursions
from dolfinx_tamed.stepping.shares import Shares

WIDTH = 4 + COLUMNS  # of a reading
MAX_REMOVED = 0.1  # of the reaction, or of the noise's amplitude

# Nodes, and nodes × paths, in one reading. That keeps it far cheaper than a step.
_NODES, _POINTS = 2**11, 2**14


@dataclass(frozen=True)
class Reaction:
    """How the steps treated the reaction, at the states that the run visited.

    All but the last are means over the last three quarters of the run. NaN if nothing was read.
    In a system each is that of the worst field.

    Attributes:
        removed: The share of the reaction that the taming removed.
        noise_removed: The same for the noise's amplitude.
        dt_slope: τ|f′|, weighted by the size of the reaction. Above 1 a step overshoots.
        dt_slope_max: The largest τ|f′| that was seen, the start included.
    """

    removed: float = math.nan
    noise_removed: float = math.nan
    dt_slope: float = math.nan
    dt_slope_max: float = math.nan


def next_reading(step: int) -> int:
    """Readings are at 0, 1, … 8, 10, 12, 14, 16, 20, …: the same steps, whenever a run ends."""
    spacing = 1 << max(step.bit_length() - 3, 0)
    return (step // spacing + 1) * spacing


class ReactionMeter:
    """Reads the fields of `Reaction` off states, for `paths` of them at a time."""

    def __init__(self, step: Discretisation, paths: int = 1) -> None:
        self._step, self._has_warned = step, False
        trees = sympy.Tuple(*(taming.coefficients for taming in step.tamings))
        self._singly = not all(f.pointwise for f in callables_in(trees))
        count = step.nodes.total if self._singly else min(_NODES, _POINTS // paths)
        nodes = step.nodes.sample(count)
        self._shares = [Shares(step, k, nodes, self._singly) for k in range(len(step.states))]
        self._excursions = Excursions(step, self._shares[0].nodes)

    def renewed(self, step: Discretisation) -> ReactionMeter:
        """For a changed problem, with no repeat of a warning."""
        meter = ReactionMeter(step)
        meter._has_warned = self._has_warned
        return meter

    def read(self, states: NDArray[np.float64], n: int) -> NDArray[np.float64]:
        """A row for each of these states of step n."""
        if self._singly and len(states) > 1:
            return np.vstack([self.read(state[None], n) for state in states])
        worst = np.max([shares(states, n * self._step.dt) for shares in self._shares], axis=0)
        return np.hstack([worst, self._excursions.read(states, n)])

    def warn_of_start(
        self, readings: NDArray[np.float64], where: str = "at the initial state"
    ) -> None:
        """An untamed step that is unstable at the start will not recover."""
        slope = readings[:, 2].max()
        is_news = not self._has_warned and not self._step.is_unstable
        if self._step.taming.kind == "none" and is_news and self._overshoots(slope, 2):
            self._warn_of_overshoot(slope, where)

    def judge(self, readings: Mapping[int, NDArray[np.float64]], quiet: bool = False) -> Reaction:
        """Sum up the readings, which have a row for each path at each step, and warn if need be."""
        if not readings:
            return Reaction()
        last = max(readings)
        later = np.array([readings[n].mean(axis=0) for n in sorted(readings) if 4 * n >= last])
        steepest = max(rows[:, 3].max() for rows in readings.values())
        found = Reaction(*[*later[:, :3].mean(axis=0).tolist(), float(steepest)])
        if quiet or self._has_warned:
            return found
        often = float(np.quantile(later[:, 2], 0.8, method="lower"))
        if found.removed > MAX_REMOVED:
            self._warn_of_taming(found.removed, "the reaction", found.dt_slope)
        elif found.noise_removed > MAX_REMOVED:
            self._warn_of_taming(found.noise_removed, "the noise", found.dt_slope)
        elif self._overshoots(often, 1) or self._overshoots(later[-1, 2], 2):
            self._warn_of_overshoot(max(often, later[-1, 2]), "at the states that the run visits")
        elif (lost := self._time_lost(readings)) > MAX_REMOVED:
            self._warn_of_taming(lost, "the reaction", found.dt_slope)
        else:
            self._warn_of_excursions(readings)
        return found

    def _time_lost(self, readings: Mapping[int, NDArray[np.float64]]) -> float:
        """The share of the whole run for which the paper's taming held back a mild f."""
        steps = sorted(readings)
        if self._step.taming.kind not in PAPER or len(steps) < 2:
            return 0.0
        shares = [np.mean(readings[n][:, 0] * (readings[n][:, 2] < 1)) for n in steps]
        return float(np.trapezoid(shares, steps) / steps[-1])

    def _warn_of_excursions(self, readings: Mapping[int, NDArray[np.float64]]) -> None:
        steps = sorted(readings)
        first = readings[steps[0]][:, 4:]
        start = np.r_[first[:, 0].min(), first[:, 1:].max(axis=0)]
        later = np.vstack([readings[n][:, 4:] for n in steps if 4 * n >= steps[-1]])
        rows = np.vstack([start, *(readings[n][:, 4:] for n in steps)])
        if message := self._excursions.verdict(rows, later):
            self._has_warned = True
            warn(message)

    def _overshoots(self, slope: float, limit: float) -> bool:
        step = self._step
        if slope <= limit or step.is_implicit:
            return False
        # Diffusion only helps, and λ₁ costs an eigenvalue problem.
        return slope > limit + step.dt * step.lowest_rate

    def _warn_of_taming(self, share: float, what: str, slope: float) -> None:
        step, self._has_warned = self._step, True
        remedy = f"Lower dt to about {0.1 * step.dt / max(slope, 0.2):.2g}."
        if step.taming.kind in PAPER:
            remedy = 'Set taming = "slope", which is free of units' + (
                "." if slope < 0.2 else f", and {remedy.lower()}"
            )
        warn(
            f'The taming ("{step.taming.kind}") removed {100 * share:.0f}% of {what} at the states '
            f"that the run visits, so the result is that of another equation. {remedy}"
        )

    def _warn_of_overshoot(self, slope: float, where: str) -> None:
        step, self._has_warned = self._step, True
        if step.taming.kind == "slope":
            effect, other = "the step does not follow the reaction", ""
        else:
            effect, other = "the explicit f overshoots", ' taming = "slope" is stable at any dt.'
            if step.taming.kind == "none":
                effect = "the untamed f overshoots"
                effect += " (a linear f or a slower one is not tamed)" * (
                    step.scheme.taming != "none"
                )
        warn(
            f"dt · |f′| is {slope:.3g} {where}, so {effect}. Lower dt to about "
            f"{0.1 * step.dt / slope:.2g}.{other}"
        )
