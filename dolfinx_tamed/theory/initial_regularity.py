"""How smooth the initial data are, in the scale Ḣ^(1+γ) of the paper's strong rates."""

from mpi4py import MPI

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.expressions.printing import at_points, evaluate
from dolfinx_tamed.expressions.probing import sample
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.parallel import together
from dolfinx_tamed.theory.smoothness import roughest, suspects

_RANDOM = "They are drawn anew at each node, so they have no gradient."


def initial_regularity(discr: Discretisation, points: Array) -> tuple[float | None, bool, str]:
    """γ or None, whether that is proved, and the reason. `points` are some nodes, as columns."""
    problem, nodes, comm = discr.fields[0].problem, discr.nodes, discr.comm
    start = problem.start
    if start.draws:
        return -1, True, _RANDOM
    if start.tree.is_zero:
        return 1, True, "They are zero."
    with together(comm):
        if start.function is None:
            values, again = (evaluate(start.tree, **at_points(nodes.x)) for _ in range(2))
        else:
            values = again = problem.nodal_values(start.function, start.key)
    if comm.allreduce(not np.array_equal(values, again, equal_nan=True), MPI.LOR):
        return -1, False, _RANDOM
    size, rim = (
        comm.allreduce(np.nan_to_num(abs(part)).max(initial=0), MPI.MAX)
        for part in (values, values[nodes.free :])
    )
    zero_there = all(tree is None or tree.is_zero for tree in problem.conditions.parts.values())
    if zero_there and rim > 1e-6 * size:
        return -1, True, f"They reach {rim:.4g} on the boundary, where u = 0."
    if start.function is not None:
        return None, False, "A function on the mesh does not show how smooth its source was."
    # Lines from the highest and the lowest node cross a feature however small it is.
    table = np.vstack([values, nodes.labels, nodes.x])
    table = np.hstack(comm.allgather(_extremes(table)))
    ends = points[:, np.linspace(0, points.shape[1] - 1, 6).astype(int)].T
    lines = [(a, b) for a in (*_extremes(table)[2:].T, *ends[:2]) for b in ends if any(a != b)]
    box = problem.geometry.box
    noise = 1e-14 * size * (1 + abs(box).max() / problem.geometry.lengths.max())
    with together(comm), np.errstate(all="ignore"):
        power = min((_power(start.tree, a, b, noise + 1e-300) for a, b in lines), default=2)
    # Across a surface, |d|^power lies in H^s for s < power + ½.
    if power < 0.52:
        return -1, False, "They jump, or their gradient is not square-integrable."
    if power < 1.52:
        gamma = round(power - 0.5, 1)
        return (
            gamma,
            False,
            f"They have a kink or a cusp, so they lie in H^s for s < {1 + gamma:g}.",
        )
    return 1, False, "They lie in H² too, where sampled."


def _extremes(table: Array) -> Array:
    """The columns with the least and the greatest value. Labels break ties."""
    return table[:, np.lexsort(table[1::-1])[[0, -1]]] if table.size else table


def _power(tree: Tree, a: Array, b: Array, noise: float) -> float:
    """The `Roughness.power` on a line, which is continued past its ends by odd reflection."""

    def on_line(t: Array) -> Array:
        x = a[:, None, None] + (b - a)[:, None, None] * t
        return sample(tree, t, **at_points(x))

    def continued(t: Array) -> Array:
        end = np.clip(t - 1, 0, 1)
        return np.where(end == t - 1, on_line(end), 2 * on_line(end) - on_line(2 * end - t + 1))

    starts = np.linspace(1, 1.8, 9)
    places = np.r_[1, 2, suspects(continued, starts, starts + 0.2)]
    return roughest(continued, places, np.ones(len(places)), np.full(len(places), noise)).power
