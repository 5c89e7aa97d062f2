"""Whether a problem's units defeat the paper's taming, which takes u and time to be of order 1."""

import math

from mpi4py import MPI

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import FIELDS, at_points, evaluate, polynomial
from dolfinx_tamed.expressions.probing import attempt
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.model.start_range import start_range
from dolfinx_tamed.model.taming import Taming
from dolfinx_tamed.parallel import together


def is_out_of_scale(
    problem: FieldProblem, taming: Taming, fields: Array, t_end: float, t_start: float = 0
) -> bool:
    """Whether U^q > 10 L and τ U^(2q) > 10⁻³.

    U is the largest of 1, the Dirichlet values and the real zeros of f + source, in size. L is the
    size of f's leading coefficient. `fields` are the rows of `printing.FIELDS` at the nodes.
    """
    growth, nodes = taming.f_growth, problem.nodes
    L = growth.amplitude(growth.degree) if math.isfinite(growth.degree) else math.inf
    count = min(round((t_end - t_start) / taming.dt), 4096) + 1
    times, fields = np.linspace(t_start, t_end, count), fields[:, nodes.sample(128)]
    source, conditions, size = problem.equation.source_tree, problem.conditions, 1.0
    with together(problem.comm), np.errstate(all="ignore"):
        for some in np.array_split(times[: 1 if conditions.is_steady else None], count // 32 + 1):
            if len(some):
                values = conditions.values(nodes, some)
                size = max(size, abs(values[np.isfinite(values)]).max(initial=0))
        times = times[: None if source.has(s.t) else 1]
        sources = np.array([evaluate(source, t=t, **at_points(fields)) for t in times])
        zero = _largest_zero(taming.f, np.nan_to_num(sources), fields) if fields.size else 0.0
        size = max(size, zero)
    with np.errstate(over="ignore"):
        power = np.float64(problem.comm.allreduce(size, MPI.MAX)) ** taming.q
        return bool(power > 10 * L and taming.dt * power**2 > 1e-3)


def is_small(problem: FieldProblem, taming: Taming, fields: Array) -> bool:
    """Whether u is in such small units that the paper's limit on the step lies far beyond it."""
    size = _usual_size(problem, taming, fields)
    return 0 < size < 0.9 and taming.dt * taming.restoring[1] * size**taming.q < 0.02


def is_trapped(problem: FieldProblem, taming: Taming, fields: Array) -> bool:
    """Whether f + source pulls back on both sides of the start and of the Dirichlet values."""
    if not problem.conditions.is_steady or taming.drift.has(s.t):
        return False
    ends, found = start_range(problem), []
    with together(problem.comm):
        held = problem.conditions.values(problem.nodes, np.zeros(1))
    points = at_points(
        fields[:, problem.nodes.sample(64)] if taming.drift.has(*FIELDS) else np.zeros((4, 1))
    )
    for side, end in zip((-1, 1), ends, strict=True):
        edge = problem.comm.allreduce((side * held).max(initial=side * end), MPI.MAX)
        u = side * (edge + np.geomspace(1e-30, 1e30, 4000)[:, None])
        with together(problem.comm):
            pulls = (side * attempt(taming.drift, u=u, **points) < 0).all(axis=1)
        problem.comm.Allreduce(MPI.IN_PLACE, pulls, MPI.LAND)
        found.append(pulls.any())
    return all(found)


def _usual_size(problem: FieldProblem, taming: Taming, fields: Array) -> float:
    """The largest of the initial data, the Dirichlet values and the zeros of a polynomial f."""
    start, poly = problem.start, polynomial(taming.f + problem.equation.source_tree)
    if poly is None or start.draws_by_itself or not problem.conditions.is_steady:
        return math.inf
    with together(problem.comm):
        draws = {draw.name: np.array([[-5.0], [5.0]]) for draw in start.draws}
        data = [evaluate(start.tree, **draws, **at_points(fields))]
        data.append(problem.conditions.values(problem.nodes, np.zeros(1)))
        size = max(_largest_root(poly), *(abs(np.nan_to_num(v)).max(initial=0) for v in data))
    return problem.comm.allreduce(size, MPI.MAX)


def _largest_zero(f: Tree, sources: Array, fields: Array) -> float:
    """The size of the farthest zero of f + source. `sources` has a row for each time."""
    if (poly := polynomial(f)) is not None:
        return max(_largest_root(poly + value) for value in {sources.min(), sources.max()})
    extremes = np.array([sources.min(axis=0), sources.max(axis=0)])
    if not f.has(*FIELDS):
        extremes, fields = np.array([[sources.min()], [sources.max()]]), fields[:, :1]
    largest = 0.0
    for side in (-1, 1):
        sizes = np.geomspace(1, 1e30, 3001)
        for _ in range(3):  # close in on the last change of sign
            values = attempt(f, u=side * sizes[:, None], **at_points(fields))
            signs = np.sign(values[:, None] + extremes)
            changes = np.flatnonzero((abs(np.diff(signs, axis=0)) > 0).any(axis=(1, 2)))
            if not changes.size:
                break
            largest = max(largest, sizes[changes[-1]])
            sizes = np.linspace(sizes[changes[-1]], sizes[changes[-1] + 1], 101)
    return float(largest)


def _largest_root(poly: np.polynomial.Polynomial) -> float:
    """Rounding lifts a repeated root off the real axis, so a root is known by its residual."""
    roots = np.array(poly.roots(), complex)
    coefficients = np.array(poly.coef[::-1], float)
    rounding = 1e-12 * np.polyval(abs(coefficients), abs(roots.real))
    real = (roots.imag == 0) | (abs(np.polyval(coefficients, roots.real)) <= rounding)
    return float(abs(roots.real[real]).max(initial=0))
