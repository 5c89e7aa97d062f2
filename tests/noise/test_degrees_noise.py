"""Noise on elements of degree 2 and 3, and on curved cells."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from higher import bent, dense_matrices
from scipy.special import k1

import dolfinx_tamed as tamed
from dolfinx_tamed.noise.build import noise_of
from support import SELF, box, by_position, distorted

W, HEAT = tamed.QWiener, tamed.Equation(0)
degrees = pytest.mark.parametrize("degree", [2, 3])
pytestmark = pytest.mark.filterwarnings("ignore:With white noise in")


def covariance(noise):
    rows = noise.fields(np.eye(len(noise.indices)))
    return rows.T @ rows


@degrees
@pytest.mark.parametrize("cells", [(4,), (2, 3), (1, 1, 2)])
def test_white_noise_has_the_inverse_of_M_as_covariance(degree, cells):
    problem = tamed.Problem(distorted(*cells), HEAT, W(basis="white"), degree=degree)
    M = dense_matrices(problem.V)[0][np.ix_(problem.nodes.dof, problem.nodes.dof)]
    found = covariance(noise := noise_of(problem.first))
    np.testing.assert_allclose(found @ M, np.eye(len(M)), atol=1e-9)
    assert 1 <= noise.peak_variance() / found.diagonal().max() < 5


@pytest.mark.parametrize(("cells", "degree"), [((2, 2), 1), ((2, 2), 2), ((2, 1, 1), 2)])
def test_white_noise_on_curved_cells_and_from_a_finer_mesh(cells, degree):
    problem = tamed.Problem(bent(*cells, order=2), HEAT, W(basis="white"), degree=degree)
    fine, M = problem.refined(), problem.matrices.consistent_mass.toarray()
    for noise in (
        noise_of(problem.first),
        noise_of(problem.first).coupled_to(noise_of(fine.first)),
    ):
        np.testing.assert_allclose(covariance(noise) @ M, np.eye(len(M)), atol=1e-9)


@degrees
def test_matern_noise_has_its_covariance(degree):
    """On a torus, where no wall reflects it and the images add up."""
    domain, boundary = box(24 // degree, 24 // degree), {"periodic": ["x", "y"]}
    spec = W(basis="matern", length=0.3, smoothness=1)
    problem = tamed.Problem(domain, HEAT, spec, boundary=boundary, degree=degree)
    noise, (x, y, _) = noise_of(problem.first), problem.nodes.x
    found, shifts = covariance(noise), np.arange(-3, 4)
    r = np.hypot((x - x[0])[:, None, None] + shifts[:, None], (y - y[0])[:, None, None] + shifts)
    r = np.maximum(r, 1e-12) * np.sqrt(2) / 0.3
    np.testing.assert_allclose(found[0], np.sum(r * k1(r), axis=(1, 2)), atol=0.015)
    np.testing.assert_allclose(noise.variance(), found.diagonal(), rtol=1e-8)


@degrees
def test_a_kernel_on_curved_cells_has_its_covariance(degree):
    spec = W(40, basis="kernel", covariance="exp(-r**2)")
    problem = tamed.Problem(bent(3, 3, order=degree), HEAT, spec, degree=degree)
    x, noise = problem.nodes.x, noise_of(problem.first)
    exact = np.exp(-((x[:, None] - x[:, :, None]) ** 2).sum(axis=0))
    np.testing.assert_allclose(covariance(noise), exact, atol=1e-4)
    assert noise.share == pytest.approx(1, abs=1e-3)


@degrees
def test_a_box_keeps_as_many_sines_as_it_has_free_nodes(degree):
    problem = tamed.Problem(box(4), HEAT, W(4 * degree, "1"), degree=degree)
    with pytest.warns(tamed.TamedWarning, match=f"1 of the {4 * degree} noise modes"):
        noise = noise_of(problem.first)
    sines = np.sqrt(2) * np.sin(np.pi * np.outer(range(1, 4 * degree), problem.nodes.x[0]))
    np.testing.assert_allclose(covariance(noise), sines.T @ sines, atol=1e-12)
    np.testing.assert_allclose(noise.variance(), (sines**2).sum(axis=0), atol=1e-12)


def test_own_functions_are_judged_by_the_degree():
    noise_of(tamed.Problem(box(4), HEAT, W(None, [1], ["sin(4*pi*x)"]), degree=3).first)
    with pytest.warns(tamed.TamedWarning, match="varies too fast"):
        noise_of(tamed.Problem(box(4), HEAT, W(None, [1], ["sin(8*pi*x)"]), degree=2).first)


@degrees
@pytest.mark.parametrize("basis", ["sine", "laplace"])
def test_the_strong_order_in_h_is_the_degree_plus_one(degree, basis):
    equation = tamed.allen_cahn(1, g="1")
    problem = tamed.Problem(box(4, 4), equation, W(3, "100/lam", basis), degree=degree)
    options = {"levels": 2, "samples": 8}
    study = tamed.convergence(problem, tamed.TamedEuler(0.01), 0.03, "h", **options)
    assert study.order == pytest.approx(degree + 1, abs=0.3)


def test_levels_share_a_kernels_path_to_the_order_of_the_elements():
    spec = W(20, basis="kernel", covariance="exp(-r**2)")
    problem = tamed.Problem(box(3), HEAT, spec, boundary="neumann", degree=3)
    # The layers at the ends are √dt wide, and the coarsest mesh must resolve them.
    study = tamed.convergence(problem, tamed.TamedEuler(0.2), 0.4, "h", levels=2, samples=8)
    assert study.order == pytest.approx(4, abs=0.3)


MIXED = {"default": "neumann", "ymin": "sin(50*t) + x"}
# Cells, their order, the degree, a noise, and whether all but one rank are idle.
CASES = {
    "sine": ((4, 3), 1, 3, W(6, "50/lam", "sine"), False),
    "white": ((2, 2, 2), 1, 3, W(basis="white"), False),
    "matern": ((4, 3), 3, 3, W(basis="matern", length=0.6), True),
    "laplace": ((4, 3), 2, 2, W(4, "50/lam", "laplace"), False),
    "kernel": ((4, 3), 2, 2, W(12, basis="kernel", covariance="exp(-r**2/0.03)"), True),
}


def path_of(case, stepper, **options):
    cells, order, degree, noise, idle = CASES[case]
    domain = bent(*cells, order=order, idle=idle, **options)
    equation, initial = tamed.allen_cahn(0.5, g="0.1"), "x + 0.1*randn()"
    boundary = MIXED | {"periodic": "x"} if order == 1 else MIXED
    problem = tamed.Problem(domain, equation, noise, initial, boundary=boundary, degree=degree)
    return tamed.solve(problem, tamed.TamedStrang(1e-3, stepper=stepper), 5e-3, seed=11)


@pytest.mark.mpi
@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore:The .* modes of the kernel keep", "ignore:.*too narrow")
def test_one_path_in_both_steppers_on_any_ranks_and_in_any_order_of_vertices(case, comm):
    a, b = (
        path_of(case, "batched", comm=SELF),
        path_of(case, "distributed", comm=comm, shuffle=True),
    )
    np.testing.assert_allclose(by_position(a.u), by_position(b.u), atol=1e-6)
    assert a.observables == pytest.approx(b.observables, rel=1e-6, abs=1e-6)
