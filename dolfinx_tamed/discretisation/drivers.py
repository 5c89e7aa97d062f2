"""The independent noises of a problem, and the fields that each of them drives."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.box_noise import noise_for
from dolfinx_tamed.discretisation.field import DiscreteField
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.noise.base import Noise


@dataclass(frozen=True, eq=False)
class Driver:
    """One noise.

    Attributes:
        number: The field that it belongs to, which picks its random stream.
        noise: None if a caller gives the increments.
        order: The place in a state of each of its nodes, or None if that is the same.
    """

    symbol: sympy.Symbol
    number: int
    noise: Noise | None
    order: NDArray[np.int32] | None

    def placed(self, values: Array) -> Array:
        """Its nodal values in the order of a state."""
        if self.order is None:
            return values
        result = np.empty_like(values)
        result[self.order] = values
        return result


def noises_for(problem: Problem, scheme: Scheme) -> list[Noise | None]:
    """Each field's own noise, or None if it shares another's or has no use for one."""
    fields, noises = list(problem.fields.values()), list[Noise | None]()
    for k, field in enumerate(fields):
        if k not in _in_use(fields) or field.noise is None:
            noises.append(None)
            continue
        earlier = zip(fields, noises, strict=False)
        alike = (n for f, n in earlier if f.noise is field.noise and f.nodes is field.nodes)
        with field.naming():
            noises.append(next(filter(None, alike), None) or noise_for(field, scheme))
    return noises


def drivers_of(
    parts: Sequence[DiscreteField], noises: Sequence[Noise | None], driven: bool
) -> list[Driver | None]:
    """That of each field. Fields that share their Brownian motions have the same one."""
    fields, found = [part.problem for part in parts], {}
    for k, (part, noise) in enumerate(zip(parts, noises, strict=True)):
        if noise or (driven and k in _in_use(fields)):
            found[k] = Driver(sympy.Symbol(f"dW{k}") if noises[1:] else s.dW, k, noise, part.order)
    return [found.get(field.driver) for field in fields]


def owners(problem: Problem) -> list[str]:
    """The names of the fields that have a noise of their own, and a use for it."""
    fields = list(problem.fields.values())
    return [fields[k].name for k in sorted(_in_use(fields)) if fields[k].noise]


def _in_use(fields: Sequence[FieldProblem]) -> set[int]:
    return {k.driver for k in fields if len(fields) == 1 or not k.equation.g_tree.is_zero}
