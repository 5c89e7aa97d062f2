"""An implicit solve, (M + τA) Z − τ load(f(Z)) = b for a block of fields, by PETSc's SNES."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.backends.forms.block import Block
from dolfinx_tamed.backends.forms.implicit import ImplicitDrift, finite
from dolfinx_tamed.backends.forms.roots import RootSearch
from dolfinx_tamed.diagnostics.failure import NoRoot
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.integral import Arrays
from dolfinx_tamed.linalg.nullspace import FloatingPieces
from dolfinx_tamed.linalg.options import Options
from dolfinx_tamed.linalg.preconditioner import general_solver, preconditioner
from dolfinx_tamed.linalg.solver import unit_scale
from dolfinx_tamed.linalg.tolerance import ROUNDING, Tolerance
from dolfinx_tamed.model.schemes.stages import Solve


class NewtonSolver:
    """Newton's method from the last state.

    Its unknown is Z less an offset, with each field in a unit of about its own size. Each field
    must meet the tolerance by itself.

    Args:
        row_sums: Those of `system` if it is M + τκK with a Robin term at most, and else None.
    """

    def __init__(
        self,
        discr: Discretisation,
        block: Block,
        system: sp.csr_array,
        rows: Sequence[Solve],
        row_sums: Array | None,
    ) -> None:
        self._block, self._drift, layout = block, ImplicitDrift(discr, block, rows), block.layout
        self._scale, self._weights = unit_scale(layout, system), layout.weights[: layout.free]
        self._floating = None
        if row_sums is not None:
            self._floating = FloatingPieces.find(layout, system, True, row_sums, 1e8)
            system = self._floating.pinned if self._floating else system
        chosen = general_solver(layout, system)
        if row_sums is not None and not block.fields[1:]:
            chosen = preconditioner(layout, self._scale * system, self._scale, True, relaxed=False)
            general = {"cholesky": "lu", "jacobi": "bjacobi"}  # the Jacobian may be indefinite
            chosen = {k: general.get(v, v) for k, v in chosen.items()}
        if self._drift.has_means:  # which fill the Jacobian: the sparse part only preconditions
            chosen = chosen | {"snes_mf_operator": True, "ksp_type": "gmres"}
        entries = [system.tocoo().coords, *map(block.entries, self._drift.pieces)]
        ends = np.cumsum([len(rows) for rows, _ in entries])
        self._entries = np.empty(ends[-1])
        self._steady, *self._slopes = np.split(self._entries, ends[:-1])
        self.update(system)
        self._jacobian = layout.for_entries(*map(np.concatenate, zip(*entries, strict=True)))
        self._x, self._work = self._jacobian.createVecs()
        self._at: bytes | None = None
        self._unit: Any
        self._padded, self._measure = np.zeros(layout.count), block.norms(self._weights)[0]
        given = self._jacobian, self._scale * self._weights, chosen, discr.petsc_options
        self._search = RootSearch(discr.comm, self._evaluate, self._linearise, *given)
        if block.fields[1:]:
            self._search.go_by_steps()
        self._options: Options | None = self._search.options
        self.report = self._search.report

    def update(self, system: sp.csr_array) -> None:
        """Take new values on the same pattern."""
        self._system, self._diagonal = system, system.diagonal()[: len(self._weights)]
        self._steady[:] = self._scale * system.data

    def solve(
        self,
        b: Array,
        baseline: Any,
        number: int,
        arrays: Arrays,
        targets: Sequence[Array],
        memories: Sequence[Array],
    ) -> None:
        """Overwrite the free part of the targets, whose Dirichlet part is that of the new step.

        b is the load of r − `baseline`. `memories` are the path's own, and hold the largest size
        that each field has had, since that of another path says nothing of this one's rounding.
        """
        block, self._targets = self._block, targets
        self._largest = np.array([memory.max(initial=0) for memory in memories])
        block.comm.Allreduce(MPI.IN_PLACE, self._largest, MPI.MAX)
        options, self._options = self._options, None
        with options.in_force() if options else nullcontext():
            if options:
                self._search.set_up()
                rtol, atol = options.real("snes_rtol"), options.real("snes_atol")
                self._tolerance = Tolerance(rtol, atol, "snes")
            try:
                with self._drift.searching(number, arrays, targets):
                    if not self._find(b, baseline):
                        targets[0][:] = np.nan
            except PETSc.Error as error:  # petsc4py wraps what a user's callable raised
                raise error.__cause__ or error from None
        for memory, largest in zip(memories, self._largest, strict=True):
            memory[:] = largest

    def close(self) -> None:
        self._search.close()
        for item in (self._jacobian, self._x, self._work):
            item.destroy()

    def _find(self, b: Array, baseline: Any) -> bool:
        """False if b or f is not finite at the first guess."""
        block, z = self._block, self._block.free(self._targets).copy()
        self._unit = self._first_unit = 1.0
        if block.owners[1:] or self._drift.has_means:  # Newton's method itself needs no unit
            sizes = block.norms(b, self._weights * z).sum(axis=0)
            if block.fields[1:]:
                sizes += self._drift.changes(z, sizes)
            units = 2.0 ** np.frexp(finite(sizes) / self._measure)[1]
            self._unit = block.spread([units[block.fields.index(k)] for k in block.owners])
            self._first_unit = units[0]
        if self._floating:
            return self._balance(self._floating, b, z, baseline)
        self._x.array[:] = (z - baseline) / self._unit
        return self._iterate(b, baseline)

    def _iterate(self, b: Array, offset: Any) -> bool:
        self._b, self._offset, self._at, block = b, offset, None, self._block
        left = self._residual(self._x)
        states = self._weights * block.free(self._targets)
        first, given, drift, state = block.norms(left, b, self._load, states)
        if not np.isfinite(first).all():
            return False
        self._largest = np.maximum(self._largest, state)
        aim = self._tolerance.target(given[0] + drift[0], first[0])

        def targets() -> Array:
            """In a system, the load at the start may be that of a far faster reaction."""
            moved = self._weights * self._padded[: len(b)]
            sizes = given + block.norms(moved)[0]
            return np.array(list(map(self._tolerance.target, sizes, first, strict=True)))

        def is_root() -> bool:
            (left,) = block.norms(self._residual(self._x))
            if (left <= (allowed := targets() if block.fields[1:] else aim)).all():
                return True
            # The residual that rounding alone leaves. Terms may cancel inside f, as in 1 − exp u.
            inside, rows = block.norms(self._drift.terms(), self._diagonal * self._padded[: len(b)])
            rounding = ROUNDING * (2 * rows + given + inside + self._largest)
            return bool(((left <= np.maximum(allowed, rounding)) & np.isfinite(rounding)).all())

        if first.any():
            scale = self._scale / self._first_unit
            self._search.find(self._x, scale * max(aim, ROUNDING * state[0]), is_root)
        return True

    def _balance(self, pieces: FloatingPieces, b: Array, z: Array, baseline: Any) -> bool:
        """Find the value at each pin, by Broyden's method on the pieces' balances of mass."""
        block, w = self._block, pieces.weights

        def at_pins(values: Array) -> Array:
            return block.comm.allreduce(pieces.pins @ values)

        level, unit, before = at_pins(z - baseline), at_pins(self._unit + 0 * w), None
        self._x.array[:] = (z - baseline - level @ pieces.members) / self._unit
        are_linked = np.eye(len(level)) + bool(block.fields[1:] or self._drift.has_means) > 0
        for _ in range(200):
            spread, x = level @ pieces.members, self._x.array_r.copy()
            if not self._iterate(b - w * spread, baseline + spread):
                if before is None:
                    return False
                # The move left the range on which f is defined.
                self._x.array[:] = x
                before, level = (before[0], before[1] / 2), level - unit * before[1] / 2
                continue
            terms = np.array([w * self._padded[: len(b)], -self._load, -self._b])
            surplus, slopes = pieces.totals(terms.sum(axis=0)) / unit, w - self._drift.own_slopes()
            rounding = ROUNDING * abs(block.free(self._targets) * slopes)
            allowed = pieces.totals(1e-10 * abs(terms).sum(axis=0) + rounding)
            if before is None:  # one move is always made, or a decay would stop far above 0
                rate = np.diag(pieces.totals(slopes))
            else:
                allowed += ROUNDING * at_pins(block.spread(self._largest) + 0 * w)
            if not (unsettled := ~(abs(surplus) <= allowed / unit)).any():
                return True
            if before is not None:
                moves, miss = are_linked * before[1], surplus - before[0] - rate @ before[1]
                rate += finite(unsettled * miss / (moves @ before[1]))[:, None] * moves
            move = np.full(len(level), np.nan)
            with suppress(np.linalg.LinAlgError):
                move = np.linalg.solve(rate, -surplus * unsettled)
            before, level = (surplus, move), level + unit * move
        raise NoRoot("Newton's method found no mean that balances the mass")

    def _residual(self, x: PETSc.Vec) -> Array:
        """Moves the drift to x. SNES and the judge of its result often ask for the same x."""
        values, comm = x.getArray(readonly=True), self._block.comm
        is_same = self._at == (now := values.tobytes())
        if not (is_same if comm.size == 1 else comm.allreduce(is_same, MPI.LAND)):
            self._at = now
            z = np.multiply(values, self._unit, out=self._padded[: len(values)])
            self._drift.move_to(z + self._offset)
            self._load = self._drift.load()
            product = self._system @ self._block.layout.extend(self._padded)
            self._left = product[: len(z)] - (self._load + self._b)
        return self._left

    def _evaluate(self, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        residual.setArray(self._residual(x) * (self._scale / self._unit))

    def _linearise(self, x: PETSc.Vec, jacobian: PETSc.Mat) -> None:
        self._residual(x)
        for slope, entries in zip(self._drift.slopes(), self._slopes, strict=True):
            np.multiply(slope, -self._scale, out=entries)
        jacobian.setValuesCOO(self._entries)
        if self._block.fields[1:]:
            self._work.setArray(self._unit)
            jacobian.diagonalScale(R=self._work)
            self._work.reciprocal()
            jacobian.diagonalScale(L=self._work)
