"""Points of the mesh, as messages name them."""

import math

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.model.field_problem import FieldProblem


def finite(values: Array, label: str, x: Array, problem: FieldProblem) -> Array:
    """The values at the points x, or the error for the first that is not finite."""
    for k in np.flatnonzero(~np.isfinite(values))[:1]:
        raise not_finite(label, x[:, k], problem)
    return values


def not_finite(label: str, point: Array, problem: FieldProblem) -> InputError:
    return InputError(
        f"{label}: it is not finite at {place(point, problem)}. Change it so that it is."
    )


def place(point: Array, problem: FieldProblem) -> str:
    """A point, with digits enough for a mesh that is far from the origin."""
    geometry = problem.geometry
    digits = 6 + max(round(math.log10(abs(geometry.box).max() / geometry.lengths.max())), 0)
    return f"({', '.join(f'{v:.{digits}g}' for v in point[: problem.mesh.geometry.dim])})"
