"""The numbers along an axis or a colour bar: short and round, whatever the units."""

import math
from dataclasses import dataclass
from typing import Any, Self

from matplotlib.axis import Axis

from dolfinx_tamed.plots.digits import digits

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MAX_DIGITS, _MAX_STEPS = 6, 7.5


@dataclass(frozen=True)
class Ruler:
    """It shows a value from `low` to `high` as (value - background) / 10^power."""

    low: float
    high: float
    background: float
    power: int

    @classmethod
    def between(cls, low: float, high: float) -> Self:
        middle, half, background = low / 2 + high / 2, high / 2 - low / 2, 0.0
        if digits(max(-low, high), half / 5) > _MAX_DIGITS:
            # The shortest number that is near the values.
            near = (float(f"{middle:.{k}e}") for k in range(17))
            background = next(x for x in near if abs(x - middle) <= 2 * half)
        reach = max(background - low, high - background)
        power = 0 if 0.01 <= reach < 1e5 else 3 * math.floor(math.log10(reach) / 3 + 0.01)
        return cls(low, high, background, max(power, -306))

    @property
    def limits(self) -> tuple[float, float]:
        return self.shown(self.low), self.shown(self.high)

    def widened(self, slack: float) -> tuple[float, float]:
        """The limits, out to a round number where that adds less than this share of their span."""
        low, high = self.limits
        span = high - low
        step = 10.0 ** math.floor(math.log10(span / 2))
        below, above = low % step, -high % step
        low -= below if below < slack * span else 0
        high += above if above < slack * span else 0
        return low - 1e-6 * span, high + 1e-6 * span  # or rounding may drop a tick at the end

    def shown(self, values: Any) -> Any:
        return (values - self.background) / 10.0**self.power

    def true(self, shown: Any) -> Any:
        return self.background + shown * 10.0**self.power

    def label(self, name: str) -> str:
        """As in `x / 10⁻⁹` or `(u − 300) / 10⁻⁶`."""
        if self.background:
            size = repr(abs(self.background)).removesuffix(".0")
            name = f"{_as_one(name)} {'−' if self.background > 0 else '+'} {size}"
        return f"{_as_one(name)} / 10{str(self.power).translate(_RAISED)}" if self.power else name

    def mark(self, axis: Axis, name: str, inches: float) -> None:
        """Give an axis of that length, whose limits are set, its label and its ticks."""
        low, high = axis.get_view_interval()
        ticks, texts = _ticks(low, high, inches, axis is axis.axes.xaxis)
        axis.set_ticks(ticks, [text.replace("-", "−") for text in texts])
        axis.set_label_text(self.label(name), parse_math=False)


def _ticks(low: float, high: float, inches: float, is_level: bool) -> tuple[list[float], list[str]]:
    """The closest multiples of 1, 2 or 5 that have room, and at least two."""
    power, chosen = math.floor(math.log10((high - low) / _MAX_STEPS)), None
    for digit, exponent in ((d, e) for e in range(power, power + 3) for d in (1, 2, 5)):
        step = digit * 10.0**exponent
        ticks = [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
        if len(ticks) < 2:
            break
        chosen = ticks, [f"{tick:.{max(-exponent, 0)}f}" for tick in ticks]
        room = 0.2 + 0.09 * max(map(len, chosen[1])) if is_level else 0.28
        if (high - low) / step <= min(inches / room, _MAX_STEPS):
            break
    assert chosen
    return chosen


def _as_one(name: str) -> str:
    return f"({name})" if " " in name else name
