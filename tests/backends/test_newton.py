"""Backward Euler finds a root where there is one, and says rightly why it does not."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_tamed as tamed
from dolfinx_tamed.backends.forms import roots
from support import SELF, Dense, box, by_position

several_roots = pytest.mark.filterwarnings("ignore:dt · f′ reaches")
DRIFTS = {
    "u - u**3": lambda u: u - u**3,
    "sin(3*u)": lambda u: np.sin(3 * u),
    "-u * (u**2 - 1) * (u**2 - 4)": lambda u: -u * (u**2 - 1) * (u**2 - 4),
}


@several_roots
@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.sampled_from(list(DRIFTS)),
    st.floats(1, 100),
    st.sampled_from(["nodal", "lumped"]),
    st.sampled_from([1, 1e-9, 1e6]),
    st.integers(0, 99),
)
def test_a_root_is_found_where_the_residual_has_other_dips(f, dt, assembly, unit, seed):
    text = f"{unit} * ({f.replace('u', f'(u / {unit})')})"
    start = lambda x: unit * 2 * np.sin(seed + 400 * x[0] ** 2)  # noqa: E731
    problem = tamed.Problem(
        box(20), tamed.Equation(text, kappa=1e-4), None, start, boundary="neumann"
    )
    z = tamed.solve(problem, tamed.BackwardEuler(dt, assembly=assembly), dt).u.x.array / unit
    dense = Dense(problem.V)
    change = z - start(dense.x) / unit - dt * DRIFTS[f](z)
    residual = dense.mass(assembly) @ change + dt * 1e-4 * dense.K @ z
    assert abs(20 * residual).max() < 1e-6 * dt


@pytest.mark.mpi
@pytest.mark.parametrize("assembly", ["nodal", "quadrature"])
def test_the_root_behind_a_dip_comes_with_the_warning(comm, assembly):
    """z − 2 (z − z³) = 0.41 has one real root. Newton's method starts where the slope is 0."""
    equation = tamed.Equation("u - u**3", source=0.409)
    problem = tamed.Problem(box(3, 2, comm=comm), equation, None, -0.408, boundary="neumann")
    with pytest.warns(tamed.TamedWarning, match="several roots"):
        end = tamed.solve(problem, tamed.BackwardEuler(2, assembly=assembly), 2)
    np.testing.assert_allclose(by_position(end.u), np.roots([2, 0, -1, -0.41]).real.max(), 1e-7)


def runaway(comm):
    """Uniform, so that a step solves z − dt z² = b, which has no root once 4 dt b > 1."""
    noise = tamed.QWiener(basis=[1], spectrum=[1])
    return tamed.Problem(box(3, comm=comm), tamed.Equation("u**2", 2), noise, boundary="neumann")


@pytest.mark.mpi
@several_roots
def test_an_ensemble_leaves_out_the_paths_that_have_no_root(comm, monkeypatch):
    monkeypatch.setattr(roots, "_FALSE_STEPS", 3)  # each is many waits for the other ranks
    scheme, exact = tamed.BackwardEuler(0.2), np.zeros(8)
    walk = tamed.Problem(box(3), tamed.Equation(0, 2), runaway(SELF).noise, boundary="neumann")
    for k in range(8):
        path = tamed.solve(walk, tamed.TamedEuler(0.2), 0.8, sample=k, observables="mean(u)")
        for kick in np.diff(path.series["mean(u)"]):
            room = 1 - 0.8 * (exact[k] + kick)
            exact[k] = (1 - np.sqrt(room)) / 0.4 if room > 0 else np.nan
    with pytest.warns(tamed.TamedWarning, match="samples failed and are left out.*found no root"):
        result = tamed.ensemble(runaway(comm), scheme, 0.8, 8, observables="mean(u)")
    assert result.failed == np.flatnonzero(np.isnan(exact)).tolist()
    np.testing.assert_allclose(result.values["mean(u)"], exact, atol=1e-6)


@several_roots
def test_the_other_studies_report_a_path_that_has_no_root():
    problem, scheme = runaway(SELF), tamed.BackwardEuler(0.2)
    with pytest.raises(tamed.NumericalError, match=r"at step \d+ .*found no root.*blow"):
        tamed.solve(problem, scheme, 100)
    with pytest.raises(tamed.NumericalError, match=r"Chain 0 .*found no root"):
        tamed.ergodic(problem, scheme, 100, chains=2)
    with pytest.raises(tamed.NumericalError, match=r"Every sample failed.*found no root"):
        tamed.ensemble(problem, scheme, 100, 2)


def test_options_that_fail_some_paths_do_not_stop_the_others():
    equation, noise = tamed.Equation("-u**3", 3), runaway(SELF).noise
    problem = tamed.Problem(box(3), equation, noise, boundary="neumann")

    def ends(**options):
        scheme = tamed.BackwardEuler(0.1, petsc_options=options)
        return tamed.ensemble(problem, scheme, 0.5, 12, observables="l2")

    with pytest.warns(tamed.TamedWarning, match="samples failed and are left out.*snes_max_it"):
        some = ends(snes_max_it=4)
    expected = ends().values["l2"]
    expected[some.failed] = np.nan
    np.testing.assert_allclose(some.values["l2"], expected, rtol=1e-6)


def decay(comm, **options):
    problem = tamed.Problem(box(6, 6, comm=comm), tamed.Equation("20 - 9*u**3"), initial="1 + x")
    return by_position(tamed.solve(problem, tamed.BackwardEuler(0.1, petsc_options=options), 3).u)


@pytest.mark.mpi
@pytest.mark.parametrize("others", [{}, {"ksp_type": "preonly"}, {"pc_type": "jacobi"}])
def test_a_first_guess_for_the_corrections_does_no_harm(comm, others):
    found = decay(comm, ksp_initial_guess_nonzero=True, **others)
    np.testing.assert_allclose(found, decay(comm), atol=1e-7)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_max_it": 1, "pc_type": "none"},
        {"snes_max_it": 1, "snes_error_if_not_converged": True},
        {"snes_linesearch_damping": 1e-9},
    ],
)
def test_an_option_that_fails_is_blamed_and_dt_is_not(comm, options):
    with pytest.raises(tamed.NumericalError, match=r"petsc_options.*succeeds without") as caught:
        decay(comm, **options)
    assert "dt" not in str(caught.value)
