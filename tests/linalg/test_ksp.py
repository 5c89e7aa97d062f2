"""KSP solves any matrix on a layout, and options that look show the solver without changing it."""

import re
import sys

from petsc4py import PETSc

import dolfinx
import numpy as np
import pytest
import scipy.sparse as sp
import ufl

import dolfinx_tamed as tamed
from dolfinx_tamed.linalg import operator, preconditioner
from dolfinx_tamed.linalg.layout import Layout
from dolfinx_tamed.linalg.options import changes_solver
from dolfinx_tamed.linalg.solver import LinearSolver
from support import SELF, box, by_position, distorted, from_arrays, run


def dense(layout, matrix):
    """The whole matrix, and which unknowns are free."""
    numbers = np.r_[np.arange(*layout.column_map.local_range), layout.column_map.ghosts]
    rows = sp.csr_array(
        (matrix.data, numbers[matrix.indices], matrix.indptr), (layout.count, layout.total)
    )
    is_free = np.concatenate(layout.comm.allgather(np.arange(layout.count) < layout.free))
    return sp.vstack(layout.comm.allgather(rows)).toarray(), is_free


def error_of(solver, layout, matrix, guess=0.0):
    whole, is_free = dense(layout, matrix)
    b = np.random.default_rng(0).standard_normal(layout.total_free)
    exact = np.linalg.solve(whole[is_free][:, is_free], b)
    mine = slice(*layout.free_starts[layout.comm.rank :][:2])
    solver.solve(b[mine], x := np.full(layout.free, guess))
    return np.linalg.norm(np.concatenate(layout.comm.allgather(x)) - exact) / np.linalg.norm(exact)


def matrices_on(domain, boundary=0):
    return tamed.Problem(domain, tamed.Equation(0), boundary=boundary).matrices


def advection(matrices, speed):
    u, v = ufl.TrialFunction(matrices.nodes.space), ufl.TestFunction(matrices.nodes.space)
    return matrices.combine(1, 0.01).data + speed * matrices.assemble(u.dx(0) * v * ufl.dx).data


def two_fields(matrices, blocks):
    """Two unknowns at each node, side by side. `blocks` are 2 × 2 factors of M and of K."""
    one, columns = matrices.layout, matrices.layout.column_map
    ghosts, owners = (2 * columns.ghosts[:, None] + [0, 1]).ravel(), columns.owners.repeat(2)
    both = dolfinx.common.IndexMap(one.comm, 2 * one.count, ghosts, owners, 0)
    M, K = matrices.consistent_mass, matrices.stiffness
    matrix = sp.csr_array(sp.kron(M, blocks[0], "csr") + sp.kron(K, blocks[1], "csr"))
    return Layout(one.comm, both, 2 * one.free, one.weights.repeat(2), one.dim), matrix


@pytest.fixture(params=["lu", "redundant", "asm"])
def general(request, monkeypatch):
    """Each default for a general matrix in turn."""
    if request.param == "asm":
        monkeypatch.setattr(preconditioner, "_MOST_FOR_LU", 0)
    elif request.param == "redundant":  # as where PETSc has no MUMPS
        monkeypatch.setattr(preconditioner, "_MUMPS", preconditioner._REDUNDANT)
    return request.param


@pytest.mark.mpi
@pytest.mark.parametrize("accelerate", [True, False])
def test_a_symmetric_matrix_with_any_guess_and_new_values(accelerate, comm):
    matrices = matrices_on(distorted(12, 11, 10, comm=comm))
    layout, matrix = matrices.layout, matrices.combine(1, 1e-3)
    solver = LinearSolver(layout, matrix, True, rtol=1e-12, accelerate=accelerate)
    counts = []
    for guess in (0.0, 1e30, np.nan):
        assert error_of(solver, layout, matrix, guess) < 1e-10
        counts.append(solver.iterations)
    assert counts == counts[:1] * 3
    solver.update(matrix := matrices.combine(1e-20, 1e-22))
    assert error_of(solver, layout, matrix) < 1e-10
    kinds = ("richardson", "python") if accelerate else ("cg", "jacobi")
    totals = 4, sum(counts) + solver.iterations
    assert solver.report() == dict(
        zip(("ksp", "pc", "solves", "iterations"), kinds + totals, strict=True)
    )
    assert ("aij" in solver.ksp.getOperators()[0].getType()) != accelerate
    solver.close()


@pytest.mark.mpi
def test_an_unsymmetric_matrix_that_changes(general, comm):
    matrices = matrices_on(distorted(7, 6, 5, comm=comm))
    layout, matrix = matrices.layout, matrices.on_pattern(advection(matrices, 0))
    solver = LinearSolver(layout, matrix, True, rtol=1e-12, spd=False)
    for speed in (0.1, -0.3):
        solver.update(matrix := matrices.on_pattern(advection(matrices, speed)))
        assert error_of(solver, layout, matrix) < 1e-10
    assert solver.report()["pc"] == general
    assert not solver.ksp.getOperators()[0].isSymmetricKnown()[0]
    solver.close()


BLOCKS = {
    "fourth order": ([[1, 0], [0, -1]], [[0, 1e-3], [0.1, 0]]),
    "indefinite": ([[-40, 0], [1, 1]], [[1, 0], [0, 1]]),
}


@pytest.mark.mpi
@pytest.mark.parametrize("name", BLOCKS)
def test_a_block_of_two_fields(name, general, comm):
    layout, matrix = two_fields(matrices_on(distorted(6, 5, 4, comm=comm)), BLOCKS[name])
    solver = LinearSolver(layout, matrix, True, rtol=1e-12, spd=False)
    assert error_of(solver, layout, matrix) < 1e-9
    solver.close()


