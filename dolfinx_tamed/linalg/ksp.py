"""Make the KSP for a matrix: the user's solver, or else the fastest that suits it."""

from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

import scipy.sparse as sp

from dolfinx_tamed.linalg.layout import Layout
from dolfinx_tamed.linalg.operator import Operator
from dolfinx_tamed.linalg.options import changes_solver, configure
from dolfinx_tamed.linalg.preconditioner import general_solver, preconditioner
from dolfinx_tamed.linalg.sgs_cg import SgsCG


def make_ksp(
    layout: Layout,
    matrix: sp.csr_array,
    free: bool,
    given: Mapping[str, Any],
    rtol: float,
    scale: float,
    *,
    spd: bool,
    accelerate: bool,
) -> PETSc.KSP:
    """For a matrix that has been multiplied by `scale`. The rest is as in `LinearSolver`."""
    # Any other option is about PETSc's own iterations, and so it gets them.
    is_ours = accelerate and {*filter(changes_solver, given)} <= {"ksp_rtol", "ksp_atol"}
    chosen = {"ksp_type": "cg" if spd else "gmres", "ksp_rtol": rtol}
    if "pc_type" not in given and spd:
        chosen |= preconditioner(layout, matrix, scale, free, is_ours)
    elif "pc_type" not in given:
        chosen |= general_solver(layout, matrix)
    pc, relaxed = (chosen | {**given})["pc_type"], None
    if pc in ("lu", "cholesky", "redundant"):
        chosen["ksp_type"] = "preonly"
    # Jacobi needs only products and the diagonal. Other preconditioners need the entries.
    if not (spd and accelerate and pc == "jacobi") or "pc_jacobi_type" in given:
        A = layout.to_petsc(matrix, free, symmetric=spd)
    else:
        A = (operator := Operator(layout, matrix, free)).as_petsc(matrix.diagonal())
        if is_ours:
            chosen |= {"ksp_type": "richardson", "pc_type": "python"}
            relaxed = SgsCG(layout, matrix, operator)
    ksp = configure(layout.comm, A, chosen, given, relaxed)
    A.destroy()  # the KSP holds it
    return ksp
