"""Solve with a symmetric positive definite matrix that never changes, by PETSc's KSP."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.errors import NumericalError
from dolfinx_tamed.space.matrices import Matrices
from dolfinx_tamed.space.operator import Operator
from dolfinx_tamed.space.options import Options, reason_name

_DIRECT = ("lu", "cholesky")


class LinearSolver:
    """A KSP with its preconditioner, built once.

    Args:
        matrices: The layout of `matrix`.
        matrix: A combination of M and K.
        free: Whether to solve on the free nodes, or on all.
        options: PETSc options, which override the choice that is made here.
        rtol: The tolerance on the true residual, relative to ‖b‖.
    """

    def __init__(
        self,
        matrices: Matrices,
        matrix: sp.csr_array,
        free: bool,
        options: Mapping[str, Any] | None = None,
        rtol: float = 1e-8,
    ) -> None:
        given, self.comm = dict(options or {}), matrices.comm
        defaults = {"ksp_type": "cg", "ksp_rtol": rtol, "ksp_atol": 1e-140, "ksp_max_it": 10_000}
        if "pc_type" not in given:
            defaults |= preconditioner(matrices, matrix)
        exact = given.get("pc_type", defaults.get("pc_type")) in (*_DIRECT, "redundant")
        defaults |= {"ksp_type": "preonly"} if exact else {}
        kind = given.get("ksp_type", defaults["ksp_type"])
        if kind != "preonly":
            # Without one iteration, a change below the tolerance would never be made at all.
            defaults |= {"ksp_initial_guess_nonzero": True, "ksp_min_it": 1}
        if kind == "cg":
            defaults["ksp_norm_type"] = "unpreconditioned"
        self.ksp = PETSc.KSP().create(self.comm)
        # Jacobi needs only products and the diagonal. Other preconditioners need the entries.
        self.operator = None
        if (defaults | given).get("pc_type") == "jacobi" and "pc_jacobi_type" not in given:
            self.operator = Operator(matrices, matrix, free)
        self._matrix = (
            self.operator.as_petsc(matrix.diagonal())
            if self.operator
            else matrices.to_petsc(matrix, free)
        )
        self._x, self._b = self._matrix.createVecs()
        self.ksp.setOperators(self._matrix)
        setting = Options(self.comm, defaults, given)
        self.ksp.setOptionsPrefix(setting.prefix)
        with setting.in_force():
            self.ksp.setFromOptions()
            self.ksp.setUp()
            self.ksp.getPC().setUpOnBlocks()
        self._blind = not exact and (kind == "preonly" or not self.ksp.getNormType())

    def solve(self, b: NDArray[np.float64], x: NDArray[np.float64]) -> None:
        """Overwrite the first guess x with the solution; with NaN if b is not finite."""
        self._b.placeArray(b)
        self._x.placeArray(x)
        try:
            self.ksp.solve(self._b, self._x)
            reason = self.ksp.getConvergedReason()
            if reason > 0 and self._blind and not self._is_solved():
                reason = PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        finally:
            self._b.resetArray()
            self._x.resetArray()
        if reason > 0:
            return
        with np.errstate(all="ignore"):
            if not np.isfinite(self.comm.allreduce(b @ b)):
                x[:] = np.nan
                return
        raise NumericalError(
            f"The linear solver did not converge ({reason_name(PETSc.KSP.ConvergedReason, reason)} "
            f"after {self.ksp.getIterationNumber()} iterations). Change scheme.petsc_options: "
            'raise ksp_max_it, or set pc_type to "gamg" or "lu".'
        )

    def close(self) -> None:
        for item in (self.ksp, self._matrix, self._x, self._b):
            item.destroy()

    def _is_solved(self) -> bool:
        """The test that a method with no norm of its own leaves out."""
        residual = self._matrix @ self._x
        residual.axpy(-1, self._b)
        size = residual.norm()
        residual.destroy()
        return bool(size <= self.ksp.getTolerances()[0] * self._b.norm())


def preconditioner(matrices: Matrices, matrix: sp.csr_array) -> dict[str, Any]:
    """The options for the fastest solver, from the size of the problem and from τκ/h²."""
    nodes, comm = matrices.nodes, matrices.comm
    dim, size = nodes.geometry.dim, nodes.total
    # A typical diagonal entry over the row's mass, which is about 1 + 2d τκ/h².
    ratios = np.log(matrix.diagonal() / matrices.weights)
    stiffness = np.exp(comm.allreduce(ratios.sum(), MPI.SUM) / size)
    small = 300_000 if dim == 2 and stiffness > 30 else 1500
    if dim == 1 or size < small / comm.size**2:
        prefix = "redundant_" if comm.size > 1 else ""
        ordering = "rcm" if dim == 1 else "nd"
        factor = {f"{prefix}pc_type": "cholesky", f"{prefix}pc_factor_mat_ordering_type": ordering}
        return {"pc_type": "redundant"} | factor
    # Jacobi takes three times the iterations of incomplete Cholesky, at an eighth of the cost
    # each, and the same number on any partition.
    return {"pc_type": "gamg" if stiffness > 1000 else "jacobi"}
