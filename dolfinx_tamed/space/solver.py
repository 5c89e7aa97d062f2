"""Solve with a symmetric positive definite matrix that never changes, by PETSc's KSP."""

import math
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.errors import NumericalError
from dolfinx_tamed.space.floating import FloatingPieces
from dolfinx_tamed.space.layout import Layout
from dolfinx_tamed.space.operator import Operator
from dolfinx_tamed.space.options import Options, reason_name
from dolfinx_tamed.space.preconditioner import general_solver, preconditioner
from dolfinx_tamed.space.relaxed import RelaxedCG
from dolfinx_tamed.space.tolerance import ROUNDING, ROUNDS, Tolerance, norms

_DIRECT = ("lu", "cholesky")
# Any other option is about PETSc's own iterations, and so it gets them.
_NEUTRAL = {"ksp_rtol", "ksp_atol"}
_MARGIN = 0.9  # single precision iterates on another norm than the one that is checked


class LinearSolver:
    """A KSP, built once. It finds corrections, and the true residual decides when to stop.

    Args:
        layout: The layout of `matrix`.
        matrix: M plus a multiple of K.
        free: Whether to solve on the free nodes, or on all.
        options: PETSc options, which override the choice that is made here.
        rtol: The tolerance on the true residual, relative to ‖b‖.
        row_sums: Those of `matrix`, free of the rounding of K, for `FloatingPieces`.
        spd: Whether it is symmetric and positive definite.
        accelerate: Whether our own kernels may serve.

    Attributes:
        iterations: Those of the last solve.
        relaxed: The preconditioner that finds a whole correction in single precision, if it is in
            use. Where it stalls, CG with Jacobi finishes the solve in double.
    """

    def __init__(
        self,
        layout: Layout,
        matrix: sp.csr_array,
        free: bool,
        options: Mapping[str, Any] | None = None,
        rtol: float = 1e-8,
        row_sums: NDArray[np.float64] | None = None,
        *,
        spd: bool = True,
        accelerate: bool = True,
    ) -> None:
        self.comm, self.iterations, self._solves, self._total = layout.comm, 0, 0, 0
        self._given = layout, free, dict(options or {}), rtol, row_sums, spd, accelerate
        self._set_up(matrix)

    def update(self, matrix: sp.csr_array) -> None:
        """Take new values on the same pattern, with the same row sums if those were given."""
        self.close()
        self._set_up(matrix)

    def report(self) -> dict[str, Any]:
        """PETSc's types, and the totals so far. The iterations include inner ones."""
        types = {"ksp": self.ksp.getType(), "pc": self.ksp.getPC().getType()}
        return types | {"solves": self._solves, "iterations": self._total}

    def _set_up(self, matrix: sp.csr_array) -> None:
        layout, free, given, rtol, row_sums, spd, accelerate = self._given
        defaults = {"ksp_type": "cg" if spd else "gmres", "ksp_rtol": rtol, "ksp_atol": 0}
        defaults["ksp_max_it"] = 10_000
        self._floating = None
        if spd and row_sums is not None:
            self._floating = FloatingPieces.find(layout, matrix, free, row_sums)
        self._scale = unit_scale(layout, matrix)
        matrix = self._scale * (self._floating.pinned if self._floating else matrix)
        is_ours = given.keys() <= _NEUTRAL
        if "pc_type" not in given and not spd:
            defaults |= general_solver(layout)
        elif "pc_type" not in given:
            defaults |= preconditioner(layout, matrix, self._scale, free, is_ours)
        if given.get("pc_type", defaults.get("pc_type")) in (*_DIRECT, "redundant"):
            defaults["ksp_type"] = "preonly"
        if given.get("ksp_type", defaults["ksp_type"]) == "cg":
            defaults["ksp_norm_type"] = "unpreconditioned"
        # Jacobi needs only products and the diagonal. Other preconditioners need the entries.
        self.operator = None
        if (
            spd
            and accelerate
            and (defaults | given).get("pc_type") == "jacobi"
            and "pc_jacobi_type" not in given
        ):
            self.operator = Operator(layout, matrix, free)
        self._matrix = (
            self.operator.as_petsc(matrix.diagonal())
            if self.operator
            else layout.to_petsc(matrix, free, spd)
        )
        self._correction, self._residual = self._matrix.createVecs()
        self._x, self._diagonal = self._residual.duplicate(), matrix.diagonal()
        self._b = np.empty(self._residual.getLocalSize())
        self._double = self.ksp = self._create_ksp(defaults, given)
        self.relaxed = None
        if self.operator and is_ours:
            self.relaxed = RelaxedCG(layout, matrix, self.operator)
            self.ksp = PETSc.KSP().create(self.comm)
            self.ksp.setOperators(self._matrix)
            self.ksp.setType("preonly")
            self.ksp.getPC().setType("python")
            self.ksp.getPC().setPythonContext(self.relaxed)
        self._is_direct = self._double.getType() == "preonly"
        self._shapes: sp.csr_array | None = None

    def solve(
        self, b: NDArray[np.float64], x: NDArray[np.float64], change: float = math.inf
    ) -> None:
        """Overwrite the first guess x with the solution; with NaN if b is not finite.

        Args:
            change: The size, in the units of b, of a part of the solution that must not be lost.
        """
        self._solves += 1
        if not (pieces := self._floating):
            self._refine(np.multiply(self._scale, b, out=self._b), x, self._scale * change)
            return
        if self._shapes is None:
            self._refine(self._scale * pieces.weights, p := np.zeros(len(x)), 0)
            self._shapes = pieces.shapes(p)
        x[:] = 0
        self._refine(self._scale * b, x, self._scale * change)
        x += self._shapes @ pieces.totals(b - pieces.weights * x)

    def close(self) -> None:
        for item in (
            self.ksp,
            self._double,
            self._matrix,
            self._x,
            self._correction,
            self._residual,
        ):
            item.destroy()

    def _create_ksp(self, defaults: Mapping[str, Any], given: Mapping[str, Any]) -> PETSc.KSP:
        ksp, setting = PETSc.KSP().create(self.comm), Options(self.comm, defaults, given)
        ksp.setOperators(self._matrix)
        ksp.setOptionsPrefix(setting.prefix)
        with setting.in_force():
            ksp.setFromOptions()
            self._tolerance = Tolerance.of(setting, "ksp", self._scale)
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()
        ksp.setInitialGuessNonzero(False)
        ksp.setErrorIfNotConverged(False)  # the true residual decides
        return ksp

    def _refine(self, b: NDArray[np.float64], x: NDArray[np.float64], change: float) -> None:
        residual, self.iterations = self._residual.array, 0
        size, left = norms(self.comm, b, b if self._is_direct else self._find_residual(b, x))
        if not 1e-100 < size < math.inf:
            self._solve_extreme(b, x, size, change)
            return
        if self._is_direct or not left < size:  # no guess is better than a bad one
            x[:], residual[:], left = 0, b, size
        target, reason = self._tolerance.target(size, change), 0
        single, rounds = self.relaxed, 0
        while rounds < ROUNDS and reason >= 0:
            if (before := left) > 0:
                # Always some way, or a change below the tolerance would never be made at all.
                share = min(max(target, ROUNDING * size) / left, 0.5)
                if single:
                    single.aim(left, _MARGIN * share)
                    self.ksp.solve(self._residual, self._correction)
                    self.iterations += single.iterations
                    self._total += single.iterations
                else:
                    self._double.setTolerances(share, 0)
                    self._double.solve(self._residual, self._correction)
                    reason, rounds = self._double.getConvergedReason(), rounds + 1
                    self.iterations += self._double.getIterationNumber()
                    self._total += self._double.getIterationNumber()
                x += self._correction.array_r
            (left,) = norms(self.comm, self._find_residual(b, x))
            if left <= target or left <= ROUNDING * self._size_of_terms(x, size) < math.inf:
                return
            if single and not left < before / 4:
                single = None
                if not left < size:
                    x[:], residual[:], left = 0, b, size
        verdict = reason_name(PETSc.KSP.ConvergedReason, reason)
        raise NumericalError(
            f"The linear solver did not converge: the relative residual is {left / size:.2g} after "
            f"{self.iterations} iterations, and PETSc says {verdict}. Change scheme.petsc_options: "
            'raise ksp_max_it, or set pc_type to "gamg" or "lu".'
        )

    def _solve_extreme(
        self, b: NDArray[np.float64], x: NDArray[np.float64], size: float, change: float
    ) -> None:
        if not math.isfinite(size):
            x[:] = np.nan
        elif not self.comm.allreduce(bool(b.any()), MPI.LOR):
            x[:] = 0
        else:  # the squares in KSP's norms would underflow
            x *= 2.0**300
            self._refine(2.0**300 * b, x, 2.0**300 * change)
            x /= 2.0**300

    def _find_residual(self, b: NDArray[np.float64], x: NDArray[np.float64]) -> NDArray[np.float64]:
        residual = self._residual.array
        if self.operator:
            return self.operator(x, residual, minuend=b)
        self._x.array[:] = x
        self._matrix.mult(self._x, self._residual)
        return np.subtract(b, residual, out=residual)

    def _size_of_terms(self, x: NDArray[np.float64], size: float) -> float:
        """Of the terms that cancel in the residual."""
        return size + 2 * norms(self.comm, self._diagonal[: len(x)] * x)[0]


def unit_scale(layout: Layout, matrix: sp.csr_array) -> float:
    """A power of 4 that takes the least diagonal entry to about 1, at no cost in rounding.

    PETSc takes any pivot below 2e-14 for zero, whatever the size of the cells.
    """
    sizes = abs(matrix.diagonal())
    least = layout.comm.allreduce(sizes.min(initial=math.inf, where=sizes > 0), MPI.MIN)
    return 4.0 ** -round(math.log(least, 4)) if least < math.inf else 1.0
