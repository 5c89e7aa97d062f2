"""The engine's formulas on nodal arrays: a stage without a solve, and the load of a formula."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.field import LinearPart
from dolfinx_tamed.discretisation.formula import Formula, inputs_of
from dolfinx_tamed.discretisation.integral import Arrays, AtPoints, Integral
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.schemes.stages import Integrate, Stage
from dolfinx_tamed.parallel import together


class Load:
    """∫ tree v dx for the test functions v of one field: by its quadrature, or as M times values.

    Attributes:
        most: The largest value that `matrix` has met on this rank.
    """

    def __init__(self, step: Discretisation, part: LinearPart, tree: Tree) -> None:
        self._step, self._part, self._tree, self._inputs = step, part, tree, inputs_of(tree)
        self.most = 0.0

    def __call__(self, t: float, arrays: Arrays, level: float = 0, r: Array | None = None) -> Array:
        """Of the tree less `level`, in the field's order. `r` takes those values at the nodes."""
        if self._part.quadrature:
            return self._integral(t, self._own(arrays), level)
        r = self._values(t, arrays, r)
        return self._part.load(np.subtract(r, level, out=r) if level else r)

    def matrix(self, t: float, arrays: Arrays) -> Array:
        """The entries of ∫ tree u v dx, where the field's `inertia` has its own."""
        part = self._part
        if rule := part.quadrature:
            blocks = self._watched(self._at_points(t, self._own(arrays)))
            with together(part.comm):
                share = rule.own_mass(blocks)
            return rule.summed(share).data
        values = self._values(t, arrays)
        self.most = max(self.most, values[: part.nodes.free].max(initial=0))
        return part.inertia.data * part.matrices.extend(values)[part.inertia.indices]

    def _own(self, arrays: Arrays) -> Arrays:
        order = self._part.order
        return arrays if order is None else {k: arrays[k][order] for k in self._inputs}

    def _values(self, t: float, arrays: Arrays, r: Array | None = None) -> Array:
        formula, r = self._formula, np.empty(self._part.nodes.count) if r is None else r
        with self._step.guarded():
            formula(t, self._own(arrays), r)
        return r

    def _watched(self, blocks: Iterator[tuple[slice, Array]]) -> Iterator[tuple[slice, Array]]:
        for cells, values in blocks:
            self.most = max(self.most, values.max(initial=0))
            yield cells, values

    @cached_property
    def _formula(self) -> Formula:
        return _formula(self._step, self._tree, self._part.nodal_fields)

    @cached_property
    def _integral(self) -> Integral:
        part = self._part
        assert part.quadrature
        return Integral(part.quadrature, self._tree, part.nodal_fields, part.scheme.accelerate)

    @cached_property
    def _at_points(self) -> AtPoints:
        part = self._part
        assert part.quadrature
        return AtPoints(part.quadrature, self._tree, part.nodal_fields)


class NodalStage:
    """An `AtNodes` or an `Integrate`."""

    def __init__(self, step: Discretisation, stage: Stage) -> None:
        self._step, self._stage, self._part = step, stage, step.parts[stage.field]
        self._load = None
        if isinstance(stage, Integrate) and stage.at_points:
            self._load = Load(step, step.parts[0], stage.formula)
        else:
            self._formula = _formula(step, stage.formula, step.nodal_fields)

    def __call__(self, number: int, arrays: Arrays, *_: object) -> None:
        """In the step after `number` of them."""
        step, stage, part = self._step, self._stage, self._part
        t, target = number * step.dt, arrays[stage.target]
        if self._load:  # the test functions add up to 1
            target[:] = step.comm.allreduce(self._load(t, arrays).sum())
            return
        with step.guarded():
            self._formula(t, arrays, target)
            if part.sets_boundary(stage):
                target[part.fixed] = part.boundary_of(stage, number, 1)[0]
        if isinstance(stage, Integrate):
            target[:] = step.comm.allreduce(step.matrices.integrals @ target)


def _formula(step: Discretisation, tree: Tree, fields: Array) -> Formula:
    with together(step.comm):
        return Formula(tree, fields, accelerate=step.scheme.accelerate)
