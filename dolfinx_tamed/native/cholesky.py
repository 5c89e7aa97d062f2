"""A sparse Cholesky solve, written as two sweeps of a `Program`."""

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import splu

from dolfinx_tamed.native.program import BLOCK, Program, Slots


def add_solve(
    program: Program, matrix: sp.csr_array, load: sp.csr_array, source: Slots, target: Slots
) -> None:
    """Append target = matrix⁻¹ (load @ source), for a symmetric positive definite matrix."""
    order, lower = factorise(matrix)
    unknown = target[order]
    inverse, rest = _split_diagonal(lower)
    forward = inverse @ sp.hstack([load[order], -rest])
    program.product(forward, np.concatenate([source, unknown]), unknown)
    backward = slice(None, None, -1)
    inverse, rest = _split_diagonal(sp.csr_array(lower.T)[backward, backward])
    program.product(inverse - inverse @ rest, unknown[backward], unknown[backward])


def factorise(matrix: sp.csr_array) -> tuple[NDArray[np.int64], sp.csr_array]:
    """A fill-reducing order p, and the lower triangle L with L Lᵀ = matrix[p][:, p]."""
    matrix = sp.csr_array(matrix, copy=True)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    # Neither order always wins: minimum degree on small or thin meshes, dissection on the rest.
    candidates = [
        _factor(matrix, np.arange(matrix.shape[0]), "MMD_AT_PLUS_A"),
        _factor(matrix, _dissection(matrix), "NATURAL"),
    ]
    order, lower = min(candidates, key=lambda candidate: candidate[1].nnz)
    nested = _postorder(lower)
    return order[nested], sp.csr_array(lower)[nested][:, nested]


def _factor(
    matrix: sp.csr_array, order: NDArray[np.int64], method: str
) -> tuple[NDArray[np.int64], sp.csc_array]:
    options = {"SymmetricMode": True}
    lu = splu(matrix[order][:, order].tocsc(), method, diag_pivot_thresh=0, options=options)
    lower = sp.csc_array(lu.L @ sp.diags_array(np.sqrt(lu.U.diagonal())))
    return order[np.argsort(lu.perm_c)], lower


def _dissection(matrix: sp.csr_array) -> NDArray[np.int64]:
    csr = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
    graph = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)
    rows, _ = graph.getOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd")
    order = np.array(rows.getIndices(), dtype=np.int64)
    graph.destroy()
    return order


def _postorder(lower: sp.csc_array) -> NDArray[np.int64]:
    """An order in which each subtree of the elimination tree is contiguous.

    It leaves the factor's entries as they are, and puts rows with like columns side by side.
    """
    n = lower.shape[0]
    below = sp.csc_array(sp.tril(lower, -1))
    below.sort_indices()
    parent = np.full(n, n)
    has_parent = np.diff(below.indptr) > 0
    parent[has_parent] = below.indices[below.indptr[:-1][has_parent]]
    tree = sp.csr_array((np.ones(n), (parent, np.arange(n))), shape=(n + 1, n + 1))
    order = depth_first_order(tree, n, return_predecessors=False)[:0:-1].astype(np.int64)
    # Entries that underflowed to zero can hide an edge of the tree.
    position, entries = np.argsort(order), below.tocoo()
    return order if np.all(position[entries.row] > position[entries.col]) else np.arange(n)


def _split_diagonal(lower: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array]:
    """The inverse of the block diagonal of a triangle, and the rest of the triangle."""
    n, entries = lower.shape[0], lower.tocoo()
    row, column = entries.row, entries.col
    inside = row // BLOCK == column // BLOCK
    blocks = np.tile(np.eye(BLOCK), (-(-n // BLOCK), 1, 1))
    blocks[row[inside] // BLOCK, row[inside] % BLOCK, column[inside] % BLOCK] = entries.data[inside]
    steps = np.arange(len(blocks) + 1)
    inverse = sp.bsr_array((np.tril(np.linalg.inv(blocks)), steps[:-1], steps)).tocsr()[:n, :n]
    rest = sp.csr_array((entries.data[~inside], (row[~inside], column[~inside])), shape=(n, n))
    return inverse, rest
