"""Numbers as text, with the digits that matter."""

import math


def digits(size: float, resolution: float, least: int = 1) -> int:
    """How many significant digits of a number of that size show a change of `resolution`."""
    if not (0 < abs(size) < math.inf and 0 < resolution < math.inf):
        return least
    needed = math.floor(math.log10(abs(size))) - math.floor(math.log10(resolution)) + 1
    return max(least, min(needed, 17))


def rounded(value: float, resolution: float) -> str:
    """A value down to the first digit of `resolution`, as in 5400002.5, 300.00001 or 2e-09."""
    if abs(value) < resolution / 2:
        return "0"
    return f"{float(f'{value:.{digits(value, resolution)}g}'):.{digits(value, resolution, 6)}g}"
