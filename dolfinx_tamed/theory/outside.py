"""How a problem or a scheme differs from those of all the theorems of arXiv:2502.19117."""

from mpi4py import MPI

import numpy as np

from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.field import DiscreteField
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.model.taming import PAPER
from dolfinx_tamed.theory.terms import is_surface, terms_of

COVERED = {"reaction", "diffusion", "implicit"}  # the kinds of term that the theory can speak of

_WIDER = {
    "system": (
        "the problem is a system of {} fields",
        "The paper has one field, and its conditions on f and g say nothing of a coupling. "
        "The common factor that tames a system is no theorem: nothing proves it stable.",
    ),
    "time": (
        "f or g depends on t",
        "The paper's constants hold for all time, and its long-run results need an equation "
        "that stays the same.",
    ),
    "means": (
        "f or g has a mean or an integral over the domain",
        "The paper bounds f and g point by point, from the value of u there alone.",
    ),
    "bounds": (
        "the problem has bounds",
        "The paper's f and g are given for every real u, and its step adds a normal "
        "increment. With bounds, the new value is drawn inside the range.",
    ),
    "material": (
        "kappa varies or is a tensor",
        "The paper's operator is the Laplacian, whose regularity its rates rest on.",
    ),
    "robin": (
        "the boundary has a flux or a Robin condition",
        "The paper has u = 0 on the whole boundary, and its bounds count nothing that enters "
        "there.",
    ),
}


def wider_features(discr: Discretisation) -> dict[str, str]:
    """What the paper's equation lacks: a clause for each, and why the paper cannot speak of it."""
    known = (words for kind, words in _WIDER.items() if kind in discr.kinds)
    features = {clause.format(len(discr.fields)): why for clause, why in known}
    for kind in sorted(discr.kinds - COVERED - _WIDER.keys()):
        features[f"the equation has the {kind} term"] = (
            "The paper's equation has only a Laplacian, a reaction and a noise."
        )
    if is_surface(discr):
        features["the mesh is not a domain of its own dimension"] = (
            "The paper's domain is flat, with a boundary. This one is a curved surface or a curve."
        )
    return features


def departures(discr: Discretisation) -> list[str]:
    """A clause for each of the wider features, and for each other difference."""
    problem, taming, fields = discr.problem, discr.taming, terms_of(discr)
    equations = [field.part.problem.equation for field in fields]
    trees = [tree for k in fields for tree in (k.part.problem.equation.f_tree, k.taming.g)]
    euler, papers = discr.scheme.is_in_the_paper, taming.kind in PAPER
    reasons = {
        "the boundary values are not all zero Dirichlet data": not all(map(_is_zero, discr.fields)),
        "there is a source": not all(equation.source_tree.is_zero for equation in equations),
        "f or g depends on x": any(tree.has(*s.POSITION) for tree in trees),
        "the noise is Stratonovich": any(
            k.equation.calculus != "ito" and s.fields_in(k.g) for k in discr.tamings
        ),
        "white noise is not of trace class": any(k and k.name == "white" for k in discr.noises),
        "there is no diffusion": not any(field.diffuses for field in fields),
        f"the method is {discr.scheme.method}": not euler,
        f"the elements are of degree {problem.degree}": problem.degree > 1,
        'the assembly is "spectral"': discr.scheme.assembly == "spectral",
        "nothing is tamed": euler and taming.kind == "none",
        f'the taming is "{taming.kind}"': not papers and taming.kind != "none",
        "taming_scale is not 1": papers and taming.alpha(discr.dt) != 1,
        "dt is not below 1": discr.dt >= 1,
    }
    return [*wider_features(discr), *(reason for reason, applies in reasons.items() if applies)]


def _is_zero(field: DiscreteField) -> bool:
    values = field.problem.conditions.parts.values()
    zero = [k for k, tree in enumerate(values) if tree is not None and tree.is_zero]
    return bool(field.comm.allreduce(bool(np.isin(field.nodes.facet_part, zero).all()), MPI.LAND))
