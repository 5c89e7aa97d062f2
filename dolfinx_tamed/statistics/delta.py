"""Error bars of functions of means, by the delta method."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import warn
from dolfinx_tamed.statistics.estimates import Estimate


class Tangent(NamedTuple):
    """A function of some means, made linear about them. Each array's last axis is its outputs.

    Attributes:
        value: At the means.
        terms: One for each sample. Their mean is `value`, and has the same standard error.
    """

    value: Array
    terms: Array


def tangent(
    function: Callable[[Array], Array], samples: Array, means: Array | None = None
) -> Tangent:
    """`samples` has the quantities as its last axis, and `function` acts along that one."""
    others = tuple(range(samples.ndim - 1))
    with np.errstate(all="ignore"):
        centre = samples.mean(axis=others)
        means = centre if means is None else means
        moves, value = (samples - centre) / math.sqrt(samples[..., 0].size), function(means)
        # Over a hundredth of a standard error, so in any units.
        slopes = function(means + moves / 100) - function(means - moves / 100)
        slopes *= 50 * math.sqrt(samples[..., 0].size)
        return Tangent(value, value + (slopes - slopes.mean(axis=others)))


def derived_estimates(
    names: Sequence[str],
    function: Callable[[Array], Array],
    samples: Array,
    means: Array,
    error: Callable[[Array], float],
) -> dict[str, Estimate]:
    """Of the function's outputs, with a warning of any whose error bar is unsound."""
    if not names:
        return {}
    estimates, line = {}, tangent(function, samples, means)
    bends = _bends(function, samples, means, error)
    for k, name in enumerate(names):
        estimates[name] = found = Estimate(float(line.value[k]), error(line.terms[..., k]))
        if not math.isfinite(found.mean):
            warn(f"derived.{name} is not finite at these means. Check its formula.")
        elif line.terms[..., k].size > 1 and not bends[k] <= found.stderr / 3 + 1e-9 * abs(
            found.mean
        ):
            warn(
                f"derived.{name} is far from linear over the errors of its means, as near a kink, "
                "or a zero of a square or of a denominator, so its own error bar is unsound. "
                "Take more samples, or a longer run."
            )
    return estimates


def _bends(
    function: Callable[[Array], Array],
    samples: Array,
    means: Array,
    error: Callable[[Array], float],
) -> Array:
    """The bias from curvature, felt two standard errors out along each axis of the means' law."""
    with np.errstate(all="ignore"):
        errors = np.nan_to_num([error(column) for column in np.moveaxis(samples, -1, 0)])
        gaps = (samples - means).reshape(-1, len(means))
        scaled = np.nan_to_num(gaps / np.sqrt(np.mean(gaps**2, axis=0)))
        variances, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
        moves, value = 2 * (axes * np.sqrt(variances.clip(0))).T * errors, function(means)
        second = (function(means + moves) - value) + (function(means - moves) - value)
        return np.asarray(abs(second).sum(axis=0) / 8)


def independent_error(terms: Array) -> float:
    """The standard error of the mean of independent terms."""
    with np.errstate(all="ignore"):
        return float(terms.std(ddof=1) / math.sqrt(terms.size)) if terms.size > 1 else math.nan
