"""Modes are orthonormal eigenfunctions, in the right order."""

import copy

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from dolfinx import mesh
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_tamed as tamed
from dolfinx_tamed.noise.build import noise_of
from support import SELF, Dense, box, distorted, sine_modes

HEAT, W = tamed.Equation(0), tamed.QWiener


def modes_of(domain, spec, boundary=0):
    """The noise, and its modes times √q as rows."""
    problem = tamed.Problem(domain, HEAT, spec, boundary=boundary)
    noise = copy.copy(noise_of(problem.first))
    noise.keep_alive = problem
    return noise, noise.fields(np.eye(len(noise.indices)))


@pytest.mark.parametrize("make", [box, distorted])
@pytest.mark.parametrize("counts", [(7,), (5, 6), (3, 5, 2)])
def test_sines_are_the_exact_functions_in_order(make, counts):
    domain, lengths = make(*[12] * len(counts)), [2, 1, 1][: len(counts)]
    domain.geometry.x[:, 0] = 2 * domain.geometry.x[:, 0] - 3
    noise, values = modes_of(domain, W(counts, "m / lam"))
    lam, exact = sine_modes(noise.problem.nodes.x + np.array([[3], [0], [0]]), counts, lengths)
    q = np.arange(1, len(lam) + 1) / lam
    np.testing.assert_allclose(noise.eigenvalues, lam, rtol=1e-9)
    np.testing.assert_allclose(values, np.sqrt(q)[:, None] * exact, atol=1e-9)


@settings(max_examples=15)
@given(st.integers(1, 60), st.sampled_from([0.2, 0.5, 1, 3]))
def test_a_count_takes_the_lowest_modes(count, length):
    noise, values = modes_of(box(62, 62, upper=[length, 1]), W(count, "1"))
    lam, exact = sine_modes(noise.problem.nodes.x[:, ::97], (30, 30), [length, 1])
    np.testing.assert_allclose(noise.eigenvalues, lam[:count], rtol=1e-9)
    np.testing.assert_allclose(values[:, ::97], exact[:count], atol=1e-9)


@pytest.mark.parametrize("make", [box, distorted])
@pytest.mark.parametrize(
    ("boundary", "lowest"),
    [
        ("neumann", [0, 1, 1, 2, 4, 4]),
        ({"xmin": "neumann", "ymax": "neumann"}, [0.5, 2.5, 2.5, 4.5, 6.5, 6.5]),
        ({"periodic": "x"}, [1, 4, 5, 5, 8, 8]),
        ({"periodic": ["x", "y"]}, [0, 4, 4, 4, 4, 8]),
    ],
)
def test_modes_fit_the_boundary(make, boundary, lowest):
    domain = box(40, 40)
    if make is distorted:  # inside only, so that opposite faces still match
        x = domain.geometry.x
        x[:, 0] += 0.03 * np.sin(np.pi * x[:, 0]) * np.sin(np.pi * x[:, 1])
    for basis in ("auto", "laplace"):
        noise, values = modes_of(domain, W(6, "1", basis), boundary)
        matrices = noise.problem.matrices
        np.testing.assert_allclose(noise.eigenvalues / np.pi**2, lowest, rtol=0.01)
        np.testing.assert_allclose(
            values @ matrices.consistent_mass @ values.T, np.eye(6), atol=0.015
        )
        energies = np.diag(values @ matrices.stiffness @ values.T)
        np.testing.assert_allclose(energies, noise.eigenvalues, rtol=0.01, atol=1e-9)
        np.testing.assert_allclose(values[:, noise.problem.nodes.free :], 0, atol=1e-12)
        np.testing.assert_allclose(noise.variance(), (values**2).sum(axis=0), atol=1e-10)


@pytest.mark.parametrize(
    ("shape", "size", "exact", "tolerance"),
    [
        (
            "lshape",
            0.04,
            [9.639723844, 15.197251926, 2 * np.pi**2, 29.521481114, 31.912635957],
            0.008,
        ),
        ("disk", 0.04, [5.783185963, *[14.681970642] * 2, *[26.374616427] * 2], 0.004),
        ("ball", 0.1, [np.pi**2, *[20.190728556] * 3], 0.03),
    ],
)
def test_eigenvalues_match_the_references(shape, size, exact, tolerance):
    noise, values = modes_of(tamed.create_shape(shape, SELF, size=size), W(len(exact), "1"))
    assert noise.name == "laplace"
    assert np.all(noise.eigenvalues > exact)  # a conforming method bounds them from above
    np.testing.assert_allclose(noise.eigenvalues, exact, rtol=tolerance)
    gram = values @ noise.problem.matrices.consistent_mass @ values.T
    np.testing.assert_allclose(gram, np.eye(len(exact)), atol=1e-9)


def test_no_copy_of_a_repeated_eigenvalue_is_missed():
    from scipy.linalg import eigh

    domain = mesh.create_unit_square(SELF, 18, 18, diagonal=mesh.DiagonalType.crossed)
    noise, _ = modes_of(domain, W(40, "1", "laplace"))
    dense = Dense(noise.problem.V)
    free = np.ix_(~dense.fixed, ~dense.fixed)
    np.testing.assert_allclose(
        noise.eigenvalues, eigh(dense.K[free], dense.M[free])[0][:40], rtol=1e-9
    )


def test_unresolved_modes_are_left_out_and_the_rest_keep_their_motions():
    with pytest.warns(tamed.TamedWarning, match="6 of the 18 noise modes"):
        coarse, _ = modes_of(box(5, 9), W([6, 3], "1/m"))
    fine, _ = modes_of(box(10, 18), W([6, 3], "1/m"))
    np.testing.assert_array_equal(coarse.eigenvalues, fine.eigenvalues[coarse.indices])
    np.testing.assert_array_equal(coarse.spectrum, fine.spectrum[coarse.indices])


@pytest.mark.parametrize("stepper", ["batched", "distributed"])
@pytest.mark.filterwarnings("ignore:.*too fine for the mesh")
def test_a_mesh_that_resolves_no_mode_has_no_noise(stepper):
    problem = tamed.Problem(box(1), HEAT, W(2, "1", "sine"), 3, boundary="neumann")
    path = tamed.solve(problem, tamed.TamedEuler(0.1, stepper=stepper), 0.3)
    assert path.observables["max"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"modes": 3, "spectrum": "1/lam"}, "lam = 0"),
        ({"modes": 3, "spectrum": "2 - m"}, "-1 at m = 3"),
        ({"modes": 3, "spectrum": [1, 2]}, "2 values for 3 modes"),
        ({"modes": [2, 2, 2], "spectrum": "1"}, "2 axes"),
        ({"modes": [2, 2], "spectrum": "1", "basis": "laplace"}, "modes = 4"),
        ({"modes": 0, "spectrum": "1"}, "whole number"),
        ({"modes": 3}, "noise.spectrum is missing"),
        ({"modes": 3, "basis": "white"}, "has no modes"),
        ({"basis": "sin"}, "Did you mean sine"),
        ({"basis": ["1/x"], "spectrum": "1"}, "not finite"),
        ({"basis": "kernel", "modes": 3, "covariance": "r < 0.4"}, "no covariance"),
    ],
)
def test_bad_noise_is_named(arguments, message):
    with pytest.raises(tamed.InputError, match=message):
        modes_of(box(8, 8), W(**arguments), "neumann")