@pytest.mark.mpi
def test_a_block_with_no_diagonal_is_factorised_at_any_size(comm, monkeypatch):
    monkeypatch.setattr(preconditioner, "_MOST_FOR_LU", 0)
    blocks = [[0, 1], [1, 0]], [[0, 0], [0, 0.01]]
    layout, matrix = two_fields(matrices_on(distorted(6, 5, 4, comm=comm)), blocks)
    solver = LinearSolver(layout, matrix, True, spd=False)
    assert error_of(solver, layout, matrix) < 1e-10
    solver.close()


@pytest.mark.mpi
def test_ranks_with_no_unknown(general, comm):
    geometry = box(3, 3, 3).geometry
    matrices = matrices_on(from_arrays(geometry.x, geometry.dofmaps[0], comm))
    layout, matrix = matrices.layout, matrices.on_pattern(advection(matrices, 0.2))
    solver = LinearSolver(layout, matrix, True, rtol=1e-12, spd=False)
    assert error_of(solver, layout, matrix) < 1e-10
    solver.close()


@pytest.mark.mpi
def test_a_floating_piece_of_an_unsymmetric_matrix(comm):
    """A 1 = M 1, although M is lost in the rounding of A."""
    matrices = matrices_on(distorted(9, 8, comm=comm), "neumann")
    layout, sums = matrices.layout, matrices.integrals
    rest = advection(matrices, 0.02) - matrices.consistent_mass.data
    for tau in (1e18, 1e6):
        matrix = matrices.on_pattern(matrices.consistent_mass.data + tau * rest)
        solver = LinearSolver(layout, matrix, True, row_sums=sums, spd=False)
        solver.solve(3 * sums, x := np.zeros(layout.free))
        np.testing.assert_allclose(x, 3, rtol=1e-10)
        assert tau > 1e6 or error_of(solver, layout, matrix) < 1e-7
        solver.close()


@pytest.mark.mpi
def test_a_singular_matrix_is_an_error(comm):
    matrices = matrices_on(box(5, 5, comm=comm))
    solver = LinearSolver(matrices.layout, matrices.combine(0, 0), True, spd=False)
    with pytest.raises(tamed.NumericalError, match="did not converge"):
        solver.solve(np.ones(matrices.nodes.free), np.zeros(matrices.nodes.free))
    solver.close()


@pytest.mark.mpi
@pytest.mark.parametrize("assembly", ["nodal", "quadrature"])
def test_without_acceleration_petsc_alone_gives_the_path(assembly, comm, monkeypatch):
    noise = tamed.QWiener(basis="matern", length=0.5, smoothness=2.5)
    problem = tamed.Problem(distorted(12, 11, 10, comm=comm), tamed.allen_cahn(), noise, "x")

    def path(accelerate):
        scheme = tamed.TamedEuler(1e-3, assembly=assembly, accelerate=accelerate)
        return by_position(tamed.solve(problem, scheme, 3e-3, seed=1).u)

    fast = path(True)
    monkeypatch.delattr(operator, "Sliced")
    np.testing.assert_allclose(path(False), fast, rtol=0, atol=1e-6)


LOOKS = {
    "ksp_view": "single precision",
    "pc_view": "type: python",
    "ksp_view_pre": "type: richardson",
    "ksp_view_mat": "Mat Object",
    "ksp_view_final_residual": "KSP final norm of residual",
    "ksp_monitor": "1 KSP Residual norm",
    "ksp_monitor_true_residual": "true resid norm",
    "ksp_converged_reason": "converged due to CONVERGED_RTOL",
    "ksp_converged_rate": "converged due to",
}


@pytest.mark.parametrize("name", LOOKS)
@pytest.mark.parametrize("value", [None, True])
def test_an_option_that_looks_shows_the_same_solve(name, value, capfd):
    matrices, answers = matrices_on(box(12, 11, 10, comm=SELF)), []
    for options in ({}, {name: value}):
        solver = LinearSolver(matrices.layout, matrices.combine(1, 1e-3), True, options)
        solver.solve(np.ones(matrices.nodes.free), x := np.zeros(matrices.nodes.free))
        answers.append(x)
        solver.close()
    PETSc.Viewer.STDOUT(SELF).flush()
    assert LOOKS[name] in capfd.readouterr().out and not changes_solver(name)
    np.testing.assert_array_equal(*answers)


BOX = """
import hashlib, sys
import dolfinx_tamed as tamed
domain, noise = tamed.create_shape("box", cells=30), tamed.QWiener([2, 2, 2], "1")
problem = tamed.Problem(domain, tamed.allen_cahn(), noise, "x")
scheme = tamed.TamedEuler(1e-4, petsc_options=dict.fromkeys(sys.argv[1:], True))
print(hashlib.sha256(tamed.solve(problem, scheme, 3e-4, seed=1).u.x.array).hexdigest())
"""


@pytest.mark.slow
def test_a_default_box_is_compiled_by_ffcx_and_solved_by_ksp(tmp_path):
    def output(*options, **variables):
        variables["DOLFINX_TAMED_CACHE"] = str(tmp_path)
        done = run([sys.executable, "-c", BOX, *options], variables)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    path = output().strip()
    assert len(list(tmp_path.glob("*/libffcx_forms_*.so"))) == 2  # M and K
    for text in output(PETSC_OPTIONS="-ksp_view -log_view"), output("ksp_view", "log_view"):
        assert len(path) == 64 and path in text
        assert text.count("type: richardson") == text.count("single precision") == 3
        assert re.search(r"\nKSPSolve +3 ", text) and re.search(r"\nPCApply +[1-9]", text)
