"""PETSc's options are honoured, and no solve fails in silence."""

import numpy as np
import pytest

import dolfinx_tamed as tamed
from support import box, by_position, distorted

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
    loose, tight = (abs(solve(comm, ksp_rtol=rtol) - exact).max() for rtol in (1e-2, 1e-13))
    assert loose > 1e-5
    assert tight < 1e-11


@pytest.mark.parametrize(
    "options", [{"ksp_max_it": 1, "pc_type": "none"}, {"ksp_type": "preonly", "pc_type": "jacobi"}]
)
def test_an_unconverged_solve_stops_the_run(options, comm):
    with pytest.raises(tamed.NumericalError, match=r"step 1 .*did not converge.*petsc_options"):
        solve(comm, **options)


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


@pytest.mark.parametrize("size", [0, 1e-60, 1e60])
def test_the_size_of_the_state_does_not_matter(size, comm):
    def norm(scale):
        problem = tamed.Problem(
            box(14, 13, 12, comm=comm), tamed.Equation("-u"), initial=f"{scale}*x"
        )
        return tamed.solve(problem, tamed.TamedEuler(1e-3), 3e-3).observables["l2"]

    assert norm(size) == pytest.approx(size * norm(1), rel=1e-7, abs=0)
