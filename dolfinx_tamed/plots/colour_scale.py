"""The scale of a picture's values.

Graphics cards work in single precision, and so do some of VTK's filters. They are given only
values of order 1, and the true ones appear in the labels.
"""

from dataclasses import dataclass
from typing import Any, Self

from dolfinx_tamed.plots.digits import digits, rounded

_ROUNDING = 1e-14


@dataclass(frozen=True)
class ColourScale:
    """The values from `middle - half` to `middle + half`.

    Attributes:
        signed: Whether they have both signs, so that the middle is 0.
        constant: Whether they differ by rounding at most, so that `half` is arbitrary.
    """

    middle: float
    half: float
    signed: bool = False
    constant: bool = False

    @classmethod
    def between(cls, low: float, high: float) -> Self:
        reach, middle, half = max(-low, high), low / 2 + high / 2, high / 2 - low / 2
        if half <= _ROUNDING * reach:
            return cls(middle, reach or 1.0, constant=True)
        if min(-low, high) > 0.01 * reach:  # more than a slight undershoot
            return cls(0.0, reach, signed=True)
        return cls(middle, half)

    @property
    def map(self) -> str:
        return "RdBu_r" if self.signed else "viridis"

    def unit(self, values: Any) -> Any:
        """The values, mapped to between -1 and 1."""
        return (values - self.middle) / self.half

    def text(self, value: float) -> str:
        return rounded(value, self.half * (1e-9 if self.constant else 1e-2))

    def labels(self, name: str) -> tuple[str, float, str]:
        """A colour bar's title, the background that its labels leave out, and their format."""
        count = digits(abs(self.middle) + self.half, self.half / 10, 3)
        if count <= 6:
            return name, 0.0, f"%.{count}g"
        # The shortest number that is near the values.
        near = (float(f"{self.middle:.{k}e}") for k in range(17))
        background = next(x for x in near if abs(x - self.middle) <= 2 * self.half)
        name, sign = f"({name})" if " " in name else name, "-" if background > 0 else "+"
        return f"{name} {sign} {repr(abs(background)).removesuffix('.0')}", background, "%.3g"
