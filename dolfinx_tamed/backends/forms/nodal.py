"""The engine's formulas on nodal arrays: a stage without a solve, and the load of a formula."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dolfinx_tamed.arrays import AnyArray, Array
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.field import DiscreteField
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

    def __init__(self, discr: Discretisation, field: DiscreteField, tree: Tree) -> None:
        self._discr, self._field, self._tree, self._inputs = discr, field, tree, inputs_of(tree)
        self.most = 0.0

    def __call__(self, t: float, arrays: Arrays, level: float = 0, r: Array | None = None) -> Array:
        """Of the tree less `level`, in the field's order. `r` takes those values at the nodes."""
        if self._field.quadrature:
            return self._integral(t, self._own(arrays), level)
        r = self._values(t, arrays, r)
        return self._field.load(np.subtract(r, level, out=r) if level else r)

    def compiled(self) -> Load:
        """Make its kernel now, so that the first step is not timed with that."""
        _ = self._integral if self._field.quadrature else self._formula
        return self

    def matrix(self, t: float, arrays: Arrays) -> Array:
        """The entries of ∫ tree u v dx, where the field's `inertia` has its own."""
        field = self._field
        if rule := field.quadrature:
            blocks = self._watched(self._at_points(t, self._own(arrays)))
            with together(field.comm):
                share = rule.own_mass(blocks)
            return field.matrices.rows_of(share).data
        values = self._values(t, arrays)
        self.most = max(self.most, values[: field.nodes.free].max(initial=0))
        entries = field.matrices.extend(values).take(self._columns, mode="clip")
        return np.multiply(entries, field.inertia.data, out=entries)

    def _own(self, arrays: Arrays) -> Arrays:
        order = self._field.order
        return arrays if order is None else {k: arrays[k][order] for k in self._inputs}

    def _values(self, t: float, arrays: Arrays, r: Array | None = None) -> Array:
        formula, r = self._formula, np.empty(self._field.nodes.count) if r is None else r
        with self._discr.guarded():
            formula(t, self._own(arrays), r)
        return r

    def _watched(self, blocks: Iterator[tuple[slice, Array]]) -> Iterator[tuple[slice, Array]]:
        for cells, values in blocks:
            self.most = max(self.most, values.max(initial=0))
            yield cells, values

    @cached_property
    def _columns(self) -> AnyArray:
        return self._field.inertia.indices.astype(np.intp)  # or `take` would, at each call

    @cached_property
    def _formula(self) -> Formula:
        return _formula(self._discr, self._tree, self._field.nodal_fields)

    @cached_property
    def _integral(self) -> Integral:
        field = self._field
        assert field.quadrature
        return Integral(field.quadrature, self._tree, field.nodal_fields, field.scheme.accelerate)

    @cached_property
    def _at_points(self) -> AtPoints:
        field = self._field
        assert field.quadrature
        return AtPoints(field.quadrature, self._tree, field.nodal_fields)


class NodalStage:
    """An `AtNodes` or an `Integrate`."""

    def __init__(self, discr: Discretisation, stage: Stage) -> None:
        self._discr, self._stage, self._field = discr, stage, discr.fields[stage.field]
        self._load = None
        if isinstance(stage, Integrate) and stage.at_points:
            self._load = Load(discr, discr.fields[0], stage.formula)
        else:
            self._formula = _formula(discr, stage.formula, discr.nodal_fields)

    def __call__(self, number: int, arrays: Arrays, *_: object) -> None:
        """In the step after `number` of them."""
        discr, stage, field = self._discr, self._stage, self._field
        t, target = number * discr.dt, arrays[stage.target]
        if self._load:  # the test functions add up to 1
            target[:] = discr.comm.allreduce(self._load(t, arrays).sum())
            return
        with discr.guarded():
            self._formula(t, arrays, target)
            if field.sets_boundary(stage):
                target[field.fixed] = field.boundary_of(stage, number, 1)[0]
        if isinstance(stage, Integrate):
            target[:] = discr.comm.allreduce(discr.matrices.integrals @ target)


def _formula(discr: Discretisation, tree: Tree, fields: Array) -> Formula:
    with together(discr.comm):
        return Formula(tree, fields, accelerate=discr.scheme.accelerate)
