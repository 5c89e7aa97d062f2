"""White noise with a cutoff keeps the power of long waves, and has a limit as h → 0."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_tamed as tamed
from dolfinx_tamed.noise.build import noise_of
from support import SELF, Dense, box, by_position, distorted

HEAT = tamed.Equation(0)


def white(cutoff=None):
    return tamed.QWiener(basis="white", cutoff=cutoff)


def table(problem):
    """The field of each normal."""
    noise = noise_of(problem.first)
    return noise.fields(np.eye(len(noise.indices)))


@pytest.mark.parametrize("cells", [(9,), (6, 5), (3, 4, 3)])
def test_the_covariance_against_a_dense_computation(cells):
    problem = tamed.Problem(distorted(*cells), HEAT, white(1.1))
    dense, order = Dense(problem.V), np.ix_(problem.nodes.dof, problem.nodes.dof)
    inverse, fields = np.linalg.inv(dense.M + 1.1**2 * dense.K), table(problem)
    exact = (inverse @ dense.M @ inverse)[order]
    np.testing.assert_allclose(fields.T @ fields, exact, rtol=1e-8)
    np.testing.assert_allclose(noise_of(problem.first).variance(), np.diag(exact), rtol=1e-8)
    assert 1 < noise_of(problem.first).peak_variance() / exact.max() < 30


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(-9, 4), st.floats(0.05, 2), st.sampled_from([1, 2, 3]), st.booleans())
def test_the_power_of_each_wave_in_any_units(digits, cutoff, degree, periodic):
    size, boundary = 10.0**digits, {"periodic": ["x"]} if periodic else "neumann"
    noise, domain = white(cutoff * size), box(96 // degree, upper=size)
    problem = tamed.Problem(domain, HEAT, noise, boundary=boundary, degree=degree)
    k = 2 * np.pi * np.arange(3)[:, None]
    waves = np.cos(k * problem.nodes.x[0] / size) * np.sqrt((1 + (k > 0)) / size)
    powers = np.sum((table(problem) @ (problem.matrices.consistent_mass @ waves.T)) ** 2, axis=0)
    np.testing.assert_allclose(powers, (1 + (cutoff * k[:, 0]) ** 2) ** -2, rtol=0.01)


def square_on_a_grid(cells, dim):
    """E‖u‖² in the stationary law of du = (Δu − 20 u) dt + √2 dW, from the waves of P1."""
    k = np.ix_(*[2 * np.pi * np.arange(cells) / cells] * dim)
    axes, diagonal = sum(map(np.cos, k)), np.cos(sum(k))
    faces = sum(np.cos(sum(k) - along) for along in k)
    mass = 1 / 2 + (axes + diagonal) / 6 if dim == 2 else 0.4 + (axes + diagonal) / 10 + faces / 15
    lam = 2 * (dim - axes) * cells**2 / mass
    return np.sum((1 + lam / 16) ** -2 / (20 + lam))


@pytest.mark.parametrize("dim", [2, 3])
def test_the_limit_as_the_mesh_is_refined(dim):
    """White noise with no cutoff has none."""
    for cells in (8, 16):
        ring = {"periodic": list("xyz"[:dim])}
        problem = tamed.Problem(box(*[cells] * dim), HEAT, white(0.25), boundary=ring)
        places = tuple(np.rint(cells * problem.nodes.x[:dim]).astype(int) % cells)
        load, matrices = 1.0 * ~np.any(places, axis=0), problem.matrices
        # On a periodic grid each matrix is a convolution, so one column gives its eigenvalues.
        columns = np.zeros((3, *[cells] * dim))
        columns[:, *places] = (
            matrices.consistent_mass @ load,
            matrices.stiffness @ load,
            noise_of(problem.first)._smooth(load),
        )
        M, K, inverse = (np.fft.fftn(column).real for column in columns)
        square = np.sum((M * inverse) ** 2 / (20 + K / M))
        assert square == pytest.approx(square_on_a_grid(cells, dim), rel=1e-8)
    lam = sum(np.ix_(*[(2 * np.pi * np.arange(-60, 61)) ** 2] * dim))
    exact = np.sum((1 + lam / 16) ** -2 / (20 + lam))
    assert square_on_a_grid(128, dim) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("assembly", ["nodal", "lumped", "quadrature", "spectral"])
def test_equipartition_gives_the_temperature_in_si_units(assembly):
    known = {"kB": 1.380649e-23, "T": 300, "a": 1e8, "G": 5e-10, "L": 1e3, "cut": 3e-9}
    equation = tamed.Equation("-L*a*u", "sqrt(2*kB*T*L)", known, kappa="L*G")
    problem = tamed.Problem(box(4, 4, 4, upper=6e-9), equation, white("cut"), boundary="neumann")
    seen = {"kelvin": "mean(u)**2 * a * 216e-27 / kB"}
    scheme = tamed.TamedStrang(1e-12, assembly=assembly)
    kelvin = tamed.ensemble(problem, scheme, 4e-11, 1024, observables=seen).observables["kelvin"]
    assert kelvin.mean == pytest.approx(300, abs=3 * 300 * np.sqrt(2 / 1024))


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        (tamed.TamedEuler, {"calculus": "stratonovich"}),
        (tamed.TamedMilstein, {}),
        (tamed.TamedEuler, {"bounds": [0, np.inf]}),
    ],
)
def test_schemes_that_need_the_variance(scheme, options):
    """With no diffusion log u is normal, and W has the variance 1/(4ℓ) at a point of a ring."""
    equation = tamed.Equation(0, "0.4*u", kappa=0, **options)
    problem = tamed.Problem(box(80), equation, white(0.0625), 1, boundary={"periodic": ["x"]})
    seen = {"log": "mean(log(u))"}
    found = tamed.ensemble(problem, scheme(0.004, assembly="lumped"), 1, 512, observables=seen)
    exact = 0 if "calculus" in options else -(0.4**2) * 4 / 2
    assert found.observables["log"].mean == pytest.approx(exact, abs=3 * 0.4 / np.sqrt(512))


@pytest.mark.parametrize("assembly", ["nodal", "lumped", "spectral"])
def test_meshes_share_a_path(assembly):
    problem = tamed.Problem(box(8), tamed.Equation("-u"), white(0.25), boundary="neumann")
    scheme = tamed.TamedEuler(0.01, assembly=assembly)
    assert tamed.convergence(problem, scheme, 0.1, "h", levels=3, samples=16).order > 1.8


@pytest.mark.mpi
@pytest.mark.parametrize("degree", [1, 2])
def test_a_system_has_one_path_in_both_steppers_and_on_any_ranks(comm, degree):
    def path(where, stepper):
        fields = {"a": tamed.Field("b - a"), "b": tamed.Field("-b", noise=white(0.6))}
        problem = tamed.Problem(
            box(5, 4, comm=where), tamed.System(fields), white(0.5), degree=degree
        )
        end = tamed.solve(problem, tamed.TamedEuler(0.01, stepper=stepper), 0.05).u
        return [by_position(end[name]) for name in fields]

    np.testing.assert_allclose(path(comm, "distributed"), path(SELF, "batched"), atol=1e-7)


def test_check_knows_its_regularity():
    problem = tamed.Problem(box(8, 8), tamed.allen_cahn(), white(0.25), boundary="neumann")
    result = tamed.check(problem, tamed.TamedEuler(1e-3), t_end=1)
    assert (result.noise.basis, result.nondegenerate) == ("white", True)
    assert "β < 1" in str(result)
    assert "trace class" not in str(result)


def test_white_noise_names_the_cutoff():
    with pytest.warns(tamed.TamedWarning, match="noise.cutoff") as caught:
        noise_of(tamed.Problem(box(3, 3), HEAT, white()).first)
    assert "matern" not in str(caught[0].message)
    problem = tamed.Problem(box(3), tamed.Equation(0, "u"), white())
    with pytest.raises(tamed.InputError, match=r"or set noise\.cutoff"):
        tamed.solve(problem, tamed.TamedMilstein(0.1), 1)


@pytest.mark.mpi
@pytest.mark.parametrize(("cutoff", "message"), [(4e-9, "Refine the mesh"), (2, "units")])
def test_a_cutoff_that_does_not_suit_the_mesh(comm, cutoff, message):
    with pytest.warns(tamed.TamedWarning, match=message):
        noise_of(tamed.Problem(box(8, 2, comm=comm, upper=6e-9), HEAT, white(cutoff)).first)


@pytest.mark.parametrize("cutoff", [0, -1, np.nan, np.inf, "x", "unknown", [0.5, 0.5], True])
def test_a_cutoff_that_is_no_length(cutoff):
    with pytest.raises(tamed.InputError, match=r"noise\.cutoff"):
        noise_of(tamed.Problem(box(8), HEAT, white(cutoff)).first)


@pytest.mark.parametrize(
    ("given", "message"),
    [({"cutoff": 1}, 'Set basis = "white"'), ({"basis": "white", "length": 1}, "noise.cutoff")],
)
def test_keys_that_are_mixed_up(given, message):
    with pytest.raises(tamed.InputError, match=message):
        tamed.QWiener(**given)
