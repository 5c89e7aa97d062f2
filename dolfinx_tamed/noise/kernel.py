"""The eigen-expansion (Karhunen–Loève) of a user's covariance function, by Nyström's method."""

import numpy as np
import sympy
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError, shorten, warn
from dolfinx_tamed.model.printing import evaluate
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.values import function_tree
from dolfinx_tamed.noise.tabulated import TabulatedNoise, fix_basis
from dolfinx_tamed.parallel import on_root, together
from dolfinx_tamed.space.eigen import with_copies
from dolfinx_tamed.space.memory import require_memory

MAX_POINTS = 3000  # of the quadrature rule, since its eigenproblem is dense
_NEGLIGIBLE = 1e-9  # eigenvalues below this share of the first are mostly rounding


def kernel_noise(problem: Problem) -> TabulatedNoise:
    """The leading modes of the covariance operator, and the share of variance that they keep."""
    spec, comm, x = problem.noise, problem.comm, problem.nodes.x
    assert spec is not None
    label = f"noise.covariance = {shorten(spec.covariance)}"
    known = problem.equation.parameters
    tree = function_tree(spec.covariance, "noise.covariance", [sympy.Symbol("r")], known)
    if not isinstance(spec.modes, int) or spec.modes > MAX_POINTS / 2:
        raise InputError(
            f"noise.modes = {spec.modes}: a kernel takes one count, up to {MAX_POINTS // 2}. "
            'For more detail use basis = "matern".'
        )
    wanted = spec.modes
    require_memory(
        comm, 16.0 * wanted * problem.nodes.total, f"noise.modes = {wanted}", "Use fewer."
    )

    def covariance(a: NDArray[np.float64], b: NDArray[np.float64]) -> NDArray[np.float64]:
        values = evaluate(tree, r=_distances(problem, a, b))
        if not np.isfinite(values).all():
            raise InputError(f"{label}: it must be finite at every distance, 0 included.")
        return values

    def decompose() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        root = np.sqrt(weights)
        q, vectors = np.linalg.eigh(root[:, None] * covariance(points, points) * root)
        if q[-1] <= 0 or q[q < 0].sum() < -1e-3 * q.sum():
            remedy = "Use a positive definite function, such as exp(-r**2 / 0.01)."
            if problem.nodes.periodic:
                remedy += " On a periodic axis it must also die out within half of the period."
            raise InputError(
                f"{label}: this is no covariance on this domain, for it has the eigenvalue "
                f"{q[0]:.3g}. {remedy}"
            )
        q, vectors = q[::-1], vectors[:, ::-1]
        kept = with_copies(q, min(wanted, int(np.sum(q > _NEGLIGIBLE * q[0]))))
        return q[:kept], root[:, None] * vectors[:, :kept] / q[:kept]

    points, weights = _rule(problem)
    q, extension = on_root(comm, decompose)
    modes = np.empty((len(q), x.shape[1]))
    with together(comm):
        for start in range(0, x.shape[1], 256):
            modes[:, start : start + 256] = extension.T @ covariance(
                points, x[:, start : start + 256]
            )
        total = covariance(points[:, :1], points[:, :1]).item() * problem.matrices.measure
    spacing = (problem.matrices.measure / np.arange(1, len(q) + 1)) ** (1 / problem.geometry.dim)
    fix_basis(problem, modes, q, (np.pi / spacing) ** 2)
    noise = TabulatedNoise(problem, "kernel", modes[:wanted], q[:wanted])
    noise.share = comm.allreduce(float(noise.variance() @ problem.matrices.weights)) / total
    if noise.share < 0.95:
        warn(
            f"The {len(noise.modes)} modes of the kernel keep {100 * noise.share:.1f}% of its "
            'variance. Raise noise.modes, or use basis = "matern".'
        )
    return noise


def _rule(problem: Problem) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The nodes with their weights; on a large mesh, merged into the cells of a coarser grid."""
    nodes, geometry = problem.nodes, problem.geometry
    table = nodes.gather(np.vstack([nodes.x, problem.matrices.weights]))
    rule = None if table is None else (table[:3], table[3])
    if table is not None and nodes.total > MAX_POINTS:
        x, weights = table[:3], table[3]
        side = (problem.matrices.measure / MAX_POINTS) ** (1 / geometry.dim) * 1.0123456789
        while True:
            cell = np.floor((x - geometry.box[0][:, None]) / side + 1e-3).astype(np.int64)
            _, member = np.unique(np.ravel_multi_index(cell, cell.max(axis=1) + 1), False, True)
            if member.max() < MAX_POINTS:
                break
            side *= 1.05
        merged = np.bincount(member, weights)
        rule = np.array([np.bincount(member, weights * row) for row in x]) / merged, merged
    return problem.comm.bcast(rule)


def _distances(
    problem: Problem, a: NDArray[np.float64], b: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Between columns of a and of b; on a periodic axis, the shorter way round."""
    squares = np.zeros((a.shape[1], b.shape[1]))
    for axis in problem.geometry.axes:
        gap = abs(a[axis][:, None] - b[axis])
        if axis in problem.nodes.periodic:
            gap = np.minimum(gap, problem.geometry.lengths[axis] - gap)
        squares += gap * gap
    return np.sqrt(squares)
