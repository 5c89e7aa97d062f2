"""Tell a solution that blows up, as in thermal runaway, from a step that is too long."""

from mpi4py import MPI

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.diagnostics.taming_loss import LOSS
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.expressions.printing import at_points
from dolfinx_tamed.expressions.probing import attempt
from dolfinx_tamed.expressions.symbols import REDUCTIONS
from dolfinx_tamed.parallel import together


def runaway(discr: Discretisation, times: Array, readings: Array) -> str | None:
    """A warning, if the taming alone has kept one field finite. Collective.

    Args:
        readings: The means of `LOSS` over the paths, as [reading, field, column].
    """
    taming = discr.taming
    if len(discr.states) > 1 or taming.f.has(*REDUCTIONS) or taming.f_growth.at_most_linear:
        return None
    columns = dict(zip(LOSS, readings[:, 0].T, strict=True))
    is_held = columns["loss"] > 0.5 * columns["size"]
    if columns["growth"][-1] <= 0:
        return None
    first = len(times) - max(int(np.argmin(np.r_[is_held[::-1], False])), 1)
    bounds = discr.taming.equation.bounds or (-np.inf, np.inf)
    for ends, sign, bound in zip((columns["low"], columns["high"]), (-1, 1), bounds, strict=True):
        if np.isfinite(bound) or sign * (ends[-1] - ends[0]) <= 0:
            continue
        latest = times[first] + 2 * time_to_infinity(discr, ends[first], sign, times[first])
        if latest <= 1.02 * times[-1] and columns["loss"][-1] > 0.02 * columns["size"][-1]:
            return (
                f"The equation itself blows up, at t = {latest:.3g} or sooner, since the steps "
                "hold it back. From there on only the taming keeps u finite, and no dt mends that. "
                "End the run sooner, or give f the term that stops the growth, such as the use of "
                "the fuel."
            )
    return None


def time_to_infinity(discr: Discretisation, u: float, sign: int, t: float) -> float:
    """By the reaction alone, where it is fastest. Infinite if it never gets there. Collective."""
    way = np.r_[0, (abs(u) or 1) * np.geomspace(1e-6, 1e12, 1000)]
    points = at_points(discr.nodal_fields[:, discr.nodes.sample(64)])
    with together(discr.comm), np.errstate(all="ignore"):
        rates = sign * attempt(discr.taming.drift, u=(u + sign * way)[:, None], t=t, **points)
        spans = np.diff(way)[:, None] * (1 / rates[1:] + 1 / rates[:-1]) / 2
        totals = spans.sum(axis=0)
        arrives = (rates > 0).all(axis=0) & (spans[-50:].sum(axis=0) < 1e-3 * totals)
    return float(discr.comm.allreduce(totals[arrives].min(initial=np.inf), MPI.MIN))
