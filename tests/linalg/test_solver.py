"""PETSc's options are honoured, and no solve fails in silence."""

import sys

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_tamed as tamed
from support import box, by_position, distorted, run

pytestmark = pytest.mark.mpi


def solve(comm, dt=1e-3, steps=3, cells=(14, 13, 12), **options):
    problem = tamed.Problem(distorted(*cells, comm=comm), tamed.allen_cahn(), initial="1 + randn()")
    scheme = tamed.TamedEuler(dt, petsc_options=options, stepper="distributed")
    return by_position(tamed.solve(problem, scheme, steps * dt).u)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"pc_type": "gamg"},
        {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-10},
        {"ksp_type": "fcg"},
    ],
)
def test_solvers_agree_with_a_direct_solve(options, comm):
    np.testing.assert_allclose(solve(comm, **options), solve(comm, pc_type="lu"), atol=1e-6)


def test_the_tolerance_is_honoured(comm):
    exact = solve(comm, pc_type="lu")
    with pytest.warns(tamed.TamedWarning, match="ksp_rtol = 0.01 lets each step be off"):
        loose, tight = (abs(solve(comm, ksp_rtol=rtol) - exact).max() for rtol in (1e-2, 1e-13))
    assert loose > 1e-5
    assert tight < 1e-11


@pytest.mark.parametrize(
    "options", [{"ksp_max_it": 1, "pc_type": "none"}, {"ksp_type": "preonly", "pc_type": "jacobi"}]
)
def test_an_unconverged_solve_stops_the_run(options, comm):
    with pytest.raises(tamed.NumericalError, match=r"step 1 .*did not converge.*petsc_options"):
        solve(comm, **options)


@pytest.mark.parametrize("method", [tamed.TamedEuler, tamed.BackwardEuler])
@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "redundant", "redundant_pc_type": "ilu"},
        {"ksp_type": "richardson", "pc_type": "sor", "ksp_max_it": 3},
        {"ksp_type": "chebyshev", "ksp_norm_type": "none", "ksp_max_it": 4},
        {"ksp_convergence_test": "skip", "ksp_max_it": 2},
        {"ksp_atol": 10, "snes_atol": 10},
        {"ksp_rtol": 0, "ksp_atol": 1e-14},
        {"snes_type": "ksponly"},
        {"snes_stol": 0.5},
        {"ksp_type": "preonly", "pc_type": "none"},
    ],
)
@pytest.mark.filterwarnings("ignore:PETSc did not use")
def test_any_options_give_the_answer_or_an_error(method, options, comm):
    problem = tamed.Problem(box(6, 6, 6, comm=comm), tamed.Equation("u - 9*u**3"), initial="1 + x")

    def answer(options):
        return by_position(tamed.solve(problem, method(0.002, petsc_options=options), 0.006).u)

    try:
        found = answer(options)
    except tamed.NumericalError as error:
        assert "not converge" in str(error) or "Newton" in str(error)
    else:
        direct = answer({"pc_type": "lu"})  # three residuals of 1e-8, and a condition of about 15
        assert np.linalg.norm(found - direct) < 5e-7 * np.linalg.norm(direct)


def test_a_rough_state_under_a_long_step_is_no_divergence(comm):
    equation = tamed.Equation("u - u**3", kappa=1e4)
    problem = tamed.Problem(box(13, 13, 13, comm=comm), equation, initial="rand()")
    found, direct = (
        tamed.solve(problem, tamed.TamedEuler(0.01, petsc_options=options), 0.04).observables["l2"]
        for options in ({}, {"pc_type": "lu"})
    )
    assert found == pytest.approx(direct, rel=1e-6, abs=0)
    assert 0 < direct < 1e-12


def test_options_in_the_environment_reach_the_solver():
    script = (
        "import dolfinx_tamed as T;"
        "T.solve(T.Problem(T.create_shape('interval', cells=8), T.allen_cahn(), None, 1),"
        "T.TamedEuler(0.01), 0.01)"
    )
    if MPI.COMM_WORLD.size == 1:
        done = run([sys.executable, "-c", script], {"PETSC_OPTIONS": "-ksp_view -ksp_type gmres"})
        assert ("type: gmres" in done.stdout, done.stderr) == (True, "")


def test_bad_options_are_named(comm):
    with pytest.raises(tamed.InputError, match="nonsense"):
        solve(comm, pc_type="nonsense")
    with pytest.warns(tamed.TamedWarning, match="ksp_rtoll"):
        solve(comm, ksp_rtoll=1e-3)


def test_changes_below_the_tolerance_are_still_made(comm):
    problem = tamed.Problem(
        box(14, 14, 14, comm=comm), tamed.Equation(0), initial="sin(pi*x)*sin(pi*y)*sin(pi*z)"
    )
    norms = tamed.solve(problem, tamed.TamedEuler(1e-12), 1e-11).series["l2"]
    assert (1 - norms[-1] / norms[0]) / 1e-11 == pytest.approx(3 * np.pi**2, rel=0.05)


@pytest.mark.parametrize("size", [0, 1e-60, 1e60, 1e-130])
def test_the_size_of_the_state_does_not_matter(size, comm):
    def norm(scale):
        problem = tamed.Problem(
            box(14, 13, 12, comm=comm), tamed.Equation("-u"), initial=f"{scale}*x"
        )
        return tamed.solve(problem, tamed.TamedEuler(1e-3), 3e-3).observables["l2"]

    assert norm(size) == pytest.approx(size * norm(1), rel=1e-7, abs=0)
