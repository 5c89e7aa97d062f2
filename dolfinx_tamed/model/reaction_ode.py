"""The reaction of one node alone, exact and in steps, to see what a taming would do to it."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from dolfinx_tamed.arrays import Array

type Rate = Callable[[Array], Array]
type Path = tuple[Array, Array]  # times and values

_STEPS, _POINTS = 100, 24000  # Euler's own steps, and the most points of a path


def follow(rate: Rate, start: float, dt: float, t_end: float, in_steps: bool = False) -> Path:
    """The solution, or Euler's, whose later steps follow its modified equation, to a blow-up."""
    from scipy.integrate import LSODA  # slow to import

    def modified(t: float, u: Array) -> Array:
        F = rate(u)  # less τFF′/2, by the chord
        return F - np.clip(rate(u + dt * F) - F, -abs(F), abs(F)) / 2 if in_steps else F

    times, u = [0.0], [start]
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        least = 1e-9 * min(abs(start) or 1, dt * abs(rate(np.array(u))[0]) or 1, 1)
        for n in range(min(_STEPS, round(t_end / dt)) * in_steps):
            times, u = [*times, (n + 1) * dt], [*u, u[-1] + dt * rate(np.array(u[-1:]))[0]]
        if times[-1] < t_end - dt / 2 and np.isfinite(rate(np.array(u[-1:])) + u[-1]):
            solver = LSODA(modified, times[-1], np.array(u[-1:]), t_end, rtol=1e-6, atol=least)
            while len(u) < _POINTS and np.isfinite(u[-1]) and solver.status == "running":
                if solver.step() or not solver.t > times[-1]:
                    break
                times.extend(np.linspace(times[-1], solver.t, 9)[1:])
                u.extend(solver.dense_output()(times[-8:])[0])
    return np.array(times)[np.isfinite(u)], np.where(np.abs(u) < 1e3 * least, 0, u)[np.isfinite(u)]


def errors(
    exact: Path, others: Sequence[Path], ends: Array, dt: float, data: Array, floor: float
) -> Array:
    """[other, measure, end]: at the end of a run, and for a tenth of its time.

    They count against the solution's size or its range with `data`, but against `floor` at least.
    """
    # One that dies out or blows up is judged while it can still be seen.
    if (seen := exact[0][exact[1] != 0]).size and seen[-1] < ends[-1] - dt:
        ends = np.minimum(ends, max(0.9 * seen[-1], dt))
    grid = dt * np.round(np.outer(ends / dt, np.linspace(0, 1, 41)))
    right, *found = (np.interp(grid, *path) for path in (exact, *others))
    whole = right.max(axis=1, initial=data.max()) - right.min(axis=1, initial=data.min())
    whole = np.maximum(whole, np.maximum(1e-4 * abs(right[:, -1]), floor))
    last, wrong = np.minimum(whole, np.maximum(abs(right[:, -1]), floor)), abs(found - right)
    wrong, scales = np.stack([wrong[..., -1], np.quantile(wrong, 0.9, axis=-1)], 1), [last, whole]
    return np.asarray(wrong / np.where(scales, scales, np.inf))
