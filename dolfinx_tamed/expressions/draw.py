"""A value inside a range, with a given mean and variance, from one normal.

`tamed_inside` of native/pointwise.c is the same in C.
"""

from typing import Any

import numpy as np

# In standard deviations from the nearer bound. From NEAR to FAR the draw turns into the Gaussian.
NEAR, FAR = 4.0, 6.0


def draw(mean: Any, kick: Any, spread: Any, extra: Any, low: Any, high: Any) -> Any:
    """Far from the bounds it is mean + kick + extra.

    Near one it is the quadratic-exponential draw of Andersen. Where that would reach the other
    bound, it is a uniform variable cut off at both.

    Args:
        kick: A centred normal, whose standard deviation is `spread`.
        extra: A small centred term, such as Milstein's, which is left out near a bound.
    """
    from scipy.special import ndtr  # slow to import

    mean, span = np.clip(mean, low, high), high - low
    side = np.where(mean - low <= high - mean, 1.0, -1.0)
    room = np.minimum(mean - low, high - mean)
    k, z = room / spread, side * kick / spread
    tail, gaussian = ndtr(-z), np.clip((k - NEAR) / (FAR - NEAR), 0, 1)

    bend = (1 - gaussian) / (2 * k + np.sqrt(4 * k * k - 2))
    slope = np.sqrt(1 - 2 * bend * bend)
    quadratic = room + spread * (slope * z + bend * (z * z - 1)) + gaussian * side * extra

    scale, alive = spread * (k + 1 / k) / 2, 2 * k * k / (k * k + 1)
    exponential = np.where(tail < alive, scale * np.log(alive / np.maximum(tail, 1e-300)), 0)

    is_quadratic = 3 * k * k >= 2
    reach = np.where(is_quadratic, room + spread * (5 * slope + 24 * bend), 14 * scale)
    distance = np.where(is_quadratic, quadratic, exponential)
    distance = np.where(reach > span, span * _cut_off(room / span, spread / span, tail), distance)
    value = np.where(side > 0, low + distance, high - distance)
    value = np.where(k >= FAR, mean + kick + extra, value)
    return np.clip(np.where((room > 0) & (spread > 0), value, mean) + 0 * kick, low, high)


def _cut_off(mean: Any, spread: Any, tail: Any) -> Any:
    """On [0, 1], for a mean of at most ½. It meets no end, the nearer one, or both.

    The variance cannot exceed mean · (1 − mean), which the two ends alone have.
    """
    top = 1.5 * (mean + spread * (spread / mean))
    between = 6 * (mean * (1 - mean) - spread * spread)
    both = np.where(between > 0, np.clip(0.5 + (mean - tail) / between, 0, 1), tail < mean)
    one = np.where(top <= 1, top * np.maximum(1 - tail * top / (2 * mean), 0), both)
    return np.where(np.sqrt(3) * spread <= mean, mean + np.sqrt(3) * spread * (1 - 2 * tail), one)
