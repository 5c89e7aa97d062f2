"""Wave numbers in a spectrum, and a Matérn length for each axis."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy.special import kv

import dolfinx_tamed as tamed
from dolfinx_tamed.noise.build import noise_of
from support import box


def built(domain, noise, boundary="neumann", **parameters):
    equation = tamed.Equation(0, parameters=parameters)
    problem = tamed.Problem(domain, equation, noise, boundary=boundary)
    return problem, noise_of(problem.first)


@pytest.mark.parametrize("q", ["1 / (1 + kx + 5*ky**2)", lambda ky, kx: 1 / (1 + kx + 5 * ky**2)])
def test_the_covariance_of_a_spectrum_in_wave_numbers(q):
    boundary = {"periodic": ["x"], "default": 0}
    problem, noise = built(box(8, 6, upper=[2, 3]), tamed.QWiener([5, 3], q), boundary)
    x, y, _ = problem.nodes.x
    exact = 0
    for kx in np.pi * np.arange(-2, 3):
        for ky in np.pi / 3 * np.arange(1, 4):
            waves = np.cos(kx * (x[:, None] - x)) / 2 * np.outer(*[np.sin(ky * y)] * 2) * 2 / 3
            exact += waves / (1 + abs(kx) + 5 * ky**2)
    modes = noise.fields(np.eye(15))
    np.testing.assert_allclose(modes.T @ modes, exact, atol=1e-14)


def test_a_parameter_or_a_default_keeps_the_name_kx():
    for basis in ("auto", "laplace"):
        for q in ("kx * m", lambda m, kx=7: kx * m):
            assert built(box(8), tamed.QWiener(2, q, basis), kx=7)[1].spectrum.tolist() == [7, 14]


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (tamed.QWiener(2, "kz"), "uses kz, but the mesh does not extend along z"),
        (tamed.QWiener(2, "kx", "laplace"), "uses kx, but only the modes of a box"),
        (tamed.QWiener(2, lambda ky: ky, ["x", "y"]), "uses ky, but only the modes of a box"),
        (tamed.QWiener(basis="matern", length=[1, 2, 3]), "a list of 2"),
        (tamed.QWiener(basis="matern", length=[1, -2]), "must be positive"),
    ],
)
def test_refusals(noise, message):
    with pytest.raises(tamed.InputError, match=message):
        built(box(4, 4), noise)


@pytest.mark.parametrize("nu", [2.5, 3])
def test_the_covariance_with_a_length_for_each_axis(nu):
    lengths = np.array([3e-9, 0.5e-9])
    spec = tamed.QWiener(basis="matern", length=lengths, smoothness=nu, variance=2)
    problem, noise = built(box(64, 64, lower=list(-3 * lengths), upper=list(3 * lengths)), spec)
    matrices = problem.matrices
    r = np.hypot(*(problem.nodes.x[:2].T / lengths).T)
    # The field is S b, with S symmetric, and the load b has the covariance M.
    column = noise._smooth(matrices.consistent_mass @ noise._smooth(1.0 * (r == r.min())))
    kr = np.sqrt(2 * nu) * np.maximum(r, 1e-9)
    exact = 2 * 2 ** (1 - nu) / {2.5: 0.75 * np.pi**0.5, 3: 2}[nu] * kr**nu * kv(nu, kr)
    np.testing.assert_allclose(column[r < 2], exact[r < 2], atol=0.02)


@pytest.mark.mpi
def test_lengths_are_a_stretch_of_the_mesh_in_both_steppers():
    def end(length, upper, comm, stepper):
        noise = tamed.QWiener(basis="matern", length=length)
        domain, equation = box(6, 5, upper=upper, comm=comm), tamed.Equation(0, kappa=1e-30)
        problem = tamed.Problem(domain, equation, noise, boundary={"periodic": ["x"], "default": 0})
        scheme = tamed.TamedEuler(0.1, stepper=stepper)
        return tamed.solve(problem, scheme, 0.2, observables={"m": "mean(u**2 * x)"}).observables

    exact = end(0.5, [1, 1], MPI.COMM_SELF, "batched")
    for comm, stepper in (MPI.COMM_SELF, "batched"), (MPI.COMM_WORLD, "distributed"):
        assert end([0.5, 3.5], [1, 7], comm, stepper) == pytest.approx(exact, rel=1e-7)


def test_a_short_length_is_warned_of_by_its_axis():
    with pytest.warns(tamed.TamedWarning, match="0.1 along y is under two cells"):
        built(box(8, 8), tamed.QWiener(basis="matern", length=[1, 0.1]))
