"""Corrections in single precision give the answer of double, and give way where they cannot."""

import numpy as np
import pytest
import scipy.sparse as sp

import dolfinx_tamed as tamed
from dolfinx_tamed.linalg import operator, sgs_cg
from dolfinx_tamed.linalg.solver import LinearSolver
from dolfinx_tamed.native.compiler import pointer
from dolfinx_tamed.native.sparse import Halved
from support import SELF, box, distorted, from_arrays

CELLS = (14, 13, 12)


def stretched(comm, move):
    domain = distorted(*CELLS, comm=comm)
    domain.geometry.x[:] = move(domain.geometry.x)
    return domain


def on_one_rank(comm):
    geometry = distorted(*CELLS).geometry
    return from_arrays(geometry.x, geometry.dofmaps[0], comm)


# The mesh, the degree, τκ, and the size of the solution.
CASES = {
    "grid": (lambda comm: box(*CELLS, comm=comm), 1, 1e-3, 1),
    "plane": (lambda comm: distorted(50, 41, comm=comm), 1, 1e-3, 1),
    "cubic": (lambda comm: distorted(5, 4, 4, comm=comm), 3, 1e-3, 1),
    "stiff": (lambda comm: distorted(*CELLS, comm=comm), 1, 0.5, 1e70),
    "nanometres": (lambda comm: stretched(comm, lambda x: 1e-9 * x), 1, 1e-21, 1e-70),
    "graded": (lambda comm: stretched(comm, lambda x: abs(x) ** 4), 1, 1e-6, 1),
    "one rank": (on_one_rank, 1, 1e-3, 1),
}


def system(name, comm, **options):
    """A solver, a right side, and the relative residual by SciPy."""
    make, degree, tau, size = CASES[name]
    problem = tamed.Problem(make(comm), tamed.Equation(0), degree=degree)
    matrices, nodes = problem.matrices, problem.nodes
    matrix = matrices.combine(1, tau)

    def times(x):
        return (matrix @ matrices.extend(np.pad(x, (0, nodes.count - nodes.free))))[: nodes.free]

    def error(x):
        return np.sqrt(comm.allreduce(np.sum((b - times(x)) ** 2)) / comm.allreduce(b @ b))

    b = times(size * (1 + np.random.default_rng(comm.rank).standard_normal(nodes.free)))
    return LinearSolver(matrices.layout, matrix, True, options), b, error


def answer(solver, b):
    solver.solve(b, x := np.zeros(len(b)))
    return x


@pytest.mark.mpi
@pytest.mark.parametrize("name", CASES)
def test_single_precision_alone_reaches_the_tolerance_of_double(name, comm, monkeypatch):
    monkeypatch.setattr(operator, "_CACHED", 0)
    solver, b, error = system(name, comm, ksp_rtol=1e-13)
    assert error(answer(solver, b)) < 1e-13
    assert solver.relaxed and solver._double.getIterationNumber() == 0
    solver.close()


def test_it_takes_far_fewer_iterations_than_jacobi():
    counts = []
    for options in ({}, {"pc_type": "jacobi"}):
        solver, b, error = system("cubic", SELF, **options)
        assert error(answer(solver, b)) < 1e-8
        counts.append(solver.iterations)
    assert counts[0] < 0.6 * counts[1]


@pytest.mark.mpi
def test_split_sweeps_take_the_iterations_of_one_rank(comm):
    counts = []
    for ranks in (SELF, comm):
        problem = tamed.Problem(box(24, 24, 24, comm=ranks), tamed.Equation(0))
        nodes, matrix = problem.nodes, problem.matrices.combine(1, 7e-4)
        solver = LinearSolver(problem.matrices.layout, matrix, True, {"ksp_rtol": 1e-5})
        answer(solver, np.sin(np.pi * nodes.x[:, : nodes.free]).prod(axis=0))
        counts.append(solver.iterations)
        solver.close()
    assert counts[1] <= counts[0] + 1


def test_a_solve_owes_nothing_to_the_last():
    solver, b, _ = system("grid", SELF)
    first = answer(solver, b)
    answer(solver, 1e30 * b[::-1])
    np.testing.assert_array_equal(answer(solver, b), first)


@pytest.mark.mpi
@pytest.mark.parametrize("fault", ["stalls", "overflows"])
def test_double_precision_takes_over(fault, comm, monkeypatch):
    solver, b, error = system("stiff", comm)
    if fault == "stalls":
        monkeypatch.setattr(sgs_cg, "_MAX_ITERATIONS", 1)
    else:
        solver.relaxed._largest = 1e-60
    assert error(answer(solver, b)) < 1e-8
    assert solver._double.getIterationNumber() > 0
    solver.close()


def test_a_monitor_sees_every_iteration(capfd):
    solver, b, _ = system("grid", SELF, ksp_monitor=None, ksp_type="cg")
    answer(solver, b)
    assert capfd.readouterr().out.count("KSP Residual norm") == solver.iterations + 1 > 5


@pytest.mark.parametrize("size", [0, 5, 3001, 70_001])  # the last is too far for 16 bits
def test_the_product_with_half_a_matrix_equals_scipys(size):
    rng = np.random.default_rng(0)
    entries = rng.standard_normal(4 * size), rng.integers(size or 1, size=(2, 4 * size))
    matrix = sp.csr_array(entries, (size, size))
    matrix, (x, y) = sp.csr_array(matrix + matrix.T), rng.standard_normal((2, size))
    half = Halved(size, matrix)
    half.product(half.c, pointer(x), pointer(y))
    np.testing.assert_allclose(y, matrix @ x, rtol=0, atol=1e-13)
