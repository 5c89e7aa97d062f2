"""How a problem or a scheme differs from those of all the theorems of arXiv:2502.19117."""

from mpi4py import MPI

import numpy as np

from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.field import LinearPart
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


def wider_features(step: Discretisation) -> dict[str, str]:
    """What the paper's equation lacks: a clause for each, and why the paper cannot speak of it."""
    known = (words for kind, words in _WIDER.items() if kind in step.kinds)
    features = {clause.format(len(step.parts)): why for clause, why in known}
    for kind in sorted(step.kinds - COVERED - _WIDER.keys()):
        features[f"the equation has the {kind} term"] = (
            "The paper's equation has only a Laplacian, a reaction and a noise."
        )
    if is_surface(step):
        features["the mesh is not a domain of its own dimension"] = (
            "The paper's domain is flat, with a boundary. This one is a curved surface or a curve."
        )
    return features


def departures(step: Discretisation) -> list[str]:
    """A clause for each of the wider features, and for each other difference."""
    problem, taming, fields = step.problem, step.taming, terms_of(step)
    equations = [field.part.field.equation for field in fields]
    trees = [tree for k in fields for tree in (k.part.field.equation.f_tree, k.taming.g)]
    euler, papers = step.scheme.is_in_the_paper, taming.kind in PAPER
    reasons = {
        "the boundary values are not all zero Dirichlet data": not all(map(_is_zero, step.parts)),
        "there is a source": not all(equation.source_tree.is_zero for equation in equations),
        "f or g depends on x": any(tree.has(*s.POSITION) for tree in trees),
        "the noise is Stratonovich": any(
            k.equation.calculus != "ito" and s.fields_in(k.g) for k in step.tamings
        ),
        "white noise is not of trace class": any(k and k.name == "white" for k in step.noises),
        "there is no diffusion": not any(field.diffuses for field in fields),
        f"the method is {step.scheme.method}": not euler,
        f"the elements are of degree {problem.degree}": problem.degree > 1,
        'the assembly is "spectral"': step.scheme.assembly == "spectral",
        "nothing is tamed": euler and taming.kind == "none",
        f'the taming is "{taming.kind}"': not papers and taming.kind != "none",
        "taming_scale is not 1": papers and taming.alpha(step.dt) != 1,
        "dt is not below 1": step.dt >= 1,
    }
    return [*wider_features(step), *(reason for reason, applies in reasons.items() if applies)]


def _is_zero(part: LinearPart) -> bool:
    values = part.field.conditions.parts.values()
    zero = [k for k, tree in enumerate(values) if tree is not None and tree.is_zero]
    return bool(part.comm.allreduce(bool(np.isin(part.nodes.facet_part, zero).all()), MPI.LAND))
