"""The stages and the probes as operations of spectral.c."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.backends.interface import Probe, probe_symbol
from dolfinx_tamed.backends.spectral.dense import dense_pays, tables_of
from dolfinx_tamed.backends.spectral.formulas import formula_for
from dolfinx_tamed.backends.spectral.fusion import Solves, fuse, gain_at
from dolfinx_tamed.discretisation.box import Box
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.schemes.stages import Stage
from dolfinx_tamed.native.compiler import aligned_zeros, ffi, pointer
from dolfinx_tamed.native.program import DUMP, Program, Slots
from dolfinx_tamed.space import level_sets

type Task = Callable[[Array, int, int], None]  # of the workspace, the path and the step
type Term = tuple[Slots, float, Array]  # a source, its share of the level, and its waves' gains

_TABLE_SIZE = 2**16  # boundary values that are worked out ahead of the loop
_GROUP = 32  # nodes that pointwise.c takes at once. It is slow on the rest.
_ZERO = np.array([DUMP])  # nothing is written there


def view(work: Array, slots: Slots) -> Array:
    return work[slots[0] : slots[0] + len(slots)]


class Operations:
    """Builds a `Program` whose arrays are in the box's order.

    Attributes:
        arrays: The slots of u, dW and the stages' targets.
        tables: Of the boundary values that change, for the caller to fill.
        tasks: What the loop leaves to Python, numbered from 1.
    """

    def __init__(self, discr: Discretisation, box: Box) -> None:
        self._discr, self._box, self.program = discr, box, Program()
        self._field = discr.fields[0]
        self._dense = tables_of(box) if discr.scheme.accelerate and dense_pays(box) else None
        self._lam, self._mu = (self._dense or box).eigenvalues
        self.tables: dict[Stage, Array] = {}
        self.tasks: list[Task] = []
        self._keep: list[Any] = []
        symbols = dict.fromkeys([s.u, s.dW, *(stage.target for stage in discr.stages)])
        self.arrays = {symbol: self._allocate() for symbol in symbols}

    def add_task(self, task: Task) -> None:
        self.tasks.append(task)
        self.program.add("CALL", n=len(self.tasks))

    def add_step(self) -> None:
        discr = self._discr
        for stage in fuse(discr.stages):
            if isinstance(stage, Solves):
                self._add_solves(stage)
                continue
            self._add_formula(
                stage.formula, discr.nodal_fields, target := self.arrays[stage.target]
            )
            if self._field.sets_boundary(stage):
                self._add_boundary(stage, target[self._box.free :])

    def add_probes(self, probes: Sequence[Probe]) -> Slots:
        """Returns the slots of the results."""
        box, z, spare = self._box, self.arrays[s.u], self._allocate()
        results, weights = self.program.allocate(len(probes) + 1), box.weights[box.order]
        for probe, result in zip(probes, results[:, None], strict=False):
            if probe.row is not None:
                self._add_product(probe.row[:, box.order], z, _ZERO, result)
            elif probe.kind == "stiffness":
                self._add_stiffness(z, result)
            else:
                source = z if probe.tree in (None, s.u) else spare
                if source is spare:
                    self._add_formula(probe.tree, self._discr.nodes.x, spare)
                if probe.kind in level_sets.KINDS:
                    sets = level_sets.LevelSets(self._discr.nodes, order=box.order)
                    sets.add_to(self.program, probe.kind, source, result)
                    continue
                kind = "DOT" if probe.kind == "mass" else probe.kind.upper()
                self.program.add(kind, n=len(z), source=source, fields=weights, target=result)
        return results

    def add_watched(self, tree: Tree, probes: Sequence[Probe]) -> Slots:
        """Returns the slot of its number."""
        *inputs, number = self.add_probes(probes)[:, None]
        self._keep.append(formula := formula_for(tree, np.empty((0, 1))))
        formula.add_to(self.program, {probe_symbol(k): v for k, v in enumerate(inputs)}, number)
        return number

    def _add_solves(self, solves: Solves) -> None:
        discr, box, terms = self._discr, self._box, list[Term]()
        target, free = self.arrays[solves.last.target], box.free
        z = discr.dt * self._field.problem.equation.kappa * self._lam
        for (tree, share), gain in solves.sources.items():
            if (source := self.arrays.get(tree)) is None:
                self._add_formula(tree, discr.nodal_fields, source := self._allocate())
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
                    self._add_boundary(stage, values := self.program.allocate(len(values)))
                self._add_product(box.stencil[:, free:], values, level, load)
                terms.append((load, 0.0, gain_at(gain, z) * z / self._mu))
                continue
            gaps = (
                self._field.boundary_of(stage, 0, 1)[0]
                - self._field.boundary_of(solves.last, 0, 1)[0, 0]
            )
            if gaps.any():
                rates = discr.dt * self._field.problem.equation.kappa * box.eigenvalues[0]
                offset += box.backward(gain_at(gain, rates) * rates * box.forward(box.lift(gaps)))
        self._add_filter("FILTER", terms, level, target)
        if offset.any():
            self.program.add("ADD", n=free, fields=offset, target=target)

    def _add_stiffness(self, z: Slots, result: Slots) -> None:
        """Σ λ c² over the waves of Z less its lift, and the lift's own sum over the edges."""
        box, program = self._box, self.program
        level = z[box.free :] if len(z) > box.free else z
        if level is z or (
            self._field.problem.conditions.is_steady and not np.ptp(self._field.boundary_values(0))
        ):
            self._add_filter("SQUARES", [(z, 1.0, self._lam)], level, result)
            return
        # Z's sum over the edges is the lift's plus Σ μ c², and the stencil's waves are −μ c.
        (gradient, weights), load, rest = box.gradient, self._allocate(), program.allocate(1)
        self._add_product(gradient, z, level, slopes := program.allocate(len(weights)))
        program.add("DOT", n=len(slopes), source=slopes, fields=weights, target=result)
        self._add_product(box.stencil, z, level, load)
        self._add_filter(
            "SQUARES", [(load, 0.0, (self._lam - self._mu) / self._mu**2)], level, rest
        )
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
            self._keep.append((members, arrays, parts))
            data = ffi.new("tamed_filter *", parts)
            self.program.add(kind, n=len(terms), data=data, other=level, target=target)
            return

        def by_scipy(work: Array, path: int, step: int) -> None:
            c, total = work[level[0]], np.zeros(box.shape)
            for source, share, gain in terms:
                waves = box.forward(view(work, source[: box.free]) - share * c)
                total += gain * waves
            if kind == "SQUARES":
                work[target[0]] = np.sum(total * waves)
            else:
                np.add(box.backward(total), c, out=view(work, target[: box.free]))

        self.add_task(by_scipy)

    def _add_product(self, matrix: Any, source: Slots, level: Slots, target: Slots) -> None:
        """target = matrix @ (source − level)."""
        rows = sp.csr_array(matrix)
        arrays = rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.data
        self._keep.append(pointers := [*map(pointer, arrays)])
        data = ffi.new("tamed_csr_matrix *", (rows.shape[0], *pointers))
        self.program.add("SWEEP", data=data, source=source, other=level, target=target)

    def _add_boundary(self, stage: Stage, target: Slots) -> None:
        if not (n := len(target)):
            return
        if self._field.is_steady(stage):
            table, stride = self._field.boundary_of(stage, 0, 1).copy(), 0
        else:
            table = self.tables[stage] = np.zeros((max(_TABLE_SIZE // n, 1), n))
            stride = n
        self.program.add("LOAD", n=n, fields=table, stride=stride, target=target)

    def _add_formula(self, tree: Tree, fields: Array, out: Slots) -> None:
        order, arrays, dt = self._box.order, self.arrays, self._discr.dt
        spare = 0 if len(order) % _GROUP < 3 or s.uses_python(tree) else -len(order) % _GROUP
        fields = fields.take(np.pad(order, (0, spare), "edge"), axis=1)
        formula = formula_for(tree, fields, self._discr.scheme.accelerate)
        self._keep.append(formula)
        if not formula.in_python:
            formula.add_to(self.program, arrays, out)
            return

        def in_python(work: Array, path: int, step: int) -> None:
            size = len(order) + spare
            inputs = {symbol: work[arrays[symbol][0] :][:size] for symbol in formula.inputs}
            formula(step * dt, inputs, work[out[0] :][:size])

        self.add_task(in_python)

    def _allocate(self) -> Slots:
        """For a value at each node, on a cache line and with room for a whole last group."""
        n = len(self._box.order)
        self.program.allocate(-self.program.size % 8)
        return self.program.allocate(n + -n % _GROUP)[:n]

    def workspace(self) -> Array:
        return aligned_zeros(self.program.size)
