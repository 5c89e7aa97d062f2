"""The values that a field starts from, before any path is drawn."""

from contextlib import ExitStack

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.expressions.printing import at_points, evaluate
from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.model.inputs.references import trial_of
from dolfinx_tamed.model.values import callables_in
from dolfinx_tamed.parallel import together


def start_values(field: FieldProblem) -> Array:
    """Rows of initial values at the nodes: one, or two with the draws at ±1. Collective."""
    start = field.start
    field.admit(start.value, start.tree, start.key)
    if start.function is not None:
        return field.nodal_values(start.function, start.key)[None]
    draws = {draw.name: np.array([[-1.0], [1.0]]) for draw in start.draws}
    with together(field.comm), ExitStack() as trials:
        for wrapped in callables_in(start.tree):  # which may have a generator of its own
            trials.enter_context(trial_of(wrapped.function))
        return np.atleast_2d(evaluate(start.tree, **draws, **at_points(field.nodes.x)))


def start_range(field: FieldProblem) -> tuple[float, float]:
    """The least and the greatest of them, or zeros if none is finite. Collective."""
    values = start_values(field)
    values = values[np.isfinite(values)]
    ends = field.comm.allgather((values.min(initial=np.inf), values.max(initial=-np.inf)))
    low, high = min(end[0] for end in ends), max(end[1] for end in ends)
    return (float(low), float(high)) if low <= high else (0.0, 0.0)
