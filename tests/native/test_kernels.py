"""The C kernels against SciPy, and with other compilers and processors."""

import platform
import shutil
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_tamed as tamed
from dolfinx_tamed.linalg.operator import Operator
from dolfinx_tamed.native.cholesky import add_solve, factorise
from dolfinx_tamed.native.compiler import LANES, aligned_zeros, ffi, kernels, pointer
from dolfinx_tamed.native.program import Program
from support import ROOT, box, distorted, run


def execute(program, source, values):
    """The workspace after one step."""
    work, operations = aligned_zeros(program.size, LANES), program.take()
    work[source] = values
    members = {"work": pointer(work), "step": operations, "step_length": len(operations)}
    arrays = np.array([-1]), np.zeros(1), np.zeros(LANES, np.int64)
    kernels().tamed_run(
        ffi.new("tamed_program *", members), ffi.NULL, ffi.NULL, 0, 1, *map(pointer, arrays)
    )
    return work


@settings(max_examples=40)
@given(st.integers(1, 70), st.floats(0, 0.4), st.integers(0, 1000))
def test_the_batched_solve_solves(n, density, seed):
    random = np.random.default_rng(seed)
    half, load = (
        sp.random_array((n, k), density=density, random_state=random).tocsr() for k in (n, 9)
    )
    matrix, values = (
        sp.csr_array(half @ half.T + sp.eye_array(n)),
        random.standard_normal((9, LANES)),
    )
    program = Program()
    source, target = program.allocate(9), program.allocate(n)
    add_solve(program, matrix, load, source, target)
    exact = np.linalg.solve(matrix.toarray(), load @ values)
    np.testing.assert_allclose(execute(program, source, values)[target], exact, atol=1e-11)


def test_the_order_reduces_fill():
    problem = tamed.Problem(box(64, 64), tamed.Equation(0))
    free = problem.nodes.free
    matrix = problem.matrices.combine(1, 1e-4)[:free, :free]
    order, lower = factorise(matrix)
    assert abs(lower @ lower.T - matrix[order][:, order]).max() < 1e-17
    assert lower.nnz < 0.45 * 64 * free  # the band holds 64 entries a row


@pytest.mark.mpi
@pytest.mark.parametrize("make", [box, distorted])
@pytest.mark.parametrize("cells", [(2,), (50,), (31, 17), (5, 6, 23), (190, 190)])
@pytest.mark.parametrize("free", [False, True])
def test_the_sliced_product_equals_scipys(make, cells, free, comm):
    problem = tamed.Problem(make(*cells, comm=comm), tamed.Equation(0))
    matrices, size = problem.matrices, problem.nodes.free if free else problem.nodes.count
    x = np.random.default_rng(comm.rank).standard_normal(problem.nodes.count)
    x[size:] = 0
    for matrix in (matrices.combine(1, 0.1), matrices.combine(1, 0.1, lumped=True)):
        exact = (matrix @ matrices.extend(x))[:size]
        np.testing.assert_allclose(
            Operator(matrices.layout, matrix, free)(x[:size]), exact, atol=1e-11
        )


PATHS = """
import dolfinx_tamed as tamed, support
domains = {"batched": support.box(20, 9), "distributed": support.distorted(13, 13, 13)}
for stepper, domain in domains.items():
    problem = tamed.Problem(domain, tamed.allen_cahn(0.3, "u + 1"), tamed.QWiener(20, "99/lam"))
    print(*tamed.solve(problem, tamed.TamedEuler(1e-3, stepper=stepper), 0.02).observables.values())
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="x86 flags")
def test_other_compilers_and_older_processors_give_the_same_path():
    def path(**env):
        done = run([sys.executable, "-c", PATHS], env, cwd=ROOT / "tests")
        assert done.returncode == 0, done.stderr
        return np.array(done.stdout.split(), float)

    native = path()
    builds = [{"DOLFINX_TAMED_CFLAGS": flags} for flags in ("-mno-avx512f", "-march=x86-64")]
    builds += [{"CC": "clang", "DOLFINX_TAMED_CFLAGS": "-mno-avx512f"}] * bool(
        shutil.which("clang")
    )
    for build in builds:
        np.testing.assert_allclose(path(**build), native, rtol=1e-11)
