"""Settle the taming of each field."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy

from dolfinx_tamed.discretisation.drivers import Driver
from dolfinx_tamed.discretisation.field import DiscreteField
from dolfinx_tamed.discretisation.taming_choice import needs_slope
from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import degree_bound
from dolfinx_tamed.expressions.probing import in_u_alone
from dolfinx_tamed.model.conservation import conserving
from dolfinx_tamed.model.coupling import Coupling
from dolfinx_tamed.model.edges import Edges
from dolfinx_tamed.model.growth import Growth
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.taming import PAPER, Taming


def tamings_for(
    problem: Problem,
    fields: Sequence[DiscreteField],
    drivers: Sequence[Driver | None],
    wanted: str,
    t_end: float,
) -> list[Taming]:
    """See `Discretisation` for the arguments. Collective."""
    scheme, nodes, edges, tamings = fields[0].scheme, problem.nodes, [Edges()] * len(fields), []
    pairs = [(field.problem.equation, bool(k)) for field, k in zip(fields, drivers, strict=True)]
    if any(bounds := [equation.bounds for equation, _ in pairs]):
        drifts = [equation.ito_drift(noisy) + equation.source_tree for equation, noisy in pairs]
        tau, points = scheme.dt * scheme.reaction_share, nodes.x[:, nodes.sample(32)]
        edges = Edges.find(drifts, bounds, tau, points, problem.comm)
    kind = "auto" if wanted == "paper" else wanted
    for field, (_, noisy), own in zip(fields, pairs, edges, strict=True):
        with field.problem.naming():
            tamings.append(_of_field(field, noisy, kind, own))
    if fields[1:]:
        return conserving(problem, _coupled(tamings))
    # An f that grows no faster than u has no taming in the paper, and may still be stiff.
    (taming,), noise = tamings, drivers[0].noise if drivers[0] else None
    is_mild = taming.kind == "none" and scheme.settle_taming("slope", taming.g_growth) == "slope"
    is_mild &= degree_bound(taming.f) > 1 and not taming.f.has(*s.REDUCTIONS)
    is_open = wanted == "auto" and scheme.taming_scale == 1 and (taming.kind in PAPER or is_mild)
    if is_open and needs_slope(fields[0], taming, noise, t_end):
        taming = replace(taming, kind="slope")
    return conserving(problem, [taming])


def _of_field(field: DiscreteField, noisy: bool, kind: str, edges: Edges) -> Taming:
    """Settle q, and take "auto" for the paper's taming if f has a q."""
    equation, scheme, comm = field.problem.equation, field.scheme, field.comm
    fields = field.nodal_fields
    if field.state != s.u:  # in a system, where the variance only shows how f grows
        fields = np.vstack([fields, np.ones(field.nodes.count)])
    f, g = equation.ito_drift(noisy), equation.g_tree if noisy else sympy.S.Zero
    f_growth, g_growth = Growth(f, fields, comm), Growth(edges.within(g), fields, comm)
    g = edges.or_else(g)
    q = max(f_growth.degree - 1, 0) if equation.q is None else equation.q
    has_q = equation.q is not None or q == 0 or f_growth.is_power
    if (is_coupled := len(equation.unknowns) > 1) and kind in PAPER:
        raise InputError(
            f'scheme.taming = "{kind}" is the paper\'s, for one field. Use "auto" or "slope".'
        )
    if kind == "auto" and (is_coupled or edges.ranges or f.has(s.t, *s.REDUCTIONS)):
        is_linear = degree_bound(in_u_alone(f)) <= 1
        kind, q, has_q = ("drift", 0, True) if is_linear else ("slope", q, has_q)
    if kind == "auto":
        kind = "slope" if not has_q else "drift" if g_growth.at_most_linear else "both"
    kind = scheme.settle_taming(kind, g_growth)
    if kind in PAPER and not has_q:
        raise InputError(
            f"{equation.key}.f = {shorten(equation.f)}: at large u it is not finite, or grows "
            f'like no power, so the q of taming = "{kind}" cannot be found. Use taming = '
            f'"slope". Or set {equation.key}.q, for |f| ~ |u|^(q+1).'
        )
    kind = "none" if kind in PAPER and q == 0 else kind
    return Taming(
        equation, scheme.dt, scheme.taming_scale, f, g, f_growth, g_growth, q, kind, edges=edges
    )


def _coupled(tamings: Sequence[Taming]) -> list[Taming]:
    """Those of a system's fields, with one kind for all, and a `Coupling` for each group."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    kind = "slope" if any(taming.kind == "slope" for taming in tamings) else "none"
    fields, used = s.states(len(tamings)), [s.fields_in(taming.f) for taming in tamings]
    links = np.array([[field in own for field in fields] for own in used])
    _, labels = connected_components(links, directed=False)
    result = [replace(taming, kind=kind) for taming in tamings]
    for label in set(labels):
        if len(members := np.flatnonzero(labels == label).tolist()) > 1:
            trees = {k: (tamings[k].f, tamings[k].equation.source_tree) for k in members}
            coupling = Coupling(trees, tamings[members[0]].edges)
            for k in members:
                result[k] = replace(result[k], coupling=coupling)
    return result
