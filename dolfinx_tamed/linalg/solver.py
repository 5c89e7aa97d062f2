"""Solve a linear system by PETSc's KSP, to a tolerance on the true residual."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import NumericalError
from dolfinx_tamed.linalg.ksp import make_ksp
from dolfinx_tamed.linalg.layout import Layout
from dolfinx_tamed.linalg.nullspace import FloatingPieces
from dolfinx_tamed.linalg.options import configure, reason_name
from dolfinx_tamed.linalg.sgs_cg import SgsCG
from dolfinx_tamed.linalg.tolerance import DEFAULT, ROUNDING, ROUNDS, Tolerance, norms

_Reason = PETSc.KSP.ConvergedReason


class LinearSolver:
    """A KSP, with what makes its answer hold in any units.

    Args:
        free: Whether to solve for the free unknowns, or for all.
        options: PETSc options, which override the choice of `make_ksp`.
        rtol: The tolerance on the true residual, relative to ‖b‖.
        row_sums: Those of `matrix`, free of the rounding of K, for `FloatingPieces`.
        spd: Whether the matrix is symmetric and positive definite.
        accelerate: Whether our own kernels may serve.

    Attributes:
        iterations: Those of the last solve, inner ones included.
        relaxed: The preconditioner that finds a whole correction in single precision, if it is in
            use. Where it stalls, CG with Jacobi finishes the solve in double.
    """

    def __init__(
        self,
        layout: Layout,
        matrix: sp.csr_array,
        free: bool,
        options: Mapping[str, Any] | None = None,
        rtol: float = DEFAULT,
        row_sums: Array | None = None,
        *,
        spd: bool = True,
        accelerate: bool = True,
    ) -> None:
        self._layout, self._free, self._spd, self.comm = layout, free, spd, layout.comm
        self._options, self._rtol, self._accelerate = dict(options or {}), rtol, accelerate
        self._p: Any  # of `FloatingPieces`
        self._before = math.inf  # the residual at the last iteration
        self._set_up(self._take(matrix, row_sums))
        self.iterations = self._solves = self._total = 0

    def solve(self, b: Array, x: Array, change: float = math.inf) -> None:
        """Overwrite the first guess x, which is contiguous; with NaN if b is not finite.

        Args:
            change: The size, in the units of b, of a part of the solution that must not be lost.
        """
        self._solves += 1
        if pieces := self._floating:
            x[:] = 0
            if self._p is None:
                self._solve(pieces.weights, x, 0)
                self._p, x[:] = x.copy(), 0
        self._solve(b, x, change)
        if pieces:
            x += pieces.lacking(b, x, self._p, self._spd)

    def update(self, matrix: sp.csr_array, row_sums: Array | None = None) -> None:
        """Take new values on the same pattern, and their own row sums."""
        matrix = self._take(matrix, row_sums)
        if self._A.getType() == "python":
            self.close()
            self._set_up(matrix)
        else:  # so that PETSc keeps what depends on the pattern alone
            new = self._layout.to_petsc(matrix, self._free, self._spd)
            new.copy(self._A, PETSc.Mat.Structure.SAME)
            new.destroy()

    def report(self) -> dict[str, Any]:
        """PETSc's types, and the totals so far. The iterations include inner ones."""
        return self._types | {"solves": self._solves, "iterations": self._total}

    def close(self) -> None:
        spare = [vars(self).pop("_double")] if "_double" in vars(self) else []
        for item in (self.ksp, *spare, self._A, self._b, self._x, self._residual):
            item.destroy()

    def _take(self, matrix: sp.csr_array, row_sums: Array | None) -> sp.csr_array:
        """The matrix as PETSc gets it."""
        self._floating, self._p = None, None
        if row_sums is not None:
            self._floating = FloatingPieces.find(self._layout, matrix, self._free, row_sums)
        self._scale = unit_scale(self._layout, matrix)
        self._columns = self._scale * abs(matrix).sum(axis=0)
        return self._scale * (self._floating.pinned if self._floating else matrix)

    def _set_up(self, matrix: sp.csr_array) -> None:
        given = self._layout, matrix, self._free, self._options, self._rtol, self._scale
        self.ksp = ksp = make_ksp(*given, spd=self._spd, accelerate=self._accelerate)
        self._tolerance, pc = Tolerance(ksp.rtol, ksp.atol), ksp.getPC()
        self._A, _ = ksp.getOperators()
        self._types = {"ksp": ksp.getType(), "pc": pc.getType()}
        context = pc.getPythonContext() if pc.getType() == "python" else None
        self.relaxed = context if isinstance(context, SgsCG) else None
        self._b, self._x, self._residual = (self._A.createVecRight() for _ in range(3))
        ksp.addConvergenceTest(self._test, prepend=True)

    @cached_property
    def _double(self) -> PETSc.KSP:
        ksp = configure(self.comm, self._A, {"ksp_type": "cg", "pc_type": "jacobi"}, self._options)
        ksp.addConvergenceTest(self._test, prepend=True)
        return ksp

    def _solve(self, b: Array, x: Array, change: float) -> None:
        with self._b.getBuffer() as scaled:
            np.multiply(self._scale, b, out=scaled)
        self._size, self.iterations = self._b.norm(), 0
        if 1e-100 < self._size < math.inf:
            target = self._scale * self._tolerance.target(self._size / self._scale, change)
            self._target = max(target, ROUNDING * self._size)
            self._x.placeArray(x)
            try:
                self._run()
            finally:
                self._x.resetArray()
                self._total += self.iterations
        elif not math.isfinite(self._size):
            x[:] = np.nan
        elif not self.comm.allreduce(bool(b.any()), MPI.LOR):
            x[:] = 0
        else:  # the squares in KSP's norms would underflow
            x *= 2.0**300
            self._solve(2.0**300 * b, x, 2.0**300 * change)
            x /= 2.0**300

    def _run(self) -> None:
        """One KSPSolve, unless the guess is bad, single precision stalls or KSP ends too soon."""
        ksp, is_direct = self.ksp, self._types["ksp"] in ("preonly", "none")
        has_guess = not is_direct
        for attempt in range(ROUNDS + 2):
            self._is_first, self._single = not attempt, self.relaxed if ksp is self.ksp else None
            inner = self._single.iterations if self._single else 0
            ksp.setInitialGuessNonzero(has_guess)
            if is_direct and attempt:
                ksp.solve(self._residual, self._residual)
                self._x.axpy(1, self._residual)
            else:
                ksp.solve(self._b, self._x)
            reason, count = ksp.getConvergedReason(), ksp.getIterationNumber()
            self.iterations += self._single.iterations - inner if self._single else count
            # Richardson's own residual is the true one.
            left = ksp.getResidualNorm() if self._single else self._true_residual()
            if has_guess and not (attempt or count or left <= self._size):
                has_guess = False
            elif self._is_small(left):
                return
            elif self._single:
                ksp, has_guess = self._double, left < self._size
            elif reason < 0:
                break
            else:
                has_guess = not is_direct
        remedy = '"gamg" or "lu"' if self._spd else '"lu"'
        raise NumericalError(
            f"The linear solver did not converge: the relative residual is {left / self._size:.2g} "
            f"after {self.iterations} iterations, and PETSc says {reason_name(_Reason, reason)}. "
            f"Change scheme.petsc_options: raise ksp_max_it, or set pc_type to {remedy}."
        )

    def _test(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        """It comes before KSP's own convergence test, and sets the tolerances for that."""
        if not iteration:
            is_true = ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED
            left = norm if is_true else self._true_residual()
            if self._is_first and not left <= self._size:  # no guess is better than a bad one
                return _Reason.CONVERGED_ITS
            # Always some way, or a change below the tolerance would never be made at all.
            share = min(self._target / left, 0.5) if left > 0 else 0.5
            ksp.setTolerances(*((share * norm / self._size, 0) if is_true else (0, share * norm)))
        elif self._single and norm > ksp.rtol * self._size:
            if self._is_small(norm):
                return _Reason.CONVERGED_ATOL
            if not norm < self._before / 4:
                return _Reason.DIVERGED_BREAKDOWN
        if self._single and norm > 0:
            self._single.aim(norm, min(self._target / norm, 0.5))
        self._before = norm
        return _Reason.ITERATING

    def _true_residual(self) -> float:
        self._A.mult(self._x, self._residual)
        self._residual.aypx(-1, self._b)
        return float(self._residual.norm())

    @np.errstate(all="ignore")
    def _is_small(self, left: float) -> bool:
        """Within the tolerance, or the rounding of the terms that cancel in the residual."""
        if left <= self._target:
            return True
        x = self._x.array_r
        (terms,) = norms(self.comm, self._columns[: len(x)] * x)
        return left <= ROUNDING * (self._size + terms) < math.inf


def unit_scale(layout: Layout, matrix: sp.csr_array) -> float:
    """A power of 4 that takes the least diagonal entry to about 1, at no cost in rounding.

    PETSc takes any pivot below 2e-14 for zero, whatever the size of the cells.
    """
    sizes = abs(matrix.diagonal())
    least = layout.comm.allreduce(sizes.min(initial=math.inf, where=sizes > 0), MPI.MIN)
    return 4.0 ** -round(math.log(least, 4)) if least < math.inf else 1.0
