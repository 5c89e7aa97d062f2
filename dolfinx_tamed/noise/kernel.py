"""The eigen-expansion (Karhunen–Loève) of a user's covariance function, by Nyström's method."""

import numpy as np
import sympy
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError, shorten, warn
from dolfinx_tamed.expressions.printing import evaluate
from dolfinx_tamed.linalg.eigen import with_copies
from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.model.values import function_tree
from dolfinx_tamed.noise.resolution import Covariance, aliasing, radial_integral
from dolfinx_tamed.noise.tabulated import TabulatedNoise, fix_basis
from dolfinx_tamed.parallel import on_root, together
from dolfinx_tamed.space.memory import require_memory

MAX_POINTS = 3000  # of the quadrature rule, since its eigenproblem is dense
_NEGLIGIBLE = 1e-9  # eigenvalues below this share of the first are mostly rounding


def kernel_noise(problem: FieldProblem) -> TabulatedNoise:
    """The leading modes of the covariance operator, and the share of variance that they keep."""
    spec, comm, x = problem.noise, problem.comm, problem.nodes.x
    assert spec is not None
    label = f"noise.covariance = {shorten(spec.covariance)}"
    known = problem.equation.parameters
    tree = function_tree(spec.covariance, "noise.covariance", [sympy.Symbol("r")], known)
    if not isinstance(spec.modes, int) or spec.modes > MAX_POINTS / 2:
        raise InputError(
            f"noise.modes = {spec.modes}: a kernel takes one count, up to {MAX_POINTS // 2}. "
            'For more detail use basis = "matern", with the variance of the kernel.'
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

    def decompose() -> tuple[NDArray[np.float64], NDArray[np.float64], int, float, bool]:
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
        available = int(np.sum(q > _NEGLIGIBLE * q[0]))
        kept = with_copies(q, min(wanted, available))
        used = min(kept, wanted)
        judged = _resolution(
            problem, lambda r: evaluate(tree, r=r), weights, q[:used], vectors[:, :used], *cell
        )
        return q[:kept], root[:, None] * vectors[:, :kept] / q[:kept], available, *judged

    points, weights = _rule(problem)
    cell = _cell(problem, weights)
    q, extension, available, true_trace, resolved = on_root(comm, decompose)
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
    trace = comm.allreduce(float(noise.variance() @ problem.matrices.integrals))
    noise.share = min(trace, true_trace) / total
    # Matérn noise has the variance 1 unless it is told otherwise.
    matern = f'basis = "matern" with variance = {total / problem.matrices.measure:.6g}'
    where, remedy = "mesh's nodes", "Refine the mesh"
    if is_thinned := problem.nodes.total > MAX_POINTS:
        where, remedy = f"{len(weights)} points that stand for this mesh", f"Use {matern}"
    kept = f"The {len(noise.modes)} modes of the kernel keep {100 * noise.share:.1f}% of its"
    if not resolved:
        warn(
            f"{label} is too narrow for the {where}, so the variance of a mean over the domain "
            f"comes out wrong. The modes keep {100 * noise.share:.3g}% of the kernel's variance. "
            f"{remedy}, or widen the kernel.",
            coarse_mesh=not is_thinned,
        )
    elif trace < 0.95 * total:  # at the nodes, which all the modes together would give in full
        has_more = wanted < min(available, MAX_POINTS // 2)
        warn(f"{kept} variance. {'Raise noise.modes, or use' if has_more else 'Use'} {matern}.")
    elif noise.share < 0.75:
        rest = f"The rest lies in waves too short for the {where}"
        warn(f"{kept} variance. {rest}. {remedy}.", coarse_mesh=not is_thinned)
    return noise


def _cell(problem: FieldProblem, weights: NDArray[np.float64]) -> tuple[NDArray[np.float64], float]:
    """The proportions of the rule's cells, at volume 1, and their longest diagonal. Collective."""
    geometry, dim, h = problem.geometry, problem.geometry.dim, problem.geometry.h / problem.degree
    if len(geometry.axes) > dim or len(weights) < problem.nodes.total:
        return np.ones(dim), max(h, float(np.median(weights)) ** (1 / dim) * dim**0.5)
    extent = geometry.cell_extent[geometry.axes]
    shape = np.maximum(extent, extent.max() / 8)
    return shape / shape.prod() ** (1 / dim), h


def _resolution(
    problem: FieldProblem,
    covariance: Covariance,
    weights: NDArray[np.float64],
    q: NDArray[np.float64],
    vectors: NDArray[np.float64],
    shape: NDArray[np.float64],
    gap: float,
) -> tuple[float, bool]:
    """What these eigenvalues would sum to on a far finer rule, and whether this rule will do.

    A rule takes variance that lies between its points, and adds it to the modes that it has.
    """
    geometry, dim = problem.geometry, problem.geometry.dim
    reach, sides = float(np.linalg.norm(geometry.lengths)), weights ** (1 / dim)
    levels = np.geomspace(sides.min(), sides.max(), 12)
    added = np.interp(sides, levels, [aliasing(covariance, h * shape, reach) for h in levels])
    true = np.clip(
        q - added @ vectors**2, 0, radial_integral(lambda r: abs(covariance(r)), dim, reach)
    )
    near = covariance(np.linspace(0, gap / 2, 50))
    return float(true.sum()), bool(q[0] < 1.05 * true[0] and near.min() > 0.15 * near[0])


def _rule(problem: FieldProblem) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The nodes with their weights; on a large mesh, merged into the cells of a coarser grid."""
    nodes, geometry = problem.nodes, problem.geometry
    comm, x, weights = problem.comm, nodes.x, problem.matrices.weights
    if nodes.total <= MAX_POINTS:
        table = np.hstack(comm.allgather(nodes.blocks.collect(np.vstack([x, weights]))))
        return table[:3], table[3]
    side = (problem.matrices.measure / MAX_POINTS) ** (1 / geometry.dim) * 1.0123456789
    while True:
        cell = np.floor((x - geometry.box[0][:, None]) / side + 1e-3).astype(np.int64)
        cell -= np.min(comm.allgather(cell.min(axis=1, initial=0)), axis=0)[:, None]  # may bulge
        shape = np.max(comm.allgather(cell.max(axis=1, initial=0)), axis=0) + 1
        keys = np.ravel_multi_index(cell, shape)
        used = np.unique(np.concatenate(comm.allgather(np.unique(keys))))
        if len(used) <= MAX_POINTS:
            break
        side *= 1.05
    member = np.searchsorted(used, keys)
    sums = [np.bincount(member, weights * row, len(used)) for row in (*x, 1)]
    table = comm.bcast(comm.reduce(np.array(sums, float)))  # the same bits on every rank
    return table[:3] / table[3], table[3]


def _distances(
    problem: FieldProblem, a: NDArray[np.float64], b: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Between columns of a and of b; on a periodic axis, the shorter way round."""
    squares = np.zeros((a.shape[1], b.shape[1]))
    for axis in problem.geometry.axes:
        gap = abs(a[axis][:, None] - b[axis])
        if axis in problem.nodes.periodic:
            gap = np.minimum(gap, problem.geometry.lengths[axis] - gap)
        squares += gap * gap
    return np.sqrt(squares)
