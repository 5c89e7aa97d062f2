"""Take states to a finer grid by their waves, so that measuring an error adds none."""

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.box import box_of
from dolfinx_tamed.model.problem import Problem


def interpolate(coarse: Problem, states: Array, fine: Problem) -> Array:
    """Rows of nodal values, on a refinement. The lift of Dirichlet values goes there linearly."""
    if coarse is fine:
        return states
    box, finer = box_of(coarse.first), box_of(fine.first)
    free, lifts = box.order[: box.free], states.copy()
    # Without Dirichlet values any constant will do, and one of the state's keeps the digits.
    lifts[:, free] = [box.lift(z[box.free :] if len(z) > box.free else z[:1]) for z in states]
    values = (states - lifts)[:, free].reshape(-1, *box.shape)
    for k, (line, other) in enumerate(zip(box.lines, finer.lines, strict=True), 1):
        waves, n = line.forward(values.swapaxes(k, -1)), len(line.free)
        if line.axis.half_waves(np.array(n - 1)) == line.cells:
            waves[..., -1] *= np.sqrt(0.5)  # being ±1 at each node, it has twice its mean square
        padded = np.zeros((*waves.shape[:-1], len(other.free)))
        padded[..., :n] = waves
        values = other.backward(padded).swapaxes(k, -1)
    result = np.array(fine.prolong(coarse, lifts))
    result[:, finer.order[: finer.free]] += values.reshape(len(states), -1)
    return result
