"""The step's bias in a passage, from twins: the same Brownian paths at half the step.

It has three parts, each with its own order in dt, and they may have opposite signs.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import warn
from dolfinx_tamed.statistics.bias import Change, extrapolate, margin
from dolfinx_tamed.statistics.delta import independent_error
from dolfinx_tamed.statistics.estimates import Bias

LIMIT = 0.02  # of the result, above which its bias draws a warning
_ROOT = 1 / (1 - math.sqrt(0.5))  # a bias of order ½, over what halving dt takes from it
_IN_DOUBT = 2.7  # the same for an order of ½ or 1, and within about a third of both
_WAYS = {"time": ("short", "long"), "probability": ("low", "high")}


@dataclass(frozen=True)
class Lateness:
    """Each array has a term for each independent sample or repeat. Their mean is what counts.

    Attributes:
        plain: The result at dt.
        change: That less the result at dt/2.
        rounded: What waiting for the end of the step adds. Its order is 1.
        scheme: What halving dt takes away if the target is still tested only every dt.
        missed: What testing it every dt/2 then takes away: the paths that touch the target and
            turn back between two tests. Its order is ½.
        orders: Those that `scheme` may have.
    """

    plain: Array
    change: Array
    rounded: Array
    scheme: Array
    missed: Array
    orders: tuple[float, ...]

    @property
    def share(self) -> float:
        """The bias over the result. It is not finite if no twin arrives, or no path."""
        return float(self._parts.sum(axis=0).mean())

    @property
    def error(self) -> float:
        """The standard error of `share`."""
        return _error(self._parts.sum(axis=0))

    def is_settled(self, is_costly: bool) -> bool:
        """Whether more twins would hardly change the verdict, or not by enough if they cost."""
        size, error, count = abs(self.share), self.error, len(self.plain)
        # A few paths whose twins go another way make the bias, and none may have come up yet.
        unseen = math.hypot(error, _ROOT * _error(self._relative(self.plain)) / math.sqrt(count))
        is_clear = size - margin(count) * error > LIMIT and error < size / (5 if is_costly else 10)
        is_slight = size < (max(LIMIT - error, self._noise) if is_costly else LIMIT - 2 * unseen)
        return math.isfinite(size) and (is_clear or is_slight or unseen < LIMIT / 8)

    @property
    def matters(self) -> bool:
        """Whether the bias is above the limit, and is no accident at the 1% level."""
        missed = self._parts[2]
        size, doubt = abs(float(missed.mean())), margin(math.inf, 0.995) * _error(missed)
        if size and self.share * missed.mean() > 0:  # even a few real delays cannot average to 0
            doubt = -size * math.expm1(-doubt / size)
        chance = margin(len(missed), 0.995) * self._noise
        return not abs(self.share) <= max(LIMIT, math.hypot(chance, doubt))

    def divisor(self) -> int:
        """A round number by which to divide dt, for a bias of half the limit."""
        rounded, scheme, missed = abs(self._parts.mean(axis=1))
        # A rare time is exponential in the step's error, so it is its logarithm that has an order.
        change = min(float(self._relative(self.change).mean()), 0.999)
        allowed = LIMIT / 2 * (change / -math.log1p(-change) if change else 1)
        for k in (k * 10**power for power in range(12) for k in (2, 5, 10)):
            if rounded / k + scheme / k ** self.orders[0] + missed / math.sqrt(k) < allowed:
                return int(k)
        return 10

    def bias(self, mean: float, finer: Lateness | None) -> Bias:
        """Of this result. `finer` is the same at dt/2, where the scheme's order is in doubt."""
        first, second = self.of(self.scheme), finer.of(finer.scheme) if finer else None
        own = extrapolate(mean - float(self.change.mean()), first, second, self.orders)
        rest = self.rounded + _ROOT * self.missed
        if finer is None:
            stderr = _error(rest + self._factor * self.scheme)
        else:
            stderr = math.hypot(own.stderr, _error(rest))
        order = min(own.order, 0.5 if self.missed.any() else 1)
        return replace(own, estimate=own.estimate + float(rest.mean()), stderr=stderr, order=order)

    def of(self, terms: Array) -> Change:
        rounding = 1e-9 * abs(float(self.plain.mean()))
        return Change(float(terms.mean()), _error(terms), max(len(terms), 2), rounding)

    @property
    def _noise(self) -> float:
        """Chance can give `scheme` either sign, but each term of `missed` is a real delay."""
        return _error(self._parts[:2].sum(axis=0))

    @property
    def _factor(self) -> float:
        return _IN_DOUBT if self.orders[0] < 1 else 1 / (1 - 0.5 ** self.orders[0])

    @property
    def _parts(self) -> Array:
        parts = self.rounded, self._factor * self.scheme, _ROOT * self.missed
        return self._relative(np.array(parts))

    def _relative(self, terms: Array) -> Array:
        with np.errstate(all="ignore"):
            shares = terms / self.plain.mean()
        return np.where(np.isfinite(shares), shares, math.nan)


def warn_of_lateness(found: Mapping[str, Lateness], dt: float) -> bool:
    """Of the "time" and the "probability", and return whether there was anything to warn of."""
    late = {name: own for name, own in found.items() if own.matters}
    if any(math.isnan(own.share) for own in late.values()):
        warn(
            "The step's bias may decide the time: none of the same paths arrives at dt/2. Lower "
            f"scheme.dt from {dt:g} a lot, or raise run.t_end."
        )
    elif late:
        effects = " and ".join(_effect(name, own) for name, own in late.items())
        worst = max(late.values(), key=Lateness.divisor)
        cause = (
            "Paths that touch the target and turn back within a step are missed, which falls only "
            "like the root of dt. "
        ) * bool(_ROOT * abs(worst.missed.mean()) > abs(worst.share * worst.plain.mean()) / 2)
        warn(
            f"The step's bias makes {effects}, as the same paths at dt/2 show. {cause}Lower "
            f"scheme.dt from {dt:g} to {dt / worst.divisor():.12g}, for a bias under {LIMIT:.0%}."
        )
    return bool(late)


def _effect(name: str, own: Lateness) -> str:
    way, size = _WAYS[name][own.share > 0], abs(own.share)
    if size > 0.5:
        return f"the {name} far too {way}"
    doubt = f" ± {own.error:.0%}" if own.error > 0.005 else ""
    return f"the {name} too {way} by about {size:.0%}{doubt}"


def _error(terms: Array) -> float:
    """Of the mean of terms that may be too large to square. One alone is not random."""
    scale = float(abs(terms).max())
    has_spread = len(terms) > 1 and 0 < scale < math.inf
    return independent_error(terms / scale) * scale if has_spread else 0
