"""The reaction of one node alone, untamed and tamed, to see what a taming would do to it."""

import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from dolfinx_tamed.arrays import Array

type Rate = Callable[[Array], Array]

_STEPS = 3000


def follow(rates: Sequence[Rate], start: float, dt: float, t_end: float) -> tuple[Array, Array]:
    """The times, and for each a row with every rate's solution. They end early at a blow-up."""
    from scipy.integrate import LSODA  # slow to import

    def all_rates(t: float, y: Array) -> Array:
        return np.concatenate([rate(y[k : k + 1]) for k, rate in enumerate(rates)])

    times, rows = [0.0], [np.full(len(rates), start)]
    move = dt * abs(all_rates(0, rows[0])).max()
    least = 1e-9 * min(abs(start) or 1, move or 1, 1)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        solver = LSODA(all_rates, 0, rows[0].copy(), t_end, rtol=1e-6, atol=least, lband=0, uband=0)
        while math.isfinite(move) and solver.status == "running" and len(times) < _STEPS:
            solver.step()
            if not (solver.t > times[-1] and np.isfinite(solver.y).all()):
                break
            times.append(solver.t)
            rows.append(np.where(abs(solver.y) < 1e3 * least, 0, solver.y))
    return np.array(times), np.array(rows)


def errors(times: Array, rows: Array, ends: Array, floor: float) -> Array:
    """Of the other solutions against the first, in the worst of the runs that stop at `ends`.

    As for a real run, they count at its end and for a tenth of its time, against the range or the
    size of the solution. `floor` is the least that they are measured against.
    """
    # One that dies out keeps its relative error, so it is judged while it can still be seen.
    if not rows[-1, 0] and (seen := times[rows.all(axis=1)]).size:
        ends = np.minimum(ends, seen[-1])
    grid = np.outer(ends, np.linspace(0, 1, 41))
    exact, *others = (np.interp(grid, times, column) for column in rows.T)
    whole = np.maximum(np.ptp(exact, axis=1), np.maximum(1e-4 * abs(exact[:, -1]), floor))
    last = np.maximum(abs(exact[:, -1]), floor)
    wrong = abs(np.array(others) - exact)
    with np.errstate(all="ignore"):
        at_end = np.nan_to_num(wrong[..., -1] / np.minimum(whole, last), posinf=0)
        lasting = np.nan_to_num(np.quantile(wrong, 0.9, axis=-1) / whole, posinf=0)
    return np.asarray(np.maximum(at_end, lasting).max(axis=-1))
