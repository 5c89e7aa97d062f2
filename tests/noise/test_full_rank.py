"""White, Matérn and kernel noise have the covariance that is asked for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gamma, kv

import dolfinx_tamed as tamed
from dolfinx_tamed.noise.build import noise_of
from dolfinx_tamed.noise.matern import fractional_power
from support import Dense, box, distorted

HEAT, W = tamed.Equation(0), tamed.QWiener


def covariance(noise):
    """Exactly, since the noise is linear in its normals."""
    values = noise.fields(np.eye(len(noise.indices)))
    return values.T @ values


def graded(*cells):
    domain = box(*cells)
    domain.geometry.x[:] **= 2.5
    return domain


@pytest.mark.parametrize("cells", [(9,), (4, 5), (2, 3, 2)])
@pytest.mark.parametrize("assembly", ["nodal", "lumped"])
@pytest.mark.filterwarnings("ignore:With white noise")
def test_the_white_load_vector_has_covariance_M(cells, assembly):
    problem = tamed.Problem(graded(*cells), HEAT, W(basis="white"), boundary="neumann")
    order = np.ix_(problem.nodes.dof, problem.nodes.dof)
    M = Dense(problem.V).mass(assembly)[order]
    noise = noise_of(problem.first, assembly == "lumped")
    np.testing.assert_allclose(M @ covariance(noise) @ M, M, atol=1e-12)
    assert np.diag(covariance(noise)).max() <= noise.peak_variance() * (1 + 1e-12)


@pytest.mark.parametrize("assembly", ["nodal", "lumped"])
def test_white_noise_has_the_right_variance_on_a_graded_mesh(assembly):
    """The stationary law of the heat equation is a Brownian bridge, with variance x(1 − x)/2."""
    problem = tamed.Problem(graded(16), HEAT, W(basis="white"))
    result = tamed.ensemble(problem, tamed.TamedEuler(2e-5, assembly=assembly), 0.4, 2000)
    x = problem.V.tabulate_dof_coordinates()[:, 0]
    wide = (x > 0.03) & (x < 1)  # the step damps the narrowest cells
    exact = x * (1 - x) / 2
    np.testing.assert_allclose(
        result.variance_field.x.array[wide], exact[wide], rtol=4 * np.sqrt(2 / 2000)
    )


def test_white_noise_warns_in_2d():
    with pytest.warns(tamed.TamedWarning, match="no limit as h"):
        noise_of(tamed.Problem(box(3, 3), HEAT, W(basis="white")).first)


def matern(r, nu, length):
    s = np.sqrt(2 * nu) * np.maximum(r, 1e-12) / length
    return 2 ** (1 - nu) / gamma(nu) * s**nu * kv(nu, s)


@pytest.mark.parametrize(
    ("cells", "nu", "length", "tolerance"),
    [
        ((400,), 0.5, 0.08, 0.02),
        ((200,), 1.5, 0.1, 0.005),
        ((200,), 2.2, 0.1, 0.005),
        ((100, 100), 1, 0.12, 0.02),
        ((100, 100), 1.5, 0.12, 0.02),
        ((36, 36, 36), 2.5, 0.2, 0.06),
    ],
)
def test_matern_covariance_away_from_the_boundary(cells, nu, length, tolerance):
    spec = W(basis="matern", length=length, smoothness=nu, variance=3)
    problem = tamed.Problem(box(*cells), HEAT, spec)
    noise, x = noise_of(problem.first), problem.nodes.x[: len(cells)]
    r = np.linalg.norm(x - 0.5, axis=0)
    # The covariance is G M G, where G takes a load vector to the field.
    row = noise._smooth(problem.matrices.consistent_mass @ noise._smooth(1.0 * (r == r.min())))
    np.testing.assert_allclose(row[r < 0.25] / 3, matern(r[r < 0.25], nu, length), atol=tolerance)


def test_matern_variance_doubles_at_a_wall():
    problem = tamed.Problem(distorted(100), HEAT, W(basis="matern", length=0.1, variance=3))
    noise = noise_of(problem.first)
    np.testing.assert_allclose(noise.variance(), np.diag(covariance(noise)), rtol=1e-9)
    np.testing.assert_allclose(noise.variance()[-2:], 6, rtol=0.01)
    assert noise.variance().max() <= noise.peak_variance()


@given(st.floats(0.001, 0.999), st.floats(0, 12))
def test_fractional_powers(power, digits):
    mu = np.geomspace(1, 1 + 10**digits, 777) - 1
    total = sum(c / (1 + s * mu) for c, s in fractional_power(power, 10**digits))
    np.testing.assert_allclose(total, (1 + mu) ** -power, rtol=2.5e-4)


@pytest.mark.parametrize(("cells", "tolerance"), [((30, 30), 1e-3), ((70, 70), 3e-3)])
def test_kernel_covariance(cells, tolerance):
    spec = W(150, basis="kernel", covariance="2 * exp(-r**2 / 0.05)")
    problem = tamed.Problem(distorted(*cells), HEAT, spec)
    noise = noise_of(problem.first)
    values, x = noise.fields(np.eye(150))[:, ::13], noise.problem.nodes.x[:, ::13]
    squares = ((x[:, None] - x[:, :, None]) ** 2).sum(axis=0)
    np.testing.assert_allclose(values.T @ values, 2 * np.exp(-squares / 0.05), atol=2 * tolerance)
    assert noise.share == pytest.approx(1, abs=tolerance)


def test_kernel_reports_the_share_that_it_keeps():
    """exp(−r) on (0, 1) has the first eigenvalue 2/(1 + w²), where w tan(w/2) = 1."""
    problem = tamed.Problem(box(400), HEAT, W(1, basis="kernel", covariance="exp(-r)"))
    with pytest.warns(tamed.TamedWarning, match="keep 73.9%"):
        share = tamed.check(problem, tamed.TamedEuler(0.1)).noise.share
    assert share == pytest.approx(2 / (1 + 1.30654237**2), rel=1e-4)


@pytest.mark.parametrize(
    "spec",
    [
        W(basis="white"),
        W(basis="matern", length=0.5),
        W(4, "1/m", "laplace"),
        W(3, basis="kernel", covariance="exp(-r)"),
    ],
)
@pytest.mark.filterwarnings("ignore:With white noise")
@pytest.mark.filterwarnings("ignore:The 3 modes")
def test_coupling_to_a_finer_mesh_keeps_the_law(spec):
    coarse = tamed.Problem(box(4, 4), HEAT, spec)
    noise = noise_of(coarse.first)
    fine = coarse.refined()
    coupled = noise.coupled_to(noise_of(fine.first))
    np.testing.assert_allclose(covariance(coupled), covariance(noise), atol=1e-9)


@pytest.mark.parametrize(
    ("spec", "options", "scheme", "message"),
    [
        (W(basis="white"), {"calculus": "stratonovich"}, tamed.TamedEuler, "no finite variance"),
        (W(basis="white"), {}, tamed.TamedMilstein, "no finite variance"),
        (W(2, "1"), {"g": "u**2"}, tamed.TamedMilstein, "linear growth"),
    ],
)
def test_combinations_that_cannot_work_are_refused(spec, options, scheme, message):
    problem = tamed.Problem(box(8), tamed.allen_cahn(**({"g": "u"} | options)), spec)
    with pytest.raises(tamed.InputError, match=message):
        tamed.solve(problem, scheme(0.01), 0.1)
