"""The engine's solve: (M + θτA) target = b for the fields of a block, by PETSc's KSP or SNES."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.backends.forms.block import Block
from dolfinx_tamed.backends.forms.newton import NewtonSolver
from dolfinx_tamed.backends.forms.nodal import Load
from dolfinx_tamed.backends.forms.weak_terms import WeakTerms
from dolfinx_tamed.discretisation.baseline import baseline
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.flux_shift import FluxShift, needs_shift
from dolfinx_tamed.discretisation.integral import Arrays
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.linalg.solver import LinearSolver
from dolfinx_tamed.linalg.tolerance import norms
from dolfinx_tamed.model.schemes.stages import Solve


class BlockSolver:
    """For all the stages that have one matrix. Each stage has a `Solve` for each field."""

    def __init__(self, discr: Discretisation, stages: Sequence[Sequence[Solve]]) -> None:
        self._discr, first, theta = discr, stages[0], stages[0][0].theta
        self._block = block = Block([discr.fields[row.field] for row in first])
        rows = [(row, discr.fields[row.field]) for stage in stages for row in stage]
        self._loads = {row: Load(discr, field, row.formula).compiled() for row, field in rows}
        self._shifts = {
            row: FluxShift(field, row) for row, field in rows if needs_shift(field, row)
        }
        self._spent = {row: None if first[1:] else discr.spent_increment(row) for row, _ in rows}
        self._guesses = {k: np.s_[discr.solves.index(k), : field.nodes.free] for k, field in rows}
        self._values = np.empty((len(first), discr.nodes.count))
        self._new, self._move = np.empty((2, block.layout.free))
        self._span, self._held = theta * discr.dt, np.zeros(block.layout.count)
        self._own = [(field, k, k, field.system(theta)) for k, field in enumerate(block.fields)]
        self._terms, sums = None, None
        if any(field.terms for field in block.fields):
            self._terms = WeakTerms(discr, block, self._span)
        else:
            own = [(field.row_sums(theta), field.nodes.free) for field in block.fields]
            sums = np.concatenate([*(k[:n] for k, n in own), *(k[n:] for k, n in own)])
        self._is_held = any(row.shift is not None for row, _ in rows) or not all(
            row.boundary.xreplace({s.u: value}).is_zero
            for row, field in rows
            for value in filter(lambda k: k is not None, field.problem.conditions.parts.values())
        )
        self.solver: LinearSolver | NewtonSolver
        if first[0].implicit is None:
            given = block.layout, self._assembled(), True, discr.petsc_options
            self.solver = LinearSolver(
                *given, row_sums=sums, spd=not self._terms, accelerate=discr.scheme.accelerate
            )
        else:
            self.solver = NewtonSolver(discr, block, self._assembled(), first, sums)
        if not self._terms:
            self._own.clear()

    def solve(
        self, rows: Sequence[Solve], number: int, arrays: Arrays, last: Arrays, guess: Array
    ) -> None:
        """Write the targets in `arrays`, for the step after `number` of them.

        Args:
            last: The same arrays, but with a copy of the state from before the step.
            guess: For each `Solve` of the step, what it last added to its formula.
        """
        block, targets = self._block, [arrays[row.target] for row in rows]
        free = block.layout.free
        guesses = [guess[self._guesses[row]] for row in rows]
        sides = map(partial(self._side, number, last), rows, targets, self._values, strict=True)
        levels, loads, starts = zip(*sides, strict=True)
        b, level = block.join(loads), block.spread(levels + (0,) * len(block.owners[len(rows) :]))
        if self._terms:
            self._terms.move_to((number + rows[0].time) * self._discr.dt, last)
            if self._terms.changes:
                self.solver.update(self._assembled())
            b -= self._terms.load() + self._on_levels @ np.array(levels)
        if self._is_held:
            fixed = zip(block.fields, targets, levels, strict=True)
            self._held[free:] = np.concatenate([z[field.fixed] - own for field, z, own in fixed])
            b -= self._coupling @ block.layout.extend(self._held)
        if isinstance(self.solver, NewtonSolver):
            self.solver.solve(b, level, number, last, targets, guesses)
            return
        old, start = block.free(targets), block.join(starts)
        new = np.add(start, block.join(guesses), out=self._new)
        move = np.subtract(new, old - level if any(levels) else old, out=self._move)
        (change,) = norms(block.comm, np.multiply(block.layout.weights[:free], move, out=move))
        self.solver.solve(b, new, change)
        for own, piece in zip(guesses, block.slices, strict=False):
            np.subtract(new[piece], start[piece], out=own)
        block.put(np.add(new, level, out=new) if any(levels) else new, targets)

    def _side(
        self, number: int, last: Arrays, row: Solve, z: Array, r: Array
    ) -> tuple[float, Array, Array]:
        """Set a target's boundary. Returns its baseline, and less that its b and a first guess.

        Diffusion changes r by nearly the same amount at each step. Where r has no nodal values,
        the guess starts from the last state.
        """
        discr, field = self._discr, self._discr.fields[row.field]
        free = field.nodes.free
        if row.target != field.state:
            z[:] = last[field.state]
        if field.sets_boundary(row):
            with discr.guarded():
                values = field.boundary_of(row, number, 1)[0]
            z[field.fixed] = values if row.shift is None else values + last[row.shift][field.fixed]
        level = 0.0 if field.is_grounded else baseline(discr.comm, z)
        r = last.get(self._spent[row], r)
        b = self._loads[row](number * discr.dt, last, level, r)[:free]
        if fluxes := field.fluxes:
            inflow = fluxes.load((number + row.time) * discr.dt) - level * fluxes.leak
            if row in self._shifts:
                inflow += self._shifts[row](number * discr.dt, z[field.own])
            b += self._span * inflow[:free]
        return level, b, z[field.free] - level if field.quadrature else r[:free]

    def _assembled(self) -> sp.csr_array:
        """M + θτA. Notes what it makes of the Dirichlet values, and the terms of the baselines."""
        block, further = self._block, self._terms.pieces() if self._terms else []
        matrix, layout = block.matrix([*self._own, *further]), block.layout
        if self._is_held:
            is_fixed = layout.extend((np.arange(layout.count) >= layout.free).astype(float))
            self._coupling = matrix[: layout.free].multiply(is_fixed).tocsr()
            self._coupling.eliminate_zeros()
        if self._terms:
            sums = np.zeros((layout.count, len(block.owners)))
            for piece in further:
                np.add.at(sums[:, piece[2]], block.entries(piece)[0], piece[3].data)
            self._on_levels = sums[: layout.free, : len(block.fields)]
        return matrix
