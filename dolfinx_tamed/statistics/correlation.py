"""The two-point function and the structure factor, with their error bars."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.statistics.delta import tangent
from dolfinx_tamed.statistics.estimates import Estimate, estimates_as_text
from dolfinx_tamed.tables import Table


@dataclass(frozen=True)
class Correlation:
    """Of one field, whose mean over the domain and over all the states is m.

    Attributes:
        value: The mean of (u(x) − m)(u(y) − m) over the pairs of points at each `distance`.
        structure: On a box, the mean of |∫ u exp(−ikx) dx|² / volume at each `wavenumber`.
        length: The distance at which `value` has first fallen by a factor of e.
        decay_length: The further distance to the next factor of e. For a tail like exp(−r/ξ)
            this is ξ, whatever lies at short range. Either is NaN if it does not fall so far.
    """

    distance: Array
    value: Array
    stderr: Array
    wavenumber: Array
    structure: Array
    structure_stderr: Array
    length: Estimate
    decay_length: Estimate

    @classmethod
    def of(
        cls, distance: Array, wavenumber: Array, samples: Array, error: Callable[[Array], float]
    ) -> Correlation:
        """`samples` has what `Pairs` gives as its last axis. `error` is that of their mean."""
        count = len(distance)

        def function(means: Array) -> Array:
            m, products, singles, waves = np.split(means, [1, 1 + count, 1 + 2 * count], axis=-1)
            value = products - m * (2 * singles - m)
            first, second = (_falls_to(distance, value, math.exp(-k)) for k in (1, 2))
            return np.concatenate([value, waves, first, second - first], axis=-1)

        line = tangent(function, samples)
        errors = np.array([error(terms) for terms in np.moveaxis(line.terms, -1, 0)])
        lengths = (Estimate(float(line.value[k]), float(errors[k])) for k in (-2, -1))
        waves = line.value[count:-2], errors[count:-2]
        return cls(distance, line.value[:count], errors[:count], wavenumber, *waves, *lengths)


type Correlations = Correlation | dict[str, Correlation] | None  # a system's are by field


def summary_of(found: Correlations) -> dict[str, Any]:
    each = {
        name: {"length": own.length.summary(), "decay_length": own.decay_length.summary()}
        for name, own in _named(found).items()
    }
    return {"correlation": each} if each else {}


def tables_of(found: Correlations) -> dict[str, Table]:
    by_distance, by_wave = dict[str, Array](), dict[str, Array]()
    for name, own in _named(found).items():
        by_distance |= {"distance": own.distance, f"{name}:mean": own.value}
        by_wave |= {"wavenumber": own.wavenumber, f"{name}:mean": own.structure}
        by_distance[f"{name}:stderr"], by_wave[f"{name}:stderr"] = own.stderr, own.structure_stderr
    tables = {"correlation": by_distance, "structure": by_wave}
    return {name: table for name, table in tables.items() if any(map(len, table.values()))}


def lengths_of(found: Correlations) -> Mapping[str, Estimate]:
    return {
        f"{kind}({name})": getattr(own, kind)
        for name, own in _named(found).items()
        for kind in ("length", "decay_length")
    }


def further_text(derived: Mapping[str, Estimate], found: Correlations) -> str:
    """What a study prints below its observables."""
    tables = {"derived": derived, "correlation": lengths_of(found)}
    is_long = any(math.isnan(length.mean) for length in tables["correlation"].values())
    note = "\nA length is missing where C(r) does not fall that far within the domain." * is_long
    return "".join(f"\n\n{estimates_as_text(rows, k)}" for k, rows in tables.items() if rows) + note


def _named(found: Correlations) -> Mapping[str, Correlation]:
    return {"u": found} if isinstance(found, Correlation) else found or {}


def _falls_to(distance: Array, value: Array, share: float) -> Array:
    """Where each row first falls to this share of its start. Between shells it is exponential."""
    shares = value / value[..., :1]
    after = np.argmax(shares <= share, axis=-1, keepdims=True)
    high, low = (np.take_along_axis(shares, k, -1) for k in (after - 1, after))
    part = np.where(
        low > share / 100, np.log(high / share) / np.log(high / low), (high - share) / (high - low)
    )
    return np.where(
        after > 0, distance[after - 1] + part * (distance[after] - distance[after - 1]), np.nan
    )
