"""Refuse data that lie outside the bounds."""

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.field import DiscreteField
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.model.bounds import outside, written
from dolfinx_tamed.parallel import together


def inside(field: DiscreteField, values: Array, label: str) -> Array:
    """Values at the field's first nodes, less what rounding put outside. Collective."""
    if (bounds := field.problem.equation.bounds) is None:
        return values
    with together(field.comm):
        for k in np.flatnonzero(outside(values, bounds))[:1]:
            raise _error(field, label, values[k], k, "")
    return np.clip(values, *bounds)


def check_boundary(field: DiscreteField, times: Array) -> None:
    """The Dirichlet values at these times. Collective."""
    conditions, nodes = field.problem.conditions, field.nodes
    if (bounds := field.problem.equation.bounds) is None:
        return
    with together(field.comm):
        for first in range(0, len(times), 256):
            values = conditions.values(nodes, times[first : first + 256])
            for row, k in np.argwhere(outside(values, bounds))[:1]:
                label = f"boundary.{list(conditions.parts)[nodes.part[k]]}"
                when = "" if conditions.is_steady else f" and t = {times[first + row]:g}"
                raise _error(field, label, values[row, k], nodes.free + k, when)


def check_boundary_until(field: DiscreteField, t_end: float) -> None:
    """At every step, or at many of them if that would take long."""
    fixed = max(field.nodes.total - field.nodes.total_free, 1)
    steps = 0 if field.problem.conditions.is_steady else round(t_end / field.dt)
    check_boundary(field, np.linspace(0, t_end, min(steps, max(2**22 // fixed, 256)) + 1))


def _error(field: DiscreteField, label: str, value: float, node: int, when: str) -> InputError:
    return InputError(
        f"{label}: it is {value:.15g} at {field.place(field.nodes.x[:, node])}{when}, outside "
        f"{field.problem.key}.bounds = {written(field.problem.equation.bounds)}. Bring it into the "
        "range, with min and max if need be."
    )
