"""The stages and the probes as operations of spectral.c."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.backends.builder import Builder
from dolfinx_tamed.backends.interface import Probe, Watched
from dolfinx_tamed.backends.spectral.dense import dense_pays, tables_of
from dolfinx_tamed.backends.spectral.fusion import Solves, fuse, gain_at
from dolfinx_tamed.discretisation.box import box_of
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.schemes.stages import Stage
from dolfinx_tamed.native.compiler import ffi, pointer
from dolfinx_tamed.native.program import DUMP, Slots
from dolfinx_tamed.space import level_sets

type Task = Callable[[Array], None]  # of the workspace
type Term = tuple[Slots, float, Array]  # a source, its share of the level, and its waves' gains

DRAW = -1  # the number of the task that makes the noise
_GROUP = 32  # nodes that pointwise.c takes at once. It is slow on the rest.
_ZERO = np.array([DUMP])  # nothing is written there


def view(work: Array, slots: Slots) -> Array:
    return work[slots[0] : slots[0] + len(slots)]


class Operations(Builder):
    """Its arrays are in the box's order.

    Args:
        draws: Whether a step begins with the task `DRAW`.

    Attributes:
        arrays: The slots of u, dW and the stages' targets.
        tasks: What the loop leaves to Python, numbered from 1.
    """

    def __init__(
        self, discr: Discretisation, probes: Sequence[Probe], watched: Watched | None, draws: bool
    ) -> None:
        super().__init__(discr, 1)
        self._field = discr.fields[0]
        self._box = box = box_of(self._field.problem)
        self._dense = tables_of(box) if discr.scheme.accelerate and dense_pays(box) else None
        self._lam, self._mu = (self._dense or box).eigenvalues
        self.tasks: list[Task] = []
        symbols = dict.fromkeys([s.u, s.dW, *(stage.target for stage in discr.stages)])
        self.arrays = {symbol: self._allocate() for symbol in symbols}
        self._spare = self._allocate()
        if draws:
            self._program.add("CALL", n=DRAW)
        for stage in fuse(discr.stages):
            if isinstance(stage, Solves):
                self._add_solves(stage)
                continue
            self._add_at_nodes(stage.formula, discr.nodal_fields, self.arrays[stage.target])
            if self._field.sets_boundary(stage):
                self._add_boundary(stage, self.arrays[stage.target][box.free :])
        self._finish(self.arrays[s.u], probes, watched)

    def _add_probe(self, probe: Probe, result: Slots) -> None:
        box, program, nodes, z = self._box, self._program, self._discr.nodes, self.arrays[s.u]
        if probe.tree not in (None, s.u):
            self._add_at_nodes(probe.tree, nodes.x, z := self._spare)
        if probe.row is not None:
            self._add_product(probe.row[:, box.order], z, _ZERO, result)
        elif probe.kind == "stiffness":
            self._add_stiffness(z, result)
        elif probe.kind in level_sets.KINDS:
            level_sets.LevelSets(nodes, order=box.order).add_to(program, probe.kind, z, result)
        else:
            kind = "DOT" if probe.kind == "mass" else probe.kind.upper()
            program.add(kind, n=len(z), source=z, fields=box.weights[box.order], target=result)

    def _add_solves(self, solves: Solves) -> None:
        discr, field, box, terms = self._discr, self._field, self._box, list[Term]()
        target, free = self.arrays[solves.last.target], box.free
        spread = discr.dt * field.problem.equation.kappa
        z = spread * self._lam
        for (tree, share), gain in solves.sources.items():
            if (source := self.arrays.get(tree)) is None:
                self._add_at_nodes(tree, discr.nodal_fields, source := self._allocate())
            terms.append((source, share, gain_at(gain, z)))
        # The solves are done about one of the state's own values, so that a signal on a large
        # background keeps its digits, and a constant stays what it is.
        level, offset = target[free:] if len(target) > free else self.arrays[s.u], np.zeros(free)
        self._add_boundary(solves.last, target[free:])
        steady = all(map(self._field.is_steady, solves.lifts))
        for stage, gain in solves.lifts.items() if len(target) > free else ():
            if not steady:
                values, load = target[free:], self._allocate()
                if stage is not solves.last:
                    self._add_boundary(stage, values := self._program.allocate(len(values)))
                self._add_product(box.stencil[:, free:], values, level, load)
                terms.append((load, 0.0, gain_at(gain, z) * z / self._mu))
                continue
            gaps = field.boundary_of(stage, 0, 1)[0] - field.boundary_of(solves.last, 0, 1)[0, 0]
            if gaps.any():
                rates = spread * box.eigenvalues[0]
                offset += box.backward(gain_at(gain, rates) * rates * box.forward(box.lift(gaps)))
        self._add_filter("FILTER", terms, level, target)
        if offset.any():
            self._program.add("ADD", n=free, fields=offset, target=target)

    def _add_stiffness(self, z: Slots, result: Slots) -> None:
        """Σ λ c² over the waves of Z less its lift, and the lift's own sum over the edges."""
        field, box, program = self._field, self._box, self._program
        level = z[box.free :] if len(z) > box.free else z
        is_steady = field.problem.conditions.is_steady
        if level is z or (is_steady and not np.ptp(field.boundary_values(0))):
            self._add_filter("SQUARES", [(z, 1.0, self._lam)], level, result)
            return
        # Z's sum over the edges is the lift's plus Σ μ c², and the stencil's waves are −μ c.
        (gradient, weights), load, rest = box.gradient, self._allocate(), program.allocate(1)
        self._add_product(gradient, z, level, slopes := program.allocate(len(weights)))
        program.add("DOT", n=len(slopes), source=slopes, fields=weights, target=result)
        self._add_product(box.stencil, z, level, load)
        gain = (self._lam - self._mu) / self._mu**2
        self._add_filter("SQUARES", [(load, 0.0, gain)], level, rest)
        program.add("ADD", n=1, source=rest, target=result)

    def _add_filter(self, kind: str, terms: Sequence[Term], level: Slots, target: Slots) -> None:
        box = self._box
        if self._dense:
            sources, shares, gains = zip(*terms, strict=True)
            members = self._dense.members(len(terms))
            arrays = [pointer(gain) for gain in gains]
            parts = (
                ffi.new("tamed_transform *", members),
                pointer(np.array([source[0] for source in sources])),
                pointer(np.array(shares)),
                ffi.new("double *[]", arrays),
            )
            self._program.keep((members, arrays, parts))
            data = ffi.new("tamed_filter *", parts)
            self._program.add(kind, n=len(terms), data=data, other=level, target=target)
            return

        def by_scipy(work: Array) -> None:
            c, total = work[level[0]], np.zeros(box.shape)
            for source, share, gain in terms:
                waves = box.forward(view(work, source[: box.free]) - share * c)
                total += gain * waves
            if kind == "SQUARES":
                work[target[0]] = np.sum(total * waves)
            else:
                np.add(box.backward(total), c, out=view(work, target[: box.free]))

        self.tasks.append(by_scipy)
        self._program.add("CALL", n=len(self.tasks))

    def _add_product(self, matrix: Any, source: Slots, level: Slots, target: Slots) -> None:
        """target = matrix @ (source − level)."""
        rows = sp.csr_array(matrix)
        arrays = rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.data
        self._program.keep(pointers := [*map(pointer, arrays)])
        data = ffi.new("tamed_csr_matrix *", (rows.shape[0], *pointers))
        self._program.add("SWEEP", data=data, source=source, other=level, target=target)

    def _add_boundary(self, stage: Stage, target: Slots) -> None:
        field = self._field
        self._add_rows(partial(field.boundary_of, stage), field.is_steady(stage), target)

    def _add_at_nodes(self, tree: Tree, fields: Array, out: Slots) -> None:
        order = self._box.order
        spare = 0 if len(order) % _GROUP < 3 or s.uses_python(tree) else -len(order) % _GROUP
        fields = fields.take(np.pad(order, (0, spare), "edge"), axis=1)
        self._add_formula(tree, fields, self.arrays, out)

    def _allocate(self) -> Slots:
        """For a value at each node, on a cache line and with room for a whole last group."""
        n = len(self._box.order)
        self._program.allocate(-self._program.size % 8)
        return self._program.allocate(n + -n % _GROUP)[:n]
