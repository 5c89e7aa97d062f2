"""A user's callable as a function of arrays, and the trials that show how it may be called."""

import math
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from types import CodeType
from typing import Any

import numpy as np

from dolfinx_tamed import unsupported
from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.model.inputs.arguments import Binding, bind
from dolfinx_tamed.model.inputs.references import references, trial_of, words_of
from dolfinx_tamed.model.inputs.ufl_data import is_ufl

type Values = Mapping[str, Array]  # flat arrays by name, but x has the shape (3, n)

_NO_UFL = "A callable works on NumPy arrays. In it, use NumPy's functions, and a Constant's .value."
_POINTS = 41  # in a trial
_SCATTER: Any = np.arange(1, _POINTS + 1) * 0.6180339887 % 1


class Wrapped:
    """Takes arrays that broadcast, one for each of `names`, where x stands for x, y and z.

    Attributes:
        names: The quantities that the callable asks for, in the order in which they are offered.
        couples: Whether its value at a point was seen to depend on other points.
        is_random: Whether it was seen to give two answers for the same arguments.
        ranges: By name, the bounds outside which it is never called.
    """

    def __init__(self, function: Callable[..., Any], key: str, offered: Sequence[str]) -> None:
        self.function, self.key = function, key
        self.couples = self.is_random = self._tried = self._passed = self._needs_float = False
        self.ranges: Mapping[str, tuple[float, float]] = {}
        self.binding = bind(function, key, offered)
        if (offered[0] == "u" and self._calls_u_x()) or self._indexes_x_or_y():
            self.binding = bind(function, key, offered, by_name=False)
        asked = [name for name in offered if name in self.binding.gets.values()]
        self.names = asked or ["x" if "x" in offered else offered[0]]

    @property
    def pointwise(self) -> bool:
        """Whether it is shown to treat each point by itself, so that it may see many paths."""
        if not self._tried:
            self.examine(np.array([_SCATTER, _SCATTER[::-1], _SCATTER**2]))
        return self._passed and not self.couples and not self.is_random

    @property
    def communicates(self) -> bool:
        """Whether its code reduces over the ranks by itself."""
        codes = (c for c in references(self.function).values() if isinstance(c, CodeType))
        return any(w.lower() in ("allreduce", "allgather") for c in codes for w in words_of(c))

    def __call__(self, *arrays: Any) -> Array:
        shape = np.broadcast_shapes(*map(np.shape, arrays))
        if math.prod(shape) == 0:
            return np.zeros(shape)
        flat = (np.broadcast_to(array, shape).ravel() for array in arrays)
        values = {
            k: np.array([next(flat) for _ in "xyz"]) if k == "x" else next(flat) for k in self.names
        }
        several = "t" in values and np.size(arrays[-1]) > 1
        return (self._at_times(values) if several else self._at_one_time(values)).reshape(shape)

    def examine(self, x: Array) -> None:
        """Try it at some of these points, with u of several sizes."""
        x = x[:, (_SCATTER * x.shape[1]).astype(int)]
        sizes = [3 * _SCATTER - 1.4, 0.05 + 0.9 * _SCATTER, 1e-6 * _SCATTER, 1e3 * _SCATTER]
        trials = zip(sizes, (0.0, 0.37, 1e-3, 41.0), strict=True)
        self.try_on(
            *(
                {
                    k: x if k == "x" else np.full(_POINTS, t) if k == "t" else self._spread(k, u)
                    for k in self.names
                }
                for u, t in trials
            )
        )

    def try_on(self, *trials: Values) -> None:
        """Compare its values for all the points with those for two parts of them, in reverse.

        Every trial makes the same calls whatever it finds, in case the callable is collective.
        """
        self._tried = True
        with trial_of(self.function), warnings.catch_warnings(action="ignore"):
            for values in trials:
                points = np.arange(next(iter(values.values())).shape[-1])
                parts = np.split(points[::-1], [len(points) // 3])
                whole, again, *pieces = (self._attempt(values, p) for p in (points, points, *parts))
                if whole is None or again is None:
                    continue  # it need not be defined where the run never goes
                self._passed = True
                if not _agree(whole, again):
                    self.is_random = True
                elif not all(_agree(whole, a, p) for a, p in zip(pieces, parts, strict=True)):
                    self.couples = True

    def _spread(self, name: str, u: Array) -> Array:
        """Made-up values, moved to distinct places inside the bounds."""
        low, high = self.ranges.get(name, (-math.inf, math.inf))
        if math.isfinite(high - low):
            return low + (high - low) * (u % 1)
        return low + abs(u) if math.isfinite(low) else high - abs(u) if math.isfinite(high) else u

    def _attempt(self, values: Values, points: Any) -> Array | None:
        with suppress(Exception):
            return self._at_one_time(_take(values, points)) if len(points) else np.empty(0)
        return None

    def _at_times(self, values: Values) -> Array:
        """In one call if that gives what some single times do, and else one time at a time."""
        starts = [0, *(np.flatnonzero(np.diff(values["t"])) + 1), len(values["t"])]
        times = list(map(slice, starts, starts[1:], strict=False))

        def singly(chosen: Sequence[slice]) -> Iterator[Array]:
            return (self._at_one_time(_take(values, time)) for time in chosen)

        if len(times) > 4 and self.pointwise and not self._needs_float:
            with suppress(Exception):
                whole, some = self._call(values), [times[0], times[len(times) // 2], times[-1]]
                # One that reads only t[0] looks steady, and might have a pulse at another time.
                moves = np.ptp(whole.reshape(len(times), -1), axis=0).any()
                if moves and all(map(_agree, [whole] * 3, singly(some), some, strict=False)):
                    return whole
        return np.concatenate(list(singly(times)))

    def _at_one_time(self, values: Values) -> Array:
        """t is an array like the others, unless the callable fails on that, as `if t > 1` does."""
        if "t" not in values or self._needs_float:
            return self._call(values, self._needs_float)
        try:
            return self._call(values)
        except TypeError, ValueError:
            result = self._call(values, float_time=True)
        self._needs_float = True
        return result

    def _call(self, values: Values, float_time: bool = False) -> Array:
        size = next(iter(values.values())).shape[-1]
        copies: dict[str, Any] = {k: v.astype(float) for k, v in values.items()}  # it may write
        copies |= {k: copies[k].clip(*ends) for k, ends in self.ranges.items() if k in copies}
        try:
            result = self.binding(copies | {"t": float(values["t"][0])} if float_time else copies)
        except (TypeError, ValueError, AttributeError) as error:
            if _is_about_ufl(error):
                raise InputError(f"{self.key} failed with: {shorten(error)}. {_NO_UFL}") from error
            raise
        return _one_for_each(result, size, self.key, self.binding)

    def _calls_u_x(self) -> bool:
        """Whether a first argument x is the state, as in `lambda x: x - x**3` or `np.sin`."""
        gets = self.binding.gets
        if not gets or self.binding.parameters[0].name != "x" or gets.keys() & {"u", "y", "z"}:
            return False

        def shape(x: Array) -> tuple[int, ...] | None:
            with suppress(Exception), trial_of(self.function):
                return np.shape(self.binding({"x": x.copy(), "u": _SCATTER.copy()}))
            return None

        as_position = shape(np.array([_SCATTER] * 3))
        if as_position is None:
            return shape(_SCATTER) != ()
        return as_position not in ((_POINTS,), (1, _POINTS), (_POINTS, 1))

    def _indexes_x_or_y(self) -> bool:
        """Whether (x, y) are not two coordinates, as in `lambda x, y: x[0] * y`."""
        if list(self.binding.gets.items()) == [("x", "x"), ("y", "x")]:
            with suppress(Exception), trial_of(self.function):
                try:
                    self.binding({"x": _SCATTER[:3]})
                except IndexError:
                    return True
        return False


def _one_for_each(returned: Any, size: int, key: str, binding: Binding) -> Array:
    try:
        result = np.asarray(returned)
    except TypeError, ValueError:  # as for an expression of UFL
        result = np.asarray(None)
    if is_ufl(returned) or (result.dtype.hasobject and any(map(is_ufl, result.flat[:1]))):
        raise InputError(f"{key} returned an expression of UFL. {_NO_UFL}")
    if result.dtype.kind == "c":
        raise InputError(f"{key} returned {result.dtype} values: {unsupported.COMPLEX}")
    if (
        result.shape not in ((), (1,), (size,), (1, size), (size, 1))
        or result.dtype.kind not in "fiub"
    ):
        raise InputError(
            f"{key} returned {result.dtype} values of shape {result.shape} for {size} points, when "
            f"it was given {binding}. Return one real number for each point, in a NumPy array."
        )
    return np.broadcast_to(result.astype(float).ravel(), size)


def _is_about_ufl(error: Exception) -> bool:
    """Whether UFL was given an array, or a function of NumPy an expression of UFL."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    culprit = getattr(error.__cause__, "obj", None)
    return frame.f_globals.get("__name__", "").startswith("ufl.") or is_ufl(culprit)


def _take(values: Values, points: Any) -> Values:
    return {name: array[..., points] for name, array in values.items()}


def _agree(whole: Array, part: Array | None, points: Any = slice(None)) -> bool:
    """But for rounding, which may differ with a point's place in the array."""
    finite = whole[np.isfinite(whole)]
    slack = 1e-11 * np.median(abs(finite - np.median(finite))) if finite.size else 0.0
    return part is not None and np.allclose(whole[points], part, 1e-13, slack, equal_nan=True)
