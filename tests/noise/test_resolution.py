"""A noise that the mesh cannot carry is warned of, at any scale, and one that it can is not."""

import numpy as np
import pytest

import dolfinx_tamed as tamed
from dolfinx_tamed.noise.build import noise_of
from support import SELF, box

W = tamed.QWiener
pytestmark = pytest.mark.filterwarnings("error::dolfinx_tamed.TamedWarning")


def build(spec, *cells, **corners):
    problem = tamed.Problem(box(*cells, **corners), tamed.Equation(0), spec, boundary="neumann")
    return problem, noise_of(problem.first)


def variance_of_the_mean(problem, noise):
    means = noise.fields(np.eye(len(noise.indices))) @ problem.matrices.weights
    return np.sum(means**2) / problem.matrices.measure**2


def true_share(covariance, modes):
    """On the unit interval, by the midpoint rule on a far finer grid."""
    x = np.arange(1000) / 1000
    return np.linalg.eigvalsh(covariance(abs(x - x[:, None])) / 1000)[-modes:].sum()


@pytest.mark.parametrize(("size", "origin"), [(1, 0), (1e-9, 0), (100, 5e6)])
@pytest.mark.parametrize(
    ("covariance", "modes"),
    [
        (lambda r: np.exp(-((r / 0.005) ** 2)), 17),
        (lambda r: np.exp(-((r / 0.005) ** 2)), 5),
        (lambda r: np.exp(-((r / 0.025) ** 2)), 17),
        (lambda r: np.exp(-r / 0.02), 17),
        (lambda r: (np.exp(-((r / 0.5) ** 2)) + np.exp(-((r / 0.005) ** 2))) / 2, 17),
    ],
)
def test_a_narrow_kernel(covariance, modes, size, origin):
    spec = W(modes, basis="kernel", covariance=lambda r: 1e-20 * covariance(r / size))
    with pytest.warns(tamed.TamedWarning, match="too narrow for the mesh's nodes"):
        _, noise = build(spec, 16, lower=origin, upper=origin + size)
    assert noise.share == pytest.approx(true_share(covariance, modes), rel=0.25)


@pytest.mark.parametrize("cells", [(20, 20), (100, 4), (9, 9, 9)])
def test_a_kernel_that_is_narrow_along_some_axis(cells):
    with pytest.warns(tamed.TamedWarning, match="too narrow"):
        build(W(100, basis="kernel", covariance="exp(-(r/0.025)**2)"), *cells)


def test_a_kernel_that_is_narrow_for_the_merged_points(monkeypatch):
    monkeypatch.setattr("dolfinx_tamed.noise.kernel.MAX_POINTS", 100)
    with pytest.warns(tamed.TamedWarning, match="points that stand for this mesh"):
        _, noise = build(W(50, basis="kernel", covariance="exp(-(r/0.004)**2)"), 1000)
    # Between the points the modes hold less than the kernel's own would.
    assert noise.share == pytest.approx(np.mean(np.sum(noise.fields(np.eye(50)) ** 2, 0)), 0.01)
    assert noise.share < true_share(lambda r: np.exp(-((r / 0.004) ** 2)), 50)


@pytest.mark.parametrize(("size", "origin"), [(1, 0), (1e-9, 0), (100, 5e6)])
def test_a_kernel_as_wide_as_two_cells_is_right(size, origin):
    spec = W(17, basis="kernel", covariance=f"exp(-(8*r/{size})**2)")
    built = build(spec, 16, lower=origin, upper=origin + size)
    assert variance_of_the_mean(*built) == pytest.approx(np.pi**0.5 / 8 - 1 / 64, rel=0.01)


@pytest.mark.parametrize(
    "mode", ["sin(16*pi*x)", "cos(30*pi*x)", lambda x: np.cos(32 * np.pi * x[0])]
)
def test_a_function_that_aliases(mode):
    with pytest.warns(tamed.TamedWarning, match=r"basis\[1\] varies too fast"):
        build(W(basis=["x", mode], spectrum="1"), 16)


def test_functions_that_do_not():
    build(W(basis=["sin(7*pi*x)", "x < 0.3", 1, "sin(16*pi*x)"], spectrum=[1, 1, 1, 0]), 16)


def test_a_rough_matern_noise():
    with pytest.warns(tamed.TamedWarning, match="too short for the mesh"):
        problem, noise = build(W(basis="matern", length=0.2, smoothness=0.1), 64)
    assert noise.variance()[np.argmin(abs(problem.nodes.x[0] - 0.5))] < 0.8


@pytest.mark.mpi
def test_the_number_of_ranks_does_not_matter(comm):
    def share(where):
        with pytest.warns(tamed.TamedWarning, match="too narrow"):
            return build(W(2, basis="kernel", covariance="exp(-99*r)"), 2, comm=where)[1].share

    assert share(comm) == pytest.approx(share(SELF))
    with pytest.warns(tamed.TamedWarning, match="too fast"):
        build(W(basis=["sin(2*pi*x)"], spectrum="1"), 2, comm=comm)


@pytest.mark.parametrize("modes", [64, 65, 200])
def test_a_kernel_with_all_its_modes_is_not_told_to_have_more(modes):
    problem, noise = build(W(modes, basis="kernel", covariance="exp(-r)"), 64, upper=20)
    assert noise.variance() @ problem.matrices.weights / 20 == pytest.approx(1, abs=0.003)


def test_a_kernel_with_a_part_that_no_mode_of_the_mesh_holds():
    spec = W(200, basis="kernel", covariance="exp(-r**2) + exp(-(r/1e-4)**2)")
    with pytest.warns(tamed.TamedWarning, match="too short for the mesh's nodes. Refine"):
        build(spec, 100)


@pytest.mark.parametrize(("modes", "advice"), [(4, "Raise noise.modes, or use"), (10, r"\. Use")])
def test_more_modes_are_advised_only_where_a_kernel_may_have_more(monkeypatch, modes, advice):
    monkeypatch.setattr("dolfinx_tamed.noise.kernel.MAX_POINTS", 20)
    with pytest.warns(tamed.TamedWarning, match=f'{advice} basis = "matern" with variance = 3'):
        build(W(modes, basis="kernel", covariance="3 * exp(-4*r)"), 19)
