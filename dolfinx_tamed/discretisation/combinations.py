"""What a scheme cannot do with a problem, which is refused before the first step."""

from dataclasses import replace

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.schemes.base import Default


def suited(problem: Problem, scheme: Scheme) -> Scheme:
    """With bounds, "lumped" is the default: its diffusion keeps them on most meshes."""
    problem.refresh()
    if isinstance(scheme.assembly, Default) and _bounded(problem):
        return replace(scheme, assembly="lumped")
    return scheme


def refuse_what_cannot_run(problem: Problem, scheme: Scheme) -> None:
    for key in _bounded(problem)[:1]:
        _refuse_for_bounds(problem, scheme, key)
    equations = [field.equation for field in problem.fields.values()]
    for equation in equations:
        is_corrected = scheme.needs_variance or equation.calculus == "stratonovich"
        if is_corrected and equation.g_tree.has(*s.REDUCTIONS):
            raise InputError(
                "Stratonovich noise and tamed-milstein cannot run mean() or integral() in g. Use "
                'calculus = "ito" with method = "tamed-euler".'
            )
    if scheme.needs_variance and equations[1:]:
        _refuse_levy_areas(problem, scheme)


def _bounded(problem: Problem) -> list[str]:
    """The keys of the bounds that are given."""
    return [f"{k.key}.bounds" for k in problem.fields.values() if k.equation.bounds]


def _refuse_for_bounds(problem: Problem, scheme: Scheme, key: str) -> None:
    if not scheme.keeps_bounds:
        raise InputError(
            f'scheme.method = "{scheme.method}" cannot keep {key}. Use "tamed-euler", '
            '"tamed-milstein" or "tamed-strang".'
        )
    if scheme.assembly == "quadrature":
        raise InputError(
            f'scheme.assembly = "{scheme.assembly}" cannot keep {key}, which are kept node by '
            'node. Use "lumped".'
        )
    if problem.degree > 1:
        raise InputError(
            f"mesh.degree = {problem.degree} cannot keep {key}, since u would leave them between "
            "the nodes. Use degree = 1."
        )


def _refuse_levy_areas(problem: Problem, scheme: Scheme) -> None:
    fields = list(problem.fields.values())
    for field in fields:
        for j, other in enumerate(fields):
            is_noisy = fields[other.driver].noise and not other.equation.g_tree.is_zero
            if is_noisy and field.driver != other.driver and field.equation.g_tree.has(s.field(j)):
                raise InputError(
                    f"{field.key}.g depends on {other.name}, which has a noise of its own, so "
                    f'scheme.method = "{scheme.method}" would need Lévy areas. Use "tamed-euler".'
                )
