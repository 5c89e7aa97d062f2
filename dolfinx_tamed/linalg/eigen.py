"""The lowest eigenpairs of a symmetric pencil."""

from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import InputError, NumericalError
from dolfinx_tamed.linalg.layout import Layout
from dolfinx_tamed.parallel import together

SAME = 1e-6  # eigenvalues closer than this, relatively, count as one repeated eigenvalue

type Pairs = tuple[Array, Array]


def lowest_eigenpairs(layout: Layout, stiff: sp.csr_array, mass: sp.csr_array, count: int) -> Pairs:
    """Rising eigenvalues of A e = λ M e on the free unknowns, and rows of M-orthonormal values.

    A must be positive definite. There are at least `count`: a repeated eigenvalue comes with all
    its copies.
    """
    A, M = (layout.to_petsc(matrix, free=True, symmetric=True) for matrix in (stiff, mass))
    size = layout.total_free
    is_small = size <= 400 or (size <= 8000 and count > size / 5) or count > size - 20
    values, vectors = (_dense if is_small else _krylov)(layout, A, M, count)
    A.destroy()
    M.destroy()
    return values, np.pad(vectors, [(0, 0), (0, layout.count - layout.free)])


def clusters(values: Array) -> list[NDArray[np.int64]]:
    """The indices of each repeated value in a monotone array."""
    gaps = abs(np.diff(values)) > SAME * abs(values[1:])
    return np.split(np.arange(len(values)), np.flatnonzero(gaps) + 1)


def with_copies(values: Array, count: int) -> int:
    """`count`, raised so as not to split a repeated value."""
    return next(int(group[-1]) + 1 for group in clusters(values) if group[-1] >= count - 1)


def _dense(layout: Layout, A: PETSc.Mat, M: PETSc.Mat, count: int) -> Pairs:
    """By LAPACK, where a Krylov space would be most of the whole space."""
    from scipy.linalg import eigh

    comm, shape = layout.comm, (layout.free, layout.total_free)
    blocks = comm.gather([sp.csr_array(m.getValuesCSR()[::-1], shape) for m in (A, M)])
    pieces = None
    with together(comm):
        if blocks is not None:
            values, vectors = eigh(
                *(sp.vstack(rows).toarray() for rows in zip(*blocks, strict=True))
            )
            kept = with_copies(values, count)
            pieces = [
                (values[:kept], v.T) for v in np.split(vectors[:, :kept], layout.free_starts[1:-1])
            ]
    return comm.scatter(pieces)


def _krylov(layout: Layout, A: PETSc.Mat, M: PETSc.Mat, count: int) -> Pairs:
    """By SLEPc's shift-and-invert Lanczos.

    A Krylov method can miss a copy of a repeated eigenvalue. So the search goes on, from new
    starts and orthogonal to what it has, until it finds nothing low enough.
    """
    solver = _eigensolver(layout, A, M)
    random = np.random.default_rng(layout.comm.rank)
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


def _eigensolver(layout: Layout, A: PETSc.Mat, M: PETSc.Mat) -> Any:
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        raise InputError("The mesh's eigenfunctions need slepc4py. Install it.") from error

    solver = SLEPc.EPS().create(layout.comm)
    solver.setOperators(A, M)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setTarget(0.0)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.setTolerances(1e-12, 500)
    solver.getST().setType(SLEPc.ST.Type.SINVERT)
    ksp = solver.getST().getKSP()
    affordable = A.getSize()[0] < (2e6 if layout.dim < 3 else 1.5e5)
    if affordable and PETSc.Sys.hasExternalPackage("mumps"):
        ksp.setType("preonly")
        ksp.getPC().setType("cholesky")
        ksp.getPC().setFactorSolverType("mumps")
    else:
        ksp.setType("cg")
        ksp.getPC().setType("gamg")
        ksp.setTolerances(rtol=1e-13)
    return solver
