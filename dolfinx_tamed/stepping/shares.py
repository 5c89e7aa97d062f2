"""How much of one field's reaction and noise the taming removes at some states, and τ|f′|."""

import math
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import evaluate
from dolfinx_tamed.expressions.probing import attempt
from dolfinx_tamed.model.taming import PAPER
from dolfinx_tamed.parallel import together
from dolfinx_tamed.stepping.discretisation import Discretisation
from dolfinx_tamed.stepping.spectral.reading import CompiledReading
from dolfinx_tamed.stepping.surroundings import Surroundings

type Array = NDArray[np.float64]


class Shares:
    """The first three fields of `Reaction` and the largest τ|f′|, in a row for each state.

    Args:
        nodes: Those at which to look.
        keeps_fixed: Whether to look at those with a Dirichlet value too.
    """

    def __init__(
        self, step: Discretisation, number: int, nodes: NDArray[np.int64], keeps_fixed: bool
    ) -> None:
        part, taming = step.parts[number], step.tamings[number]
        self._step, self._number, self._taming = step, number, taming
        self._free: Any = np.s_[: part.nodes.free]
        self.nodes = nodes if keeps_fixed else nodes[nodes < part.nodes.free]
        if part.order is not None:
            self._free = part.order[self._free]
            self.nodes = nodes if keeps_fixed else np.intersect1d(nodes, self._free)
        self._tau = tau = step.dt * step.scheme.reaction_share
        self._around, source = Surroundings(step, number), taming.equation.source_tree
        full = taming.edges.of_drift(taming.f) + source
        slope = taming.edges.of_drift(
            taming.coupling(tau) if taming.coupling else s.slope(taming.f)
        )
        size = s.absolute(taming.f) + s.absolute(source) if taming.kind in PAPER else full
        trees = (full, taming.f_tau(tau), slope, size, taming.g, step.scheme.tamed_g(taming))
        self._trees, self._compiled = [self._around.plain(tree) for tree in trees], None
        if step.box and not s.uses_python(taming.coefficients):
            self._compiled = CompiledReading(step, self.nodes, tau, trees)

    def __call__(self, states: Array, t: float) -> Array:
        step, taming, nodes = self._step, self._taming, self.nodes
        if not (s.fields_in(taming.f) or taming.coupling) and taming.kind not in PAPER:
            return np.zeros((len(states), 4))
        if self._compiled:
            with np.errstate(all="ignore"):
                rows = self._compiled(states, t).tolist()
            return np.array(
                [[*map(_share, row[:6:2], row[1::2], strict=True), row[6]] for row in rows]
            )
        free = step.problem.split(states)[:, self._number, self._free]
        if len(nodes) < free.shape[1]:  # f′ is usually largest at an extreme of u
            ends = np.r_[free.argmin(axis=1), free.argmax(axis=1)]
            nodes = np.r_[nodes, ends if isinstance(self._free, slice) else self._free[ends]]
        with np.errstate(all="ignore"):
            values = self._around.at(states, nodes, t)
            with together(step.comm):
                parts, steepest = self._at_nodes(values)
                parts = np.nan_to_num(parts[:, : len(self.nodes)], posinf=0)
                sums = step.matrices.weights[self.nodes] @ parts
            step.comm.Allreduce(MPI.IN_PLACE, sums)
            step.comm.Allreduce(MPI.IN_PLACE, steepest, MPI.MAX)
            return np.vstack([np.nan_to_num(sums[::2] / sums[1::2]), steepest]).T

    def _at_nodes(self, values: dict[str, Any]) -> tuple[Array, Array]:
        """The three shares' numerators and denominators, and the largest τ|f′|."""
        known = {tree: evaluate(tree, **values) for tree in dict.fromkeys(self._trees)}
        full, tamed, slope, size, g, tamed_g = (known[tree] for tree in self._trees)
        u, size, move = values["u"], abs(size), self._tau * tamed
        if bounds := self._taming.equation.bounds:  # a node that f presses against one is at rest
            is_held = ((u <= bounds[0]) & (full <= 0)) | ((u >= bounds[1]) & (full >= 0))
            full, tamed, slope, size = (np.where(is_held, 0, k) for k in (full, tamed, slope, size))
            move = np.clip(u + move, *bounds) - u
        chord = tangent = np.nan_to_num(self._tau * abs(slope), posinf=0)
        if not self._taming.coupling:  # the chord sees a steep stretch of f that a step leaps over
            chord = abs((attempt(self._trees[0], **values | {"u": u + move}) - full) / tamed)
            chord = np.where((abs(move) > 1e-9 * abs(u)) & np.isfinite(chord), chord, tangent)
        if self._taming.kind == "slope" and self._step.noise is None:  # which keeps a state of rest
            moves = abs(move) > 1e-13 * abs(u)
            size, tamed, chord = size * moves, np.where(moves, tamed, full), chord * moves
        weight = abs(tamed) + 1e-200  # at rest, all nodes count alike
        parts = [abs(full - tamed), size, abs(g - tamed_g), abs(g), weight * chord, weight]
        return np.array(parts), tangent.max(axis=0, initial=0)


def _share(part: float, whole: float) -> float:
    return part / whole if 0 < whole < math.inf else 0.0
