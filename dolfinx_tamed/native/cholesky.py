"""A sparse Cholesky solve, written as two sweeps of a `Program`."""

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import splu

from dolfinx_tamed.native.blocks import MAX_HEIGHT, best_heights, without_zeros
from dolfinx_tamed.native.program import Program, Slots


def add_solve(
    program: Program, matrix: sp.csr_array, load: sp.csr_array, source: Slots, target: Slots
) -> None:
    """Append target = matrix⁻¹ (load @ source), for a symmetric positive definite matrix."""
    order, lower = factorise(matrix)
    unknown, load = target[order], without_zeros(load[order])
    heights = best_heights(sp.hstack([load, sp.tril(lower, -1)], format="csr"))
    inverse, rest = _split_diagonal(lower, heights)
    forward = inverse @ sp.hstack([load, -rest])
    program.product(forward, np.concatenate([source, unknown]), unknown, heights)
    upper, unknown = sp.csr_array(lower.T)[::-1, ::-1], unknown[::-1]
    heights = best_heights(upper)
    inverse, rest = _split_diagonal(upper, heights)
    program.product(inverse - inverse @ rest, unknown, unknown, heights)


def factorise(matrix: sp.csr_array) -> tuple[NDArray[np.int64], sp.csr_array]:
    """A fill-reducing order p, and the lower triangle L with L Lᵀ = matrix[p][:, p]."""
    matrix = without_zeros(matrix).sorted_indices()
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


def _split_diagonal(
    lower: sp.csr_array, heights: NDArray[np.int64]
) -> tuple[sp.csr_array, sp.csr_array]:
    """The inverse of the block diagonal of a triangle, and the rest of the triangle."""
    entries, first = lower.tocoo(), np.cumsum(heights) - heights
    block = np.repeat(np.arange(len(heights)), heights)[entries.row]
    row, column = entries.row - first[block], entries.col - first[block]
    inside = column >= 0
    blocks = np.tile(np.eye(MAX_HEIGHT), (len(heights), 1, 1))
    blocks[block[inside], row[inside], column[inside]] = entries.data[inside]
    k, i, j = np.nonzero(np.tri(MAX_HEIGHT) * (np.arange(MAX_HEIGHT) < heights[:, None])[..., None])
    inverse = (np.linalg.inv(blocks)[k, i, j], (first[k] + i, first[k] + j))
    rest = (entries.data[~inside], (entries.row[~inside], entries.col[~inside]))
    return sp.csr_array(inverse, lower.shape), sp.csr_array(rest, lower.shape)
