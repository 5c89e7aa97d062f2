"""The order that a convergence study should find, and on what terms."""

import math

import numpy as np

from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.theory.assumptions import Assumptions
from dolfinx_tamed.theory.rates import (
    noise_regularity,
    predicted_orders,
    reaches_boundary,
    upsets_a_flux,
    weak_orders,
)
from dolfinx_tamed.theory.terms import FieldTerms, has_bounds, is_surface, terms_of
from dolfinx_tamed.theory.theorems import strong_rates

_SPLIT_AT_A_FLUX = 1.75  # an error of τ^(3/2), in a layer that is √τ wide


def predict(coarsest: Discretisation, vary: str, kind: str) -> tuple[float, str]:
    """The paper's where `check` finds that it applies. In a system, that of the worst field."""
    tests, fields = Assumptions(coarsest), terms_of(coarsest)
    rates = strong_rates(tests)
    if rates.orders is not None and kind != "weak":
        basis = "" if rates.finding.proved else ", as far as that can be tested"
        return rates.orders[vary == "h"], f"by the paper's theorem, which applies{basis}"
    rough = {k.name: beta for k in fields if (beta := _regularity(coarsest, k, vary)) is not None}
    # Diffusion gives the solution one derivative more than the noise has.
    regularity = min(
        (rough[k.name] - (not k.diffuses) for k in fields if k.name in rough), default=None
    )
    orders = weak_orders if kind == "weak" else predicted_orders
    order, terms = orders(coarsest, regularity)[vary == "h"], "for smooth initial data"
    if math.isinf(order):
        terms = "for a solution that stays smooth when reflected in the faces"
    elif vary == "h" and coarsest.problem.degree > 1:
        terms = "for a solution that is smooth up to the corners"
    if regularity is not None and regularity < 1:
        terms += f" and this rough noise (β ≈ {min(rough.values()):g})"
    if vary == "h" and tests.domain.angle > math.pi:
        order = min(order, round(2 * math.pi / tests.domain.angle, 2))
        terms += " on this domain, which is not convex"
    if vary == "h" and order > 2 and any(field.has_material for field in fields):
        order, terms = 2.0, f"{terms}, and more if kappa is constant in each cell"
    if vary == "dt" and order > _SPLIT_AT_A_FLUX and upsets_a_flux(coarsest):
        order = _SPLIT_AT_A_FLUX
        terms += ", and up to 2 where the reaction keeps the flux through the boundary"
    terms = ", ".join([terms, *_provisos(coarsest, fields, vary)])
    if kind == "weak":
        return order, f"at least, {terms}; the paper has no weak rates"
    doubt = "perhaps " if rates.finding.holds is None else ""
    return order, f"{terms}; {doubt}outside the paper's theorems, since {rates.why_not}"


def _regularity(coarsest: Discretisation, field: FieldTerms, vary: str) -> float | None:
    """The β of a field's noise, or None if no roughness will show."""
    if (noise := field.noise) is None or (vary == "dt" and not field.diffuses):
        return None
    beta = noise_regularity(noise)
    if noise.eigenvalues is not None:
        # Modes that even the coarsest level resolves are smooth, whatever their spectrum.
        kappa, spec = field.part.kappa_range[1], noise.problem.noise
        complete = spec is not None and len(noise.eigenvalues) == np.prod(spec.modes or 0)
        stiff = coarsest.dt * kappa * noise.eigenvalues.max(initial=0) > 1
        beta = beta if (stiff if vary == "dt" else not complete) else None
    if reaches_boundary(coarsest, field):
        beta = 0.5 if beta is None else min(beta, 0.5)
    return beta


def _provisos(discr: Discretisation, fields: list[FieldTerms], vary: str) -> list[str]:
    """What may lower the order, and cannot be told beforehand."""
    held = [
        k.name for k in fields if not k.diffuses and k.part.nodes.total_free < discr.nodes.total
    ]
    in_h = {
        "if kappa jumps only across faces of the cells, and along no corner": any(
            field.has_material for field in fields
        ),
        "on the coarsest mesh's own surface": is_surface(discr),
        f"but ½ if {' or '.join(held)}, with no diffusion, would leave its Dirichlet values": held,
    }
    provisos = {"while the paths keep clear of the bounds": has_bounds(discr)}
    return [text for text, applies in (provisos | (in_h if vary == "h" else {})).items() if applies]
