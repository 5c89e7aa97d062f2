"""How well a step follows the reaction at the states that a run visits, and the verdict on that."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.diagnostics.excursions import COLUMNS, Excursions
from dolfinx_tamed.diagnostics.mean_feedback import mean_feedback
from dolfinx_tamed.diagnostics.repairs import REPAIRS, Repairs
from dolfinx_tamed.diagnostics.runaway import runaway
from dolfinx_tamed.diagnostics.taming_effect import worst_harm
from dolfinx_tamed.diagnostics.taming_loss import LOSS, TamingLoss
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.errors import warn
from dolfinx_tamed.model.taming import PAPER
from dolfinx_tamed.model.values import callables_in

COMMON = 4 + COLUMNS  # the columns of a reading that come before each field's own
_OWN = len(LOSS) + len(REPAIRS)
MAX_REMOVED = 0.1  # of the reaction or of the noise, where the effect of that is not known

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
    """Reads the fields of `Reaction` off states, for `paths` of them at a time.

    Attributes:
        width: That of a reading. Checkpoints hold readings, and older ones only `COMMON` columns.
        is_driven: Whether the caller has given increments.
    """

    def __init__(self, discr: Discretisation, paths: int = 1, rows: Any = None) -> None:
        self._discr, self._has_warned, self.is_driven = discr, False, False
        trees = sympy.Tuple(*(taming.coefficients for taming in discr.tamings))
        self._singly = not all(f.pointwise for f in callables_in(trees))
        count = discr.nodes.total if self._singly else min(_NODES, _POINTS // paths)
        self._loss = TamingLoss(discr, discr.nodes.sample(count), self._singly, rows)
        self._excursions, self._repairs = Excursions(discr, self._loss.nodes), Repairs(discr)
        self._watches_means = "means" in discr.kinds
        self.width = COMMON + len(discr.states) * _OWN

    def renewed(self, discr: Discretisation, rows: Any) -> ReactionMeter:
        """For a changed problem, with no repeat of a warning."""
        meter = ReactionMeter(discr, 1, rows)
        meter._has_warned, meter.is_driven = self._has_warned, self.is_driven
        return meter

    def read(self, states: Array, n: int, repaired: Array | None = None) -> Array:
        """A row for each of these states of step n. `repaired` is as in `Repairs.read`."""
        if self._singly and len(states) > 1:
            each = [None] * len(states) if repaired is None else list(repaired[:, None])
            return np.vstack([self.read(z[None], n, k) for z, k in zip(states, each, strict=True)])
        loss, t = self._loss(states, n * self._discr.dt), n * self._discr.dt
        if self._watches_means and (message := mean_feedback(self._discr, states[0], t)):
            self._watches_means = False
            warn(message)
        own = np.concatenate([loss, self._repairs.read(states, t, repaired)], axis=-1)
        parts = loss[..., :4].max(axis=1), self._excursions.read(states, n)
        return np.concatenate([*parts, own.reshape(len(states), -1)], axis=1)

    def warn_of_start(self, readings: Array, where: str = "at the initial state") -> None:
        """An untamed step that is unstable at the start will not recover."""
        slope = readings[:, 2].max()
        is_news = not self._has_warned and not self._discr.is_unstable
        if self._discr.taming.kind == "none" and is_news and self._overshoots(slope, 2):
            self._has_warned = True
            warn(self._overshoot(slope, where))

    def judge(self, readings: Mapping[int, Array], quiet: bool = False) -> Reaction:
        """Sum up the readings, which have a row for each path at each step, and warn if need be."""
        if not readings:
            return Reaction()
        steps = np.array(sorted(readings))
        means = np.array([readings[n].sum(axis=0) / len(readings[n]) for n in steps.tolist()])
        later = means[4 * steps >= steps[-1]]
        steepest = max(rows[:, 3].max() for rows in readings.values())
        found = Reaction(*[*later[:, :3].mean(axis=0).tolist(), float(steepest)])
        if quiet or self._has_warned:
            return found
        is_whole = ~np.isnan(means[:, -1])
        own = means[is_whole, COMMON:].reshape(is_whole.sum(), len(self._discr.states), _OWN)
        message = self._of_taming(found, steps[is_whole], own[..., : len(LOSS)])
        message = message or self._of_overshoot(later) or self._of_excursions(readings)
        if len(own):
            message = message or self._repairs.verdict(steps[is_whole], own[..., len(LOSS) :])
        if message:
            self._has_warned = True
            warn(message)
        return found

    def _of_taming(self, found: Reaction, steps: Array, loss: Array) -> str | None:
        discr, kind = self._discr, self._discr.taming.kind
        if kind == "none":
            return None
        if len(steps) > 1:
            if not (harm := worst_harm(discr, steps * discr.dt, loss, self.is_driven)):
                return None
            if message := runaway(discr, steps * discr.dt, loss):
                return message
            share, what, shortening = harm.removed, harm.what, harm.shortening
            name = list(discr.problem.fields)[harm.field]
            effect = f"That moves {name} by about {100 * harm.effect:.0f}%"
            if harm.effect > 0.5:
                effect = f"So {name} is that of another equation"
        else:  # of a start, or of an old checkpoint
            share, what = max((found.removed, "the reaction"), (found.noise_removed, "the noise"))
            if share <= MAX_REMOVED:
                return None
            effect = "So the result is that of another equation"
            shortening = 0.1 / found.dt_slope if found.dt_slope > 0.2 else 1
        remedy = f"Lower dt to about {min(shortening, 0.5) * discr.dt:.2g}."
        if kind in PAPER:
            rest = "." if shortening > 0.7 else f", and {remedy.lower()}"
            remedy = f'Set taming = "slope", which is free of units{rest}'
        return (
            f'The taming ("{kind}") removed {100 * share:.{int(share < 0.02)}f}% of {what} at '
            f"the states that the run visits. {effect}. {remedy}"
        )

    def _of_overshoot(self, later: Array) -> str | None:
        slopes = later[:, 2]
        if self._discr.taming.kind == "slope":  # which never overshoots but by a leap off f′ = 0
            slopes = slopes * (1 - later[:, 0]) / 1.2
        often = float(np.quantile(slopes, 0.8, method="lower"))
        if not (self._overshoots(often, 1) or self._overshoots(slopes[-1], 2)):
            return None
        slope = max(np.quantile(later[:, 2], 0.8, method="lower"), later[-1, 2])
        return self._overshoot(slope, "at the states that the run visits")

    def _of_excursions(self, readings: Mapping[int, Array]) -> str | None:
        steps, columns = sorted(readings), np.s_[:, 4:COMMON]
        first = readings[steps[0]][columns]
        start = np.r_[first[:, 0].min(), first[:, 1:].max(axis=0)]
        later = np.vstack([readings[n][columns] for n in steps if 4 * n >= steps[-1]])
        rows = np.vstack([start, *(readings[n][columns] for n in steps)])
        return self._excursions.verdict(rows, later)

    def _overshoots(self, slope: float, limit: float) -> bool:
        discr = self._discr
        if slope <= limit or discr.is_implicit:
            return False
        # Diffusion only helps, and λ₁ costs an eigenvalue problem.
        return slope > limit + discr.dt * discr.lowest_rate

    def _overshoot(self, slope: float, where: str) -> str:
        discr = self._discr
        if discr.taming.kind == "slope":
            effect, other = "the step does not follow the reaction", ""
        else:
            effect, other = "the explicit f overshoots", ' taming = "slope" is stable at any dt.'
            if discr.taming.kind == "none":
                effect = "the untamed f overshoots"
                if discr.scheme.taming != "none":
                    effect += " (a linear f or a slower one is not tamed)"
        return (
            f"dt · |f′| is {slope:.3g} {where}, so {effect}. Lower dt to about "
            f"{0.1 * discr.dt / slope:.2g}.{other}"
        )
