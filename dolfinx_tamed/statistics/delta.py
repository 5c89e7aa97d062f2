"""Error bars of functions of means, by the delta method."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.errors import warn
from dolfinx_tamed.statistics.estimates import Estimate

type Array = NDArray[np.float64]


class Tangent(NamedTuple):
    """A function of some means, made linear about them. Each array's last axis is its outputs.

    Attributes:
        value: At the means.
        terms: One for each sample. Their mean is `value`, and has the same standard error.
        bend: The mean of what the tangent leaves out of a sample, to second order.
    """

    value: Array
    terms: Array
    bend: Array

    def is_crooked(self, k: int, stderr: float) -> bool:
        """Whether, over the means' own error, an output bends by a third of its standard error."""
        variance = float(self.terms[..., k].var())
        share = stderr**2 / variance if variance else 1 / self.terms[..., k].size
        return not abs(self.bend[k]) * share <= stderr / 3 + 1e-9 * abs(self.value[k])


def tangent(
    function: Callable[[Array], Array], samples: Array, means: Array | None = None
) -> Tangent:
    """`samples` has the quantities as its last axis, and `function` acts along that one."""
    others = tuple(range(samples.ndim - 1))
    with np.errstate(all="ignore"):
        centre = samples.mean(axis=others)
        means = centre if means is None else means
        moves, value = (samples - centre) / math.sqrt(samples[..., 0].size), function(means)
        # In shares of a standard error, so in any units. A second difference needs a longer step.
        slopes = (function(means + moves / 100) - function(means - moves / 100)) * 50
        bends = (function(means + moves / 10) - value) + (function(means - moves / 10) - value)
        slopes *= math.sqrt(count := samples[..., 0].size)
        bend = bends.mean(axis=others) * 50 * count
        return Tangent(value, value + (slopes - slopes.mean(axis=others)), bend)


def derived_estimates(
    names: Sequence[str], line: Tangent, error: Callable[[Array], float]
) -> dict[str, Estimate]:
    """Of a tangent's outputs, with a warning of any whose error bar is unsound."""
    estimates = {}
    for k, name in enumerate(names):
        estimates[name] = found = Estimate(float(line.value[k]), error(line.terms[..., k]))
        if not math.isfinite(found.mean):
            warn(f"derived.{name} is not finite at these means. Check its formula.")
        elif line.terms[..., k].size > 1 and line.is_crooked(k, found.stderr):
            warn(
                f"derived.{name} is far from linear over the errors of its means, as near a zero "
                "of a square or of a denominator, so its own error bar is unsound. Take more "
                "samples, or a longer run."
            )
    return estimates


def independent_error(terms: Array) -> float:
    """The standard error of the mean of independent terms."""
    with np.errstate(all="ignore"):
        return float(terms.std(ddof=1) / math.sqrt(terms.size)) if terms.size > 1 else math.nan
