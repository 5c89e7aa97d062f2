"""A step that is too long for a feedback through a mean, which no node's own slope shows."""

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.diagnostics.surroundings import Surroundings
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.probing import attempt
from dolfinx_tamed.parallel import together


def mean_feedback(discr: Discretisation, state: Array, t: float) -> str | None:
    """A warning, from how each field's drift answers a uniform rise of that field. Collective."""
    span = discr.dt * discr.scheme.reaction_share
    for k, taming in enumerate(discr.tamings):
        if not taming.f.has(*s.REDUCTIONS):
            continue
        whole, local = span * _responses(discr, k, state, t)
        gain, limit = (whole, 1) if discr.is_implicit else (-whole, 2)
        if not (gain > limit and abs(whole - local) > limit / 2):
            continue
        if gain > limit + discr.dt * discr.lowest_rate:
            effect = "the steps overshoot and grow, whatever the taming"
            if discr.is_implicit:
                effect = "backward Euler may land on an unstable state"
            return (
                f"Through its mean, {discr.fields[k].problem.key}.f changes at the rate "
                f"{whole / span:.3g}, so {effect}. Lower dt to about {0.1 * span / gain:.2g}."
            )
    return None


@np.errstate(all="ignore")
def _responses(discr: Discretisation, number: int, state: Array, t: float) -> Array:
    """The mean slope of the tamed drift, and the same with its means held."""
    around, states = Surroundings(discr), np.array([state, state])
    drift = discr.tamings[number].f_tau(discr.dt * discr.scheme.reaction_share)
    drift = around.plain(s.seen_by_all(number, drift) if discr.fields[1:] else drift)
    raised = discr.problem.split(states)[1, number]
    rise = 1e-7 * (max(discr.comm.allgather(float(abs(raised).max(initial=0)))) or 1)
    raised += rise
    values = around.at(states, np.s_[:], t)
    held = {name: value[:1] for name, value in values.items() if name.startswith("mean")}
    with together(discr.comm):
        changes = [np.diff(attempt(drift, **values | own))[:, 0] for own in ({}, held)]
    totals = discr.comm.allreduce(np.array(changes) @ discr.matrices.integrals)
    return np.asarray(totals / (rise * discr.matrices.measure))
