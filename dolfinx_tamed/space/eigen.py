"""The lowest eigenpairs of −Δ on the mesh, with the problem's boundary conditions."""

from typing import Any
from weakref import WeakKeyDictionary

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError, NumericalError
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.matrices import Matrices

SAME = 1e-6  # eigenvalues closer than this, relatively, count as one repeated eigenvalue
_LOWEST: WeakKeyDictionary[Matrices, dict[bool, float]] = WeakKeyDictionary()

type Pairs = tuple[NDArray[np.float64], NDArray[np.float64]]


def lowest_eigenpairs(
    matrices: Matrices, count: int, lumped: bool = False, K: sp.csr_array | None = None
) -> Pairs:
    """Rising eigenvalues of K e = λ M e, and rows of M-orthonormal nodal values.

    There are at least `count`: a repeated eigenvalue comes with all its copies. Another matrix
    of like size may stand for K.
    """
    nodes = matrices.nodes
    shift = 1 / nodes.geometry.lengths.max() ** 2  # K is singular with no Dirichlet node
    A = matrices.layout.to_petsc(matrices.combine(shift, 1, lumped, K), free=True, symmetric=True)
    M = matrices.layout.to_petsc(matrices.mass(lumped), free=True, symmetric=True)
    size = nodes.total_free
    if size <= 400 or (size <= 8000 and count > size / 5) or count > size - 20:
        values, vectors = _dense(matrices, A, M, count)
    else:
        values, vectors = _krylov(matrices, A, M, count)
    A.destroy()
    M.destroy()
    values -= shift
    values[values < (1e-6 * shift if K is None else 0)] = 0
    return values, np.pad(vectors, [(0, 0), (0, nodes.count - nodes.free)])


def lowest_eigenvalue(matrices: Matrices, lumped: bool) -> float:
    """λ₁, found once."""
    known = _LOWEST.setdefault(matrices, {})
    if lumped not in known:
        free = matrices.nodes.total_free == matrices.nodes.total
        known[lumped] = 0.0 if free else float(lowest_eigenpairs(matrices, 1, lumped)[0][0])
    return known[lumped]


def clusters(values: NDArray[np.float64]) -> list[NDArray[np.int64]]:
    """The indices of each repeated value in a monotone array."""
    gaps = abs(np.diff(values)) > SAME * abs(values[1:])
    return np.split(np.arange(len(values)), np.flatnonzero(gaps) + 1)


def with_copies(values: NDArray[np.float64], count: int) -> int:
    """`count`, raised so as not to split a repeated value."""
    return next(int(group[-1]) + 1 for group in clusters(values) if group[-1] >= count - 1)


def _dense(matrices: Matrices, A: PETSc.Mat, M: PETSc.Mat, count: int) -> Pairs:
    """By LAPACK, where a Krylov space would be most of the whole space."""
    from scipy.linalg import eigh

    comm, nodes = matrices.comm, matrices.nodes
    shape = (nodes.free, nodes.total_free)
    blocks = comm.gather([sp.csr_array(m.getValuesCSR()[::-1], shape) for m in (A, M)])
    pieces = None
    with together(comm):
        if blocks is not None:
            values, vectors = eigh(
                *(sp.vstack(rows).toarray() for rows in zip(*blocks, strict=True))
            )
            kept = with_copies(values, count)
            pieces = [
                (values[:kept], v.T) for v in np.split(vectors[:, :kept], nodes.free_starts[1:-1])
            ]
    return comm.scatter(pieces)


def _krylov(matrices: Matrices, A: PETSc.Mat, M: PETSc.Mat, count: int) -> Pairs:
    """By SLEPc's shift-and-invert Lanczos.

    A Krylov method can miss a copy of a repeated eigenvalue. So the search goes on, from new
    starts and orthogonal to what it has, until it finds nothing low enough.
    """
    solver = _eigensolver(matrices, A, M)
    random = np.random.default_rng(matrices.comm.rank)
    values: list[float] = []
    found: list[PETSc.Vec] = []
    while True:
        start = A.createVecRight()
        start.array[:] = random.standard_normal(start.getLocalSize())
        solver.setInitialSpace([start])
        wanted = 2 if found else count
        solver.setDimensions(wanted, min(max(2 * wanted, wanted + 20), A.getSize()[0] - len(found)))
        if found:
            solver.setDeflationSpace(found)
        solver.solve()
        start.destroy()
        if solver.getConverged() < wanted:
            raise NumericalError('SLEPc did not find the modes. Use fewer, or basis = "sine".')
        ceiling = sorted(values)[count - 1] * (1 + 10 * SAME) if found else np.inf
        fresh = [k for k in range(solver.getConverged()) if solver.getEigenvalue(k).real <= ceiling]
        if not fresh:
            break
        for k in fresh:
            found.append(A.createVecRight())
            values.append(solver.getEigenpair(k, found[-1]).real)
    order = np.argsort(values)
    order = order[: with_copies(np.array(values)[order], count)]
    vectors = np.array([found[k].array for k in order])
    for item in (solver, *found):
        item.destroy()
    return np.array(values)[order], vectors


def _eigensolver(matrices: Matrices, A: PETSc.Mat, M: PETSc.Mat) -> Any:
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        raise InputError("The mesh's eigenfunctions need slepc4py. Install it.") from error

    solver = SLEPc.EPS().create(matrices.comm)
    solver.setOperators(A, M)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setTarget(0.0)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.setTolerances(1e-12, 500)
    solver.getST().setType(SLEPc.ST.Type.SINVERT)
    ksp = solver.getST().getKSP()
    affordable = A.getSize()[0] < (2e6 if matrices.nodes.geometry.dim < 3 else 1.5e5)
    if affordable and PETSc.Sys.hasExternalPackage("mumps"):
        ksp.setType("preonly")
        ksp.getPC().setType("cholesky")
        ksp.getPC().setFactorSolverType("mumps")
    else:
        ksp.setType("cg")
        ksp.getPC().setType("gamg")
        ksp.setTolerances(rtol=1e-13)
    return solver
