"""How much of each field's reaction and noise the taming removes at some states, and where."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.diagnostics.surroundings import Surroundings
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import FIELDS, at_points, evaluate, evaluate_all
from dolfinx_tamed.expressions.probing import attempt
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.taming import PAPER
from dolfinx_tamed.native.compiler import ffi, kernels, pointer
from dolfinx_tamed.parallel import together

# A reading of one field. F is f + source and T is F tamed, both cut off where they meet a bound.
LOSS = (
    "removed",  # these four as in `Reaction`
    "noise_removed",
    "dt_slope",
    "dt_slope_max",
    "mean",  # of u, and then of T, |F − T|, |F| and |g|
    "mean_rate",
    "mean_loss",
    "mean_size",
    "noise",
    "echo",  # the share of F that is left after a step of all reactions
    "steepness",  # the greatest |∂f/∂u|, |F| and |T|
    "size",
    "speed",
    "loss",  # the greatest |F − T|, and ∂f/∂u there
    "growth",
    "low",  # the least u and |T| there, and the same for the greatest
    "low_rate",
    "high",
    "high_rate",
)
_SUMS, _MAXIMA, _ALL = 11, 15, 21  # where the parts of what native/taming_loss.c gives end
_PARTS = np.array([1, 3, 5, 7, 8, 1, 2, 4, 9])  # of those sums, for the quotients in `LOSS`
_WHOLES = np.array([2, 4, 6, 0, 0, 0, 0, 0, 10])
_ORDER = np.r_[0:3, 9, 3:9, 10:19]  # from the quotients and then the rest
_LANDMARKS = 16
_LEFT_OUT = -1.0  # the weight of a node that does not count


class TamingLoss:
    """Reads `LOSS` at these nodes, at each field's extremes, and where f is extreme in x.

    Args:
        keeps_fixed: Whether f must see the nodes with a Dirichlet value too.
        rows: The back end's `meter_rows`.

    Attributes:
        nodes: Those of the given ones at which it looks.
    """

    def __init__(
        self, discr: Discretisation, nodes: NDArray[np.int64], keeps_fixed: bool, rows: Any
    ) -> None:
        self._discr, self._around = discr, Surroundings(discr)
        self._tau = tau = discr.dt * discr.scheme.reaction_share
        self._is_free = np.zeros((len(discr.fields), discr.nodes.count), bool)
        for is_free, field in zip(self._is_free, discr.fields, strict=True):
            is_free[field.free] = True
        self._is_partial = discr.comm.allreduce(len(nodes)) < discr.nodes.total
        self.nodes = nodes if keeps_fixed else nodes[self._is_free[:, nodes].any(axis=0)]
        self._nodes = np.r_[self.nodes, self._landmarks()] if self._is_partial else self.nodes
        weights = np.zeros(len(self._nodes))
        weights[: len(self.nodes)] = discr.matrices.weights[self.nodes]
        self._weights = np.where(self._is_free.take(self._nodes, 1), weights, _LEFT_OUT)
        self._steepness: dict[Any, Tree] = {}
        self._trees = [self._trees_of(k) for k in range(len(discr.tamings))]
        self._bounds = [k.equation.bounds or (-math.inf, math.inf) for k in discr.tamings]
        self._settings = []
        for k, bounds in zip(discr.tamings, self._bounds, strict=True):
            rests, by_chord = k.kind == "slope" and not discr.noise, not k.coupling
            self._settings.append(ffi.new("tamed_loss *", (tau, *bounds, rests, by_chord)))
        self._compiled = None
        if rows and discr.scheme.accelerate and not s.uses_python(discr.taming.coefficients):
            self._compiled = rows(discr, self._nodes, tau, self._trees[0])
            self._weights = np.c_[self._weights, 0, 0]

    def __call__(self, states: Array, t: float) -> Array:
        """[state, field, column]. Collective."""
        found, add = np.empty((len(self._trees), len(states), _ALL)), kernels().tamed_taming_loss
        with np.errstate(all="ignore"):
            if self._compiled:
                weights = self._weights.shape[1], pointer(self._weights)
                for z, row in zip(states, found[0], strict=True):
                    add(self._settings[0], 1, *weights, self._compiled(z, t), pointer(row))
            else:
                nodes, by_field = self._with_extremes(states)
                values = self._around.at(states, nodes, t)
                with together(self._discr.comm):
                    for k, rows in enumerate(self._rows(values)):
                        arrays = map(pointer, (by_field[k].copy(), rows, found[k]))
                        add(self._settings[k], len(states), len(nodes), *arrays)
            if self._discr.comm.size > 1:
                found = _merged(np.array(self._discr.comm.allgather(found)))
            shares = found[..., _PARTS] / found[..., _WHOLES]
        found = np.concatenate([shares, found[..., _SUMS:]], axis=-1)
        found[~np.isfinite(found)] = 0
        found[..., -4] *= -1
        return found[..., _ORDER].swapaxes(0, 1)

    def _trees_of(self, number: int) -> list[Tree]:
        """The rows of native/taming_loss.c, but for the first, u, and the last, F after a step."""
        discr, taming = self._discr, self._discr.tamings[number]
        size = taming.drift
        if taming.kind in PAPER:  # which leaves the source alone
            size = s.absolute(taming.f) + s.absolute(taming.equation.source_tree)
        own = taming.edges.of_drift(s.slope(taming.f))
        trees = [taming.drift, taming.f_tau(self._tau), size, own, own, taming.g]
        trees.append(discr.scheme.tamed_g(taming))
        if len(discr.states) > 1:
            trees = [s.seen_by_all(number, sympy.S(tree)) for tree in trees]
        trees = [self._around.plain(tree) for tree in trees]
        if group := taming.coupling:
            if group not in self._steepness:
                self._steepness[group] = self._around.plain(group.steepness(self._tau))
            trees[3] = self._steepness[group]
        return trees

    def _rows(self, values: dict[str, Any]) -> Iterator[Array]:
        """For each field, [row, state, node]."""
        known = iter(evaluate_all((tree for trees in self._trees for tree in trees), **values))
        names, moved, tables = [symbol.name for symbol in self._discr.states], {}, []
        for name, trees, bounds in zip(names, self._trees, self._bounds, strict=True):
            tables.append(rows := [values[name], *(next(known) for _ in trees)])
            moved[name] = np.clip(rows[0] + self._tau * rows[2], *bounds)
        for rows, trees in zip(tables, self._trees, strict=True):
            rows.append(attempt(trees[0], **values | moved))
            yield np.array([row.T for row in np.broadcast_arrays(*rows)], float, order="C")

    def _with_extremes(self, states: Array) -> tuple[NDArray[np.int64], Array]:
        """f′ is usually largest at an extreme of u."""
        if not (self._is_partial and self._is_free.size):
            return self._nodes, self._weights
        fields = self._discr.problem.split(states)
        lows = np.where(self._is_free, fields, np.inf).argmin(axis=-1)
        ends = np.union1d(lows, np.where(self._is_free, fields, -np.inf).argmax(axis=-1))
        ends = ends[self._is_free[:, ends].any(axis=0)]
        weights = np.where(self._is_free.take(ends, 1), 0, _LEFT_OUT)
        return np.r_[self._nodes, ends], np.hstack([self._weights, weights])

    def _landmarks(self) -> NDArray[np.int64]:
        """Where each function of x inside f is least and greatest, as in a small stiff spot."""
        discr, parts, found = self._discr, dict[Tree, None](), []
        for taming in discr.tamings:
            walk = sympy.preorder_traversal(taming.drift)
            for tree in walk:
                if tree.args and tree.free_symbols <= set(FIELDS[:3]):
                    parts |= {tree: None} if tree.free_symbols else {}
                    walk.skip()
        free = np.flatnonzero(self._is_free.any(axis=0))
        with together(discr.comm):
            for tree in [tree for tree in parts if not tree.has(*s.REDUCTIONS)][:_LANDMARKS]:
                values = np.nan_to_num(evaluate(tree, **at_points(discr.nodes.x))[free])
                found += [values.argmin(), values.argmax()] if free.size else []
        return free[np.array(found, int)]


def _merged(of_ranks: Array) -> Array:
    found = of_ranks.max(axis=0)
    found[..., :_SUMS] = of_ranks[..., :_SUMS].sum(axis=0)
    there = of_ranks[..., _MAXIMA::2] == found[..., _MAXIMA::2]
    found[..., _MAXIMA + 1 :: 2] = np.where(there, of_ranks[..., _MAXIMA + 1 :: 2], -np.inf).max(0)
    return found
