"""A stage's solve for a batch of paths."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from dolfinx_tamed.linalg.nullspace import FloatingPieces
from dolfinx_tamed.native.cholesky import add_solve
from dolfinx_tamed.native.program import Program, Slots


def add_sweeps(
    program: Program,
    pieces: FloatingPieces | None,
    system: sp.csr_array,
    load: sp.csr_array,
    r: Slots,
    z: Slots,
) -> None:
    """Append the solve for the free nodes z, whose right side is `load` @ r."""
    free = len(z)
    matrix = (pieces.pinned if pieces else system)[:free, :free]
    add_solve(program, matrix, load, r, z)
    if pieces:
        balance = sp.hstack([pieces.members @ load, -pieces.members * pieces.weights])
        lacking = program.product(balance, np.concatenate([r, z]))
        shapes = pieces.shapes(spsolve(matrix.tocsc(), pieces.weights))
        program.product(sp.hstack([sp.eye_array(free), shapes]), np.concatenate([z, lacking]), z)
