"""Choose the default preconditioner, by numbers that no unit and no clock changes."""

import math
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_tamed.linalg.layout import Layout
from dolfinx_tamed.linalg.operator import Operator
from dolfinx_tamed.linalg.options import configure

_JACOBI: dict[str, Any] = {"pc_type": "jacobi"}
# Where κ jumps, PETSc's 10 iterations miss the largest eigenvalue, and its smoother then diverges.
_GAMG = {"pc_type": "gamg", "pc_gamg_esteig_ksp_max_it": 30}
# Pivots add to the factor, so MUMPS gets twice the room that it estimates.
_MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
_REDUNDANT = {"pc_type": "redundant", "redundant_pc_factor_shift_type": "nonzero"}
_GMRES = {"pc_type": "asm", "ksp_pc_side": "right", "ksp_gmres_restart": 100}
_MOST_FOR_LU = 30_000  # unknowns in 3D, which take about a second to factorise
_MILD = 1000  # up to this stiffness at every node, Jacobi wins on any mesh
_USUAL_CYCLES = 15  # of GAMG, on a mesh that suits it
_CYCLE = 30  # iterations of `SgsCG` cost as much as one of those, by benchmarks/solvers.py
_MOST_ITERATIONS = 5000


def preconditioner(
    layout: Layout, matrix: sp.csr_array, scale: float, free: bool, relaxed: bool
) -> dict[str, Any]:
    """The options for the fastest solver. Collective.

    Args:
        matrix: M + τκK, times `scale`.
        free: Whether it is solved on the free nodes, or on all.
        relaxed: Whether `SgsCG` would take the place of Jacobi.
    """
    comm, dim, size = layout.comm, layout.dim, layout.total
    # A diagonal entry over the row's mass is about 1 + 2d τκ/h².
    stiffness = matrix.diagonal() / (scale * layout.weights)
    typical = np.exp(comm.allreduce(np.log(stiffness).sum(), MPI.SUM) / size)
    small = 300_000 if dim == 2 and typical > 30 else 1500
    # On several ranks each holds the whole factor, so that must stay small.
    if (dim == 1 and (comm.size == 1 or size < 200_000)) or size < small / comm.size**2:
        prefix = "redundant_" if comm.size > 1 else ""
        ordering = "rcm" if dim == 1 else "nd"
        factor = {f"{prefix}pc_type": "cholesky", f"{prefix}pc_factor_mat_ordering_type": ordering}
        return {"pc_type": "redundant"} | factor
    # Jacobi takes three times the iterations of incomplete Cholesky, at an eighth of the cost
    # each. `make_ksp` improves on it by `SgsCG`.
    is_mild = comm.allreduce(stiffness.max(initial=0), MPI.MAX) <= _MILD
    return _JACOBI if is_mild or _jacobi_wins(layout, matrix, free, relaxed) else _GAMG


def general_solver(layout: Layout, matrix: sp.csr_array) -> dict[str, Any]:
    """The options for a matrix that may be unsymmetric or indefinite."""
    has_pivots = layout.comm.allreduce(bool(matrix.diagonal().all()), MPI.LAND)  # for ILU
    if layout.dim == 3 and layout.total > _MOST_FOR_LU and has_pivots:
        return _GMRES
    # PETSc's own LU does not pivot, and so the true residual may ask it for corrections.
    return _MUMPS if PETSc.Sys.hasExternalPackage("mumps") else _REDUNDANT


def _jacobi_wins(layout: Layout, matrix: sp.csr_array, free: bool, relaxed: bool) -> bool:
    """By trial solves, since the stiffness alone does not tell.

    Jacobi's iterations stop growing at a few times the cells across the domain, and GAMG's grow
    tenfold on flat cells.
    """

    def count(pc: dict[str, Any], limit: float) -> float:
        """The iterations for a rough right side, up to the limit. Infinity for a breakdown."""
        if pc is _JACOBI:
            operator = Operator(layout, matrix, free).as_petsc(matrix.diagonal())
        else:
            operator = layout.to_petsc(matrix, free, symmetric=True)
        x, b = operator.createVecs()
        normals = np.random.default_rng(layout.comm.rank).standard_normal(b.getLocalSize())
        b.array[:] = layout.weights[: len(normals)] / heaviest * normals
        chosen = {"ksp_type": "cg", "ksp_max_it": math.ceil(limit)} | pc
        ksp = configure(layout.comm, operator, chosen, {})
        ksp.solve(b, x)
        iterations = ksp.getIterationNumber()
        if ksp.getConvergedReason() < 0 and iterations < limit:
            iterations = math.inf
        for item in (ksp, operator, x, b):
            item.destroy()
        return iterations

    heaviest = layout.comm.allreduce(layout.weights.max(initial=0), MPI.MAX)
    usual = _CYCLE * _USUAL_CYCLES / (1 if relaxed else 2)  # PETSc's iterations cost twice ours
    if count(_JACOBI, usual) < usual:
        return True
    cycles = count(_GAMG, _MOST_ITERATIONS // _CYCLE)
    if cycles == math.inf:
        return True
    # PETSc's GMRES would stall in so long a solve.
    is_close = relaxed and cycles > 1.5 * _USUAL_CYCLES
    return is_close and count(_JACOBI, _CYCLE * cycles) < _CYCLE * cycles
