"""How much of a noise the nodes of a mesh can carry."""

import inspect
import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.errors import warn
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points, evaluate
from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.model.values import function_tree

type Covariance = Callable[[NDArray[np.float64]], NDArray[np.float64]]  # of the distance


def radial_integral(covariance: Covariance, dim: int, reach: float) -> float:
    """Over a ball, by a rule that is even in log r, so that no peak is too narrow for it."""
    r = reach * np.geomspace(1e-15, 1, 20_000)
    values = np.nan_to_num(covariance(r)) * r**dim
    sphere = (2, 2 * math.pi, 4 * math.pi)[dim - 1]
    return sphere * float(values.sum() - values[-1] / 2) * math.log(r[1] / r[0])


def aliasing(covariance: Covariance, spacing: NDArray[np.float64], reach: float) -> float:
    """The covariance's sum over a grid less its integral: what the grid adds to an eigenvalue.

    A smooth window cuts off the tail, which the grid sums rightly.
    """
    width = 1.5 * spacing.max()

    def windowed(r: NDArray[np.float64]) -> NDArray[np.float64]:
        return covariance(np.minimum(r, reach)) * np.exp(-((r / width) ** 2))

    counts = np.ceil(5 * width / spacing)
    squares = sum(
        np.ix_(*((np.arange(-n, n + 1) * h) ** 2 for n, h in zip(counts, spacing, strict=True)))
    )
    total = windowed(np.sqrt(squares).ravel()).sum() * spacing.prod()
    return float(total - radial_integral(windowed, len(spacing), 5 * width))


def warn_if_modes_alias(problem: FieldProblem, q: NDArray[np.float64] | None) -> None:
    """Set the user's own functions beside their interpolants, at a point inside each cell."""
    assert problem.noise is not None and q is not None
    geometry, dofs, known = problem.geometry, problem.dofs, problem.equation.parameters
    # At no fraction of the cell, so that a wave cannot vanish both here and at the nodes.
    shares = np.sqrt([2, 3, 5, 7])[: geometry.dim + 1]
    weights = dofs.basis(shares[None, 1:] / shares.sum())[0]
    inside, volumes = (weights @ dofs.x[dofs.cells]).T, geometry.volumes()
    sums = np.zeros((len(q), 2))
    for m, function in enumerate(problem.noise.basis):
        if isinstance(function, str) or inspect.isroutine(function):
            with suppress(Exception):  # a callable need only be defined at the nodes
                tree = function_tree(function, "noise.basis", [s.x], known)
                true, nodal = (evaluate(tree, **at_points(x)) for x in (inside, dofs.x.T))
                shown = nodal[dofs.cells] @ weights
                sums[m] = q[m] * np.array([(true - shown) ** 2, true**2 + shown**2]) @ volumes
    missed, total = problem.comm.allreduce(np.nan_to_num(sums)).T
    if (coarse := np.flatnonzero((missed > 0.25 * total) & (missed > 0.01 * total.sum()))).size:
        warn(
            f"noise.basis[{coarse[0]}] varies too fast for the mesh, so its values at the nodes "
            "stand for another function. Refine the mesh.",
            coarse_mesh=True,
        )
