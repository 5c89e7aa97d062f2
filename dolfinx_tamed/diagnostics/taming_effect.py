"""How far the taming has moved a run's answer, estimated from the readings of what it removed.

The taming does harm in four ways. It slows a field's clock, and the lag adds up over the run. It
shifts a balance between the reaction and what drives it. It moves fronts. And it changes the spread
under noise.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.diagnostics.taming_loss import LOSS
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points
from dolfinx_tamed.model.fronts import fronts
from dolfinx_tamed.model.taming import PAPER
from dolfinx_tamed.model.values import callables_in
from dolfinx_tamed.parallel import together

MAX_EFFECT = 0.02
_AIM = 0.005  # of a remedy
_NOISY = 0.2  # the share of its scale from which a field counts as noisy
_WINDOW = 8  # readings, which span a factor of 4 in time


def accumulated(times: Array, rates: Array, fading: Array, first: float = 0.0) -> Array:
    """y′ = rate − fading · y at the times, with one value of each between two of them."""
    spans = np.diff(times)
    decay = np.maximum(fading * spans, 1e-300)
    values, gains = [first], rates * spans * (-np.expm1(-decay) / decay)
    for gain, kept in zip(gains.tolist(), np.exp(-decay).tolist(), strict=True):
        values.append(values[-1] * kept + gain)
    return np.array(values)


def lasting(times: Array, values: Array) -> float:
    """The level above which they stay for a tenth of the time."""
    order = np.argsort(-values)
    spans = np.convolve(np.diff(times), [0.5, 0.5]) if len(times) > 1 else np.ones(1)
    return float(values[order[np.argmax(spans[order].cumsum() > 0.1 * spans.sum())]])


@dataclass(frozen=True)
class Harm:
    """What the taming did to one field.

    Attributes:
        effect: The share of the field's scale by which that moved it.
        removed: The share of `what` that it took, where and when that was largest of late.
        shortening: The factor on dt with which the slope taming would do no harm.
    """

    field: int
    effect: float
    removed: float
    what: str
    shortening: float


def worst_harm(discr: Discretisation, times: Array, loss: Array, is_driven: bool) -> Harm | None:
    """If some field's is above `MAX_EFFECT`. Collective.

    Args:
        loss: The means of `LOSS` over the paths, as [reading, field, column].
        is_driven: Whether the caller gave the increments.
    """
    harms, is_random = [], bool(is_driven or discr.noise)
    with np.errstate(all="ignore"):
        fields = [_History(times, loss[:, k], discr, k) for k in range(loss.shape[1])]
        for k, (field, taming) in enumerate(zip(fields, discr.tamings, strict=True)):
            if not (field.loss.any() or field.noise_removed.any()):
                continue
            group = {j: fields[j] for j in (taming.coupling.members if taming.coupling else [k])}
            is_forced = any(discr.tamings[j].drift.has(s.t) for j in group)
            fading = np.array([own.forgetting(is_forced) for own in group.values()]).min(axis=0)
            has_noise = is_random and any(j.noise.any() for j in group.values())
            # What may cost a solve is worked out only if it could change the verdict.
            moved = field.of_fronts(discr) if discr.is_plain else 0.0
            if max(moved, *(field.effect(fading, None, j) for j in {0, has_noise})) <= MAX_EFFECT:
                continue
            spread = max(own.spread(discr, j) for j, own in group.items()) if has_noise else 0
            effect = max(moved, field.effect(fading, discr.fields[k].lowest_rate, spread))
            if effect > MAX_EFFECT:
                harms.append(Harm(k, effect, *field.cause(effect, spread)))
    return max(harms, key=lambda harm: harm.effect, default=None)


class _History:
    """One field's readings, with the columns of `LOSS` as attributes."""

    def __init__(self, times: Array, readings: Array, discr: Discretisation, number: int) -> None:
        tau, taming = discr.dt * discr.scheme.reaction_share, discr.tamings[number]
        vars(self).update(zip(LOSS, readings.T, strict=True))
        self._times, self._tau, self._later = times, tau, 4 * times >= times[-1]
        self._is_papers, self._sizes = taming.kind in PAPER, np.maximum(-self.low, self.high)
        # Of the reaction: where most is lost, and on average. Under noise the first is an outlier.
        self._worst = _share(self.loss, self.size).clip(0, 1)
        self._usual = _share(self.mean_loss, self.mean_size).clip(0, 1)
        self._seen = _share(-np.diff(np.log(self.speed)), np.diff(times)).clip(0)
        # Euler holds F for a step, which gains time as F falls. `_net` is what stays of the loss.
        fall = np.minimum(-np.log(self.echo), 2 * tau * np.r_[self._seen, self._seen[-1]])
        gained = _share(self.speed * (fall / -np.expm1(-fall) - 1), self.loss)
        if self._is_papers and not taming.equation.source_tree.is_zero:
            gained *= np.gradient(self._sizes) < 0  # against a source, a loss is a gain as well
        self._net = 1 - gained * (discr.scheme.order == 1 and not taming.coupling)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Array: ...

    def forgetting(self, is_forced: bool) -> Array:
        """The rate at which a lag fades, between the readings.

        A reaction that relaxes by itself keeps its lag. One that would relax faster than it is
        seen to is held by diffusion, noise or a source, and follows their clock.
        """
        relaxing, seen = (1 - abs(self.echo)) / self._tau, self._seen
        if is_forced:  # then it may relax for only a part of each period
            back = (np.arange(len(seen))[:, None] - np.arange(_WINDOW)).clip(0)
            return np.asarray(np.median((relaxing[1:] / 2 - seen)[back], axis=1).clip(0))
        rates = (np.minimum(relaxing[1:], relaxing[:-1]) / 2 - seen).clip(0)
        # A reading of an oscillator may fall where it relaxes, but hardly four in a row.
        rates = np.concatenate([[0, 0], rates])
        return np.minimum(np.minimum(rates[2:], rates[1:-1]), rates[:-2])

    def spread(self, discr: Discretisation, number: int) -> float:
        """How much of the field's scale its own noise makes up, from 0 to 1. Collective."""
        if not (g := self.noise[self._later].mean()):
            return 0.0
        drivers = [k for k in discr.drivers if k.number == number] or discr.drivers
        if not all(noises := [driver.noise for driver in drivers]):
            return 1.0
        variance = max(noise.peak_variance() for noise in noises if noise)
        memory = min(self._times[-1], 0.5 / np.median(self.steepness[self._later]))
        return float(np.fmin(4 * g * math.sqrt(variance * memory) / self._scales[1], 1))

    def of_fronts(self, discr: Discretisation) -> float:
        """Over the time for which the field was in two wells at once. Collective."""
        low, high, effects = self.low.min(), self.high.max(), [0.0]
        trees = discr.taming.drift, discr.taming.f_tau(self._tau)
        length, spans = math.hypot(*discr.problem.geometry.lengths), np.gradient(self._times)
        is_pointwise = all(k.pointwise and not k.communicates for k in callables_in(trees[0]))
        with together(discr.comm):
            for node in np.flatnonzero(discr.nodes.labels == 0) if is_pointwise else ():
                place = at_points(discr.nodal_fields[:, node]) | {"t": self._times[-1]}
                for front in fronts(*trees, 2 * low - high, 2 * high - low, **place):
                    a, b = front.wells
                    is_there = (self.low < 0.8 * a + 0.2 * b) & (self.high > 0.2 * a + 0.8 * b)
                    if front.fits(discr.fields[0].kappa_range[1], length):
                        effects.append(front.effect(float(spans @ is_there)))
        return float(discr.comm.allreduce(max(effects), MPI.MAX))

    def effect(self, fading: Array, damping: float | None, spread: float) -> float:
        """At the end, or for a tenth of the time.

        `damping` is the least rate of diffusion. With None, the worst that it could be is taken.
        """
        # Diffusion may only just hold a reaction that feeds itself, as on the edge of runaway.
        feedback = self.growth.clip(0) / damping if damping else 0.0 * self.growth
        feedback = 0.9 * (self.growth > 0) if damping is None else feedback * (feedback < 1.5)
        gain, damping = 1 / np.maximum(1 - feedback, 0.1), damping or 0.0
        times, (whole, last), is_noisy = self._times, self._scales, spread > _NOISY
        shares = self._usual if is_noisy else self._worst
        delay = self._lag(shares, fading) * self._rate(is_noisy)
        # A balance shifts by the loss over the rate that restores it. Where that rate is 0, as in
        # a front, the shape still changes by less than half of the share that is lost.
        loss = self.loss * abs(self._net).clip(0, 1)
        limit = 0.4 * loss / self.speed
        if is_noisy:
            loss, limit = self.mean_loss * self._later, 0.4 * shares / (1 - shares)
        shift = loss * np.minimum(times, gain / (damping + (-self.growth).clip(0)))
        at_end, before = (
            np.fmax(_share(delay, scale), np.fmin(_share(shift, scale), gain * limit))
            for scale in (last, whole)
        )
        other = spread * self._of_spread(damping) if is_noisy else self._of_decay(damping)
        return float(max(at_end[-1], lasting(times, before), other))

    def cause(self, effect: float, spread: float) -> tuple[float, str, float]:
        """The last three members of a `Harm`."""
        is_noisy = spread > _NOISY
        shares = self._usual if is_noisy and not self._in_a_spot else self._worst
        late, of_noise = shares[self._later].mean(), self.noise_removed[self._later].mean()
        removed, what = (late if late > 0.1 * shares.max() else shares.max()), "the reaction"
        if is_noisy and of_noise > late:
            removed, what = of_noise, "the noise"
        # z = τ|f′|, where it matters. The slope taming's own loss tells it.
        kept, spans = np.maximum(1 - shares, 1e-12), np.gradient(self._times)
        z = self.dt_slope if self._is_papers else np.sqrt(kept**-2 - 1)
        # The run has covered only the part `kept` of its way. The rest is taken to be like its end.
        lag, ways = max(spans @ shares, spans.sum() * of_noise, 1e-300), spans * kept
        ways[-1] += max(lag - 0.1 * spans.sum(), 0)
        per_lag, factors = min(effect, 10) / lag / max(kept[-1], 0.01), 0.5 ** np.r_[0:200:0.25]
        eulers = np.outer(factors, shares * abs(1 - self._net))  # the loss no longer hides it
        losses = np.hypot(1, np.outer(factors, z)) - 1 + eulers
        suffices = (per_lag * (losses @ ways) < _AIM) & (losses[:, self._later].mean(1) < 2 * _AIM)
        return float(removed), what, float(factors[suffices.argmax()])

    @cached_property
    def _scales(self) -> tuple[float, float]:
        """What an error is measured against: over the whole run, and at its end.

        That is the range of the field, which is free of its origin. A field that ends smaller, as
        in decay or early growth, is judged by that size, unless it has as good as vanished.
        """
        times, sizes = self._times, self._sizes
        reach = self.size[-1] * min(times[-1], 1 / self.steepness[-1])  # of a field that is frozen
        whole = max(self.high.max() - self.low.min(), reach, 1e-6 * sizes.max())
        half = sizes[max(np.searchsorted(times, times[-1] / 2, "right") - 1, 0) :]
        changes = np.diff(half)
        is_monotone = (changes >= 0).all() or (changes <= 0).all()
        return whole, min(whole, max(half[-1], 1e-3 * half[0]) if is_monotone else half.max())

    def _lag(self, rates: Array, fading: Array) -> Array:
        """The rates, summed over the steps, less what Euler's own error makes up for."""
        late, rows = (1 - self._tau / np.diff(self._times)) / 2, (rates, rates * self._net)
        own, net = (accumulated(self._times, k[:-1] + late * np.diff(k), fading) for k in rows)
        return np.minimum(own, abs(net))

    def _rate(self, is_noisy: bool) -> Array:
        """How fast the reaction changes the least, the greatest or the mean value.

        Diffusion may undo what it does, so it counts only as far as the change is seen.
        """
        values = np.array([self.low, self.high, self.mean])
        rates = abs(np.array([self.low_rate, self.high_rate, self.mean_rate]))
        steps = abs(np.diff(values, prepend=values[:, :1]))
        seen, way = steps / np.diff(self._times, prepend=-np.inf), steps.cumsum(axis=1)
        back = (np.arange(len(self._times)) - _WINDOW).clip(0)
        way = way - way[:, back]
        turned = way - abs(values - values[:, back])
        if is_noisy:
            seen = np.where(turned > 0.01 * way, 0, seen)
        else:  # the readings are too few to follow an oscillation
            seen = np.where(turned > 0.02 * self._scales[0], np.inf, 4 * seen)
        return np.asarray(np.minimum(rates, seen).max(axis=0))

    @property
    def _in_a_spot(self) -> float:
        """The share that is lost where most is, if that is more than noise would explain."""
        share = float(np.median(self._worst[self._later]))
        return share if share > 0.3 else 0.0

    def _of_decay(self, damping: float) -> float:
        """An error that fades no faster than the field itself stays as a share of it.

        With the paper's taming that counts however small the field gets, as its units may be.
        """
        times, sizes, (whole, last) = self._times, self._sizes, self._scales
        if not (sizes[-1] < whole / 2 and (np.diff(sizes[self._later]) <= 0).all()):
            return 0.0
        rates = np.minimum(_share(self.loss, sizes), 1 / self._tau)
        restoring = damping - (self.growth[1:] + self.growth[:-1]) / 2
        fading = (restoring + _share(np.diff(np.log(sizes)), np.diff(times))).clip(0)
        share = self._lag(rates, fading)[-1]
        visible = np.fmin(sizes[-1] / last, 1) * bool(last)
        return float(share if self._is_papers and sizes[-1] else share * visible)

    def _of_spread(self, damping: float) -> float:
        """The change of the spread under noise. Taming f and g alike only slows the clock."""
        removed, of_noise = (k[self._later].mean() for k in (self._usual, self.noise_removed))
        steepness = np.median(self.steepness[self._later])
        part = steepness / (steepness + damping) if steepness else 0.0
        return float(max(1.2 * abs(part * removed / 2 - of_noise), 0.1 * part * self._in_a_spot))


def _share(part: Array, whole: Array | float) -> Array:
    return np.nan_to_num(part / whole, posinf=0, neginf=0)
