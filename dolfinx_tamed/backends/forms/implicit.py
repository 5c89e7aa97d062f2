"""The drift of an implicit solve at a trial state: its load, its slopes, and how steep it is."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from mpi4py import MPI

import numpy as np
import sympy

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.backends.forms.block import Block
from dolfinx_tamed.backends.forms.nodal import Load, NodalStage
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.integral import Arrays
from dolfinx_tamed.errors import warn
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points, evaluate
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.schemes.stages import Solve
from dolfinx_tamed.parallel import together

_MOST_LOST = 1e-5  # of a system's slow change in a step


class ImplicitDrift:
    """τf for all the fields. Vectors are at the free nodes of their block.

    Attributes:
        pieces: Where the entries that `slopes` gives belong.
    """

    def __init__(self, discr: Discretisation, block: Block, rows: Sequence[Solve]) -> None:
        self._discr, self._block, trees = discr, block, [sympy.S(row.implicit) for row in rows]
        self._inner = [NodalStage(discr, stage) for stage in rows[0].inner]
        self.has_means = bool(self._inner)
        self._means = {stage.target: np.zeros(discr.nodes.count) for stage in rows[0].inner}
        self._trees, sizes = dict[tuple[int, int], Tree](), []
        for i, tree in enumerate(trees):
            terms = list(sympy.Add.make_args(tree))
            for j, state in enumerate(discr.states):
                if i == j or tree.has(state):
                    self._trees[i, j] = _slope(tree, state, i == j)
                    terms.append(s.or_else(self._trees[i, j], 0) * state)
            sizes.append(sympy.Add(*map(s.absolute, terms)))
        self._drifts = list(map(partial(Load, discr), discr.fields, trees, strict=True))
        self._sizes = list(map(partial(Load, discr), discr.fields, sizes, strict=True))
        self._slopes = {
            (i, j): Load(discr, discr.fields[i], k) for (i, j), k in self._trees.items()
        }
        self.pieces = [(discr.fields[i], i, j, discr.fields[i].inertia) for i, j in self._trees]
        self._sample, self._has_warned = discr.nodes.sample(256), False

    @contextmanager
    def searching(self, number: int, arrays: Arrays, targets: Sequence[Array]) -> Iterator[None]:
        """For the step after `number` of them. The targets hold the trial state."""
        self._number, self._t, self._targets = number, number * self._discr.dt, targets
        self._arrays = dict(arrays) | self._means
        self._arrays |= zip(self._discr.states, targets, strict=True)
        self._slopes[0, 0].most = 0
        yield
        if not self._has_warned and (text := self._doubt()):
            self._has_warned = True
            warn(text)

    def move_to(self, z: Array) -> None:
        self._block.put(z, self._targets)
        for stage in self._inner:
            stage(self._number, self._arrays)

    def load(self) -> Array:
        return self._joined(self._drifts)

    def terms(self) -> Array:
        """The load of the sizes of its terms."""
        return self._joined(self._sizes)

    def own_slopes(self) -> Array:
        """The load of each field's slope by itself."""
        return self._joined([self._slopes[k, k] for k in range(len(self._drifts))])

    def slopes(self) -> list[Array]:
        return [load.matrix(self._t, self._arrays) for load in self._slopes.values()]

    def changes(self, z: Array, sizes: Array) -> Array:
        """About how far the step moves each field, also an empty one at the end of a chain."""
        weights, changes = self._block.layout.weights[: len(z)], 0 * sizes
        for _ in self._drifts:
            self.move_to(z)
            change = finite(self.load() / (1 + abs(self.own_slopes()) / weights))
            before, changes = changes, np.maximum(changes, self._block.norms(change)[0])
            if (changes <= 1e3 * (sizes + before)).all():
                break
            z = z + change / weights
        return changes

    def _joined(self, loads: Sequence[Load]) -> Array:
        pairs = zip(loads, self._discr.fields, strict=True)
        return self._block.join(
            [k(self._t, self._arrays)[: field.nodes.free] for k, field in pairs]
        )

    def _doubt(self) -> str | None:
        """In a system, the real eigenvalues of the slopes at some nodes stand for f′."""
        discr, steepest, nodes = self._discr, self._slopes[0, 0].most, self._sample
        if (count := len(discr.fields)) > 1:
            values = {symbol.name: array[nodes] for symbol, array in self._arrays.items()}
            values |= at_points(discr.nodes.x[:, nodes])
            slopes = np.zeros((len(nodes), count, count))
            with together(discr.comm):
                for (i, j), tree in self._trees.items():
                    slopes[:, i, j] = finite(evaluate(tree, **values, t=self._t))
                rates, loss = np.linalg.eigvals(slopes), _lost_in_rounding(slopes)
            if (loss := discr.comm.allreduce(loss, MPI.MAX)) > _MOST_LOST:
                return (
                    f"Over dt = {discr.dt:g} some reactions are so fast, and so near their "
                    "balance, that rounding may change what they conserve. Lower dt to "
                    f"under {0.5 * _MOST_LOST / loss * discr.dt:.1g}."
                )
            steepest = rates.real[rates.imag == 0].max(initial=0)
        steepest = discr.comm.allreduce(float(steepest), MPI.MAX)
        if steepest < 1 or steepest < 1 + discr.dt * discr.lowest_rate:
            return None
        return (
            f"dt · f′ reaches {steepest:.3g}, so backward Euler's equation may have several "
            "roots, and Newton's method may land on an unstable state. Lower dt to under "
            f"{discr.dt / steepest:.3g}."
        )


def _lost_in_rounding(slopes: Array) -> float:
    """By Skeel's condition number of 1 − slopes, which is free of the fields' units."""
    diagonals = np.einsum("nii->ni", slopes)
    A = -slopes[abs(diagonals).max(axis=1) > 1e8]
    A += np.eye(A.shape[1]) * (1 + 1e-15 * abs(A))  # so that it is never singular
    condition = abs(np.linalg.eigvals(abs(np.linalg.inv(A)) @ abs(A))).max(initial=0)
    return float(np.finfo(float).eps * condition)


def finite(values: Array) -> Array:
    """With 0 for what is not."""
    return np.where(np.isfinite(values), values, 0)


def _slope(tree: Tree, state: sympy.Symbol, is_own: bool) -> Tree:
    if not is_own:
        return s.or_else(s.slope(tree, of=state), 0)
    swap = {state: s.u, s.u: state}
    return s.finite_slope(tree.xreplace(swap), sympy.S.Zero, 1).xreplace(swap)
