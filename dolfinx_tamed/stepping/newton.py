"""The implicit half of backward Euler: (M + τκK) Z − τ load(f(Z)) = b, by PETSc's SNES."""

from collections.abc import Iterator
from contextlib import nullcontext
from functools import cache
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
import sympy
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import warn
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points, evaluate
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.taming import finite_slope
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.floating import FloatingPieces
from dolfinx_tamed.space.options import Options
from dolfinx_tamed.space.preconditioner import preconditioner
from dolfinx_tamed.space.solver import unit_scale
from dolfinx_tamed.space.tolerance import ROUNDING, Tolerance, norms
from dolfinx_tamed.stepping.formula import Formula
from dolfinx_tamed.stepping.integral import AtPoints, Integral
from dolfinx_tamed.stepping.linear_part import LinearPart
from dolfinx_tamed.stepping.roots import NoRoot, RootSearch


class NewtonSolver:
    """Newton's method from the last state. Its unknown is Z less an offset."""

    def __init__(
        self, step: LinearPart, system: sp.csr_array, implicit: Tree, row_sums: Array
    ) -> None:
        self._step, comm, layout = step, step.comm, step.matrices.layout
        self._drift, self._slope = implicit, finite_slope(implicit, sympy.S.Zero, 1)
        terms = [*sympy.Add.make_args(implicit), s.or_else(self._slope, 0) * s.u]
        self._terms = sympy.Add(*map(s.absolute, terms))
        self._at_nodes: dict[Tree, Formula] = {}
        if rule := step.quadrature:
            self._integral = cache(lambda tree: Integral(rule, tree, step.nodal_fields))
            self._at_points = cache(lambda tree: AtPoints(rule, tree, step.nodal_fields))
        else:
            with together(comm):
                trees = self._drift, self._slope
                self._at_nodes = {tree: Formula(tree, step.nodal_fields) for tree in trees}
        self._floating = FloatingPieces.find(layout, system, True, row_sums, 1e8)
        self._scale, self._weights = (
            unit_scale(layout, system),
            layout.weights[: step.nodes.free],
        )
        scaled = self._scale * (self._floating.pinned if self._floating else system)
        self._system, self._diagonal = layout.to_petsc(scaled, True), scaled.diagonal()
        self._jacobian, self._scaled = self._system.copy(), layout.to_petsc(step.mass, True)
        self._mass = self._scaled.copy()
        self._x, self._work = self._system.createVecs()
        general = {"cholesky": "lu", "jacobi": "bjacobi"}  # the Jacobian may be indefinite
        chosen = preconditioner(layout, scaled, self._scale, True, relaxed=False)
        self._search = RootSearch(
            comm,
            self._evaluate,
            self._linearise,
            self._jacobian,
            self._scale * self._weights,
            {k: general.get(v, v) for k, v in chosen.items()},
            step.petsc_options,
        )
        self._options: Options | None = self._search.options
        self._steepest, self._largest, self._has_warned = 0.0, 0.0, False

    def solve(self, b: Array, z: Array, baseline: float, t: float, memory: Array) -> None:
        """Overwrite the free part of z, whose Dirichlet part is already that of the new step.

        b is the load of r − `baseline`. `memory` is the path's own, and holds the largest size that
        it has had, since that of another path says nothing of this one's rounding.
        """
        self._z, self._t, free = z, t, self._step.nodes.free
        if not np.isfinite(norms(self._step.comm, b)[0]):
            z[:] = np.nan
            return
        self._largest = self._step.comm.allreduce(memory.max(initial=0), MPI.MAX)
        options, self._options, steepest = self._options, None, self._steepest
        with options.in_force() if options else nullcontext():
            if options:
                self._search.set_up()
                self._tolerance = Tolerance.of(options, "snes", self._scale)
            try:
                if self._floating:
                    began = self._balance(self._floating, b, baseline)
                else:
                    self._x.array[:] = z[:free] - baseline
                    began = self._iterate(b, baseline)
                if not began:
                    z[:] = np.nan
            except PETSc.Error as error:  # petsc4py wraps what a user's callable raised
                raise error.__cause__ or error from None
            except NoRoot:
                self._steepest = steepest  # the search went where the path never was
                raise
        memory[:] = self._largest
        self._warn_of_other_roots()

    def close(self) -> None:
        matrices = (self._system, self._jacobian, self._scaled, self._mass)
        self._search.close()
        for item in (*matrices, self._x, self._work):
            item.destroy()

    def _iterate(self, b: NDArray[np.float64], offset: Any) -> bool:
        """False if f is not finite at the first guess."""
        self._b, self._offset, comm = b, offset, self._step.comm
        first = self._residual_norm()
        if not np.isfinite(first):
            return False
        size, drift, state = norms(comm, b, self._load, self._weights * self._z[: len(b)])
        self._largest = max(self._largest, state)
        target = self._tolerance.target(self._scale * (size + drift), first)

        def is_root() -> bool:
            left = self._residual_norm()
            return left <= target or left <= self._rounding(size) < np.inf

        if first > 0:
            self._search.find(self._x, max(target, self._scale * ROUNDING * state), is_root)
        return True

    def _rounding(self, size: float) -> float:
        """The residual that rounding alone leaves. Terms may cancel inside f, as in 1 − exp u."""
        step = self._step
        if step.quadrature:
            parts = self._load_of(self._terms)
        else:
            with together(step.comm):
                values = evaluate(self._terms, u=self._z, t=self._t, **at_points(step.nodal_fields))
            parts = step.load(np.array(values))
        inside, rows = norms(step.comm, parts, self._diagonal[: len(parts)] * self._x.array_r)
        return ROUNDING * (2 * rows + self._scale * (size + inside + self._largest))

    def _balance(self, pieces: FloatingPieces, b: NDArray[np.float64], baseline: float) -> bool:
        """Find the value at each pin, by the secant method on the piece's balance of mass."""
        w, z = pieces.weights, self._z[: len(b)]
        level = self._step.comm.allreduce(pieces.pins @ z) - baseline
        self._x.array[:] = z - baseline - level @ pieces.members
        before = None
        for _ in range(200):
            spread, x = level @ pieces.members, self._x.array_r.copy()
            if not self._iterate(b - w * spread, baseline + spread):
                if before is None:
                    return False
                # The move left the range on which f is defined.
                self._x.array[:] = x
                before, level = (before[0], before[1] / 2), level - before[1] / 2
                continue
            terms = np.array([w * self._x.array_r, -self._load, -self._b])
            surplus = pieces.totals(terms.sum(axis=0))
            slopes = self._load_of(self._slope)
            allowed = pieces.totals(
                1e-10 * abs(terms).sum(axis=0) + ROUNDING * abs(z * (w - slopes))
            )
            # One move is always made, or a decay would stop far above 0.
            allowed += 0 if before is None else ROUNDING * self._largest
            if not (unsettled := ~(abs(surplus) <= allowed)).any():
                return True
            rate = (
                pieces.totals(w - slopes) if before is None else (surplus - before[0]) / before[1]
            )
            move = np.where(unsettled, -surplus / rate, 0)
            before, level = (surplus, move), level + move
        raise NoRoot("Newton's method found no mean that balances the mass")

    def _warn_of_other_roots(self) -> None:
        step = self._step
        if self._has_warned or (steepest := step.comm.allreduce(self._steepest, MPI.MAX)) < 1:
            return
        if steepest >= 1 + step.dt * step.lowest_rate:
            self._has_warned = True
            warn(
                f"dt · f′ reaches {steepest:.3g}, so backward Euler's equation may have several "
                "roots, and Newton's method may land on an unstable state. Lower dt to under "
                f"{step.dt / steepest:.3g}."
            )

    def _residual_norm(self) -> float:
        self._evaluate(self._x, self._work)
        return float(self._work.norm())

    def _values_of(self, tree: Tree) -> Array:
        """At the nodes."""
        formula, values = self._at_nodes[tree], np.empty(len(self._z))
        with together(self._step.comm) if formula.in_python else nullcontext():
            formula(self._t, {s.u: self._z}, values)
        return values

    def _load_of(self, tree: Tree) -> Array:
        if self._step.quadrature:
            return self._integral(tree)(self._t, {s.u: self._z})
        return self._step.load(self._values_of(tree))

    def _watch(self, slopes: Iterator[tuple[slice, Array]]) -> Iterator[tuple[slice, Array]]:
        for cells, values in slopes:
            self._steepest = max(self._steepest, values.max(initial=0))
            yield cells, values

    def _evaluate(self, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        self._z[: self._step.nodes.free] = x.array_r + self._offset
        self._load = self._load_of(self._drift)
        self._system.mult(x, residual)
        residual.array[:] -= self._scale * (self._load + self._b)

    def _linearise(self, x: PETSc.Vec, jacobian: PETSc.Mat) -> None:
        step, free = self._step, self._step.nodes.free
        self._z[:free] = x.array_r + self._offset
        if rule := step.quadrature:
            blocks = self._watch(self._at_points(self._slope)(self._t, {s.u: self._z}))
            with together(step.comm):
                share = rule.own_mass(blocks)
            self._scaled.destroy()
            self._scaled = step.matrices.layout.to_petsc(rule.summed(share), True)
        else:
            self._work.array[:] = slopes = self._values_of(self._slope)[:free]
            self._mass.copy(self._scaled, PETSc.Mat.Structure.SAME)
            self._scaled.diagonalScale(R=self._work)
            self._steepest = max(self._steepest, slopes.max(initial=0))
        self._system.copy(jacobian, PETSc.Mat.Structure.SAME)
        structure = PETSc.Mat.Structure
        same = not (step.scheme.lumped or self._floating)
        jacobian.axpy(-self._scale, self._scaled, structure.SAME if same else structure.SUBSET)
