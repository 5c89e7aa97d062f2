"""Exact values. Each statistical band is four standard errors wide."""

import numpy as np
import pytest

import dolfinx_tamed as tamed
from support import box, sine_modes

W = tamed.QWiener


def assert_near(estimate, exact, largest_stderr):
    assert estimate.stderr < largest_stderr
    assert abs(estimate.mean - exact) < 4 * estimate.stderr


def test_linear_variance():
    lam, _ = sine_modes(np.zeros((2, 1)), (4, 3), [2, 1])
    exact = np.sum(100 / lam * (1 - np.exp(-2 * (lam + 1) * 0.2)) / (2 * (lam + 1)))
    assert exact == pytest.approx(0.578553, abs=1e-6)
    problem = tamed.Problem(box(64, 32, upper=[2, 1]), tamed.Equation("-u"), W([4, 3], "100/lam"))
    result = tamed.ensemble(
        problem, tamed.TamedEuler(5e-4), 0.2, 1600, observables={"square": "l2**2"}
    )
    assert_near(result.observables["square"], exact, 0.014)


def gibbs_mean_square(cells=16, g=2):
    """E∫u² of the lumped scheme's limit as τ → 0, by its transfer matrix."""
    h, u = 1 / cells, np.linspace(-4, 4, 801)
    site = np.exp(-2 / g**2 * h * 20 * (u**4 / 4 - u**2 / 2))
    link = np.exp(-2 / g**2 * (u[:, None] - u) ** 2 / (2 * h))
    chains = [link[400]]
    for _ in range(cells - 2):
        chains.append(link @ (site * chains[-1]))
    densities = [left * site * right for left, right in zip(chains, chains[::-1], strict=True)]
    return h * sum(density @ u**2 / density.sum() for density in densities)


@pytest.mark.parametrize("noise", [W(15, "1"), W(basis="white")], ids=["sine", "white"])
def test_gibbs_law(noise):
    assert gibbs_mean_square() == pytest.approx(0.344300, abs=1e-6)
    problem = tamed.Problem(box(16), tamed.Equation("20*(u - u**3)", 2), noise)
    scheme = tamed.TamedEuler(2e-5, assembly="lumped")
    result = tamed.ergodic(problem, scheme, 20, 32, every=2e-3, observables={"square": "l2**2"})
    assert_near(result.observables["square"], gibbs_mean_square(), 0.004)
    assert result.mixed


def test_strangs_bias_in_the_gibbs_law_is_less_than_eulers_at_half_the_step():
    problem = tamed.Problem(box(16), tamed.Equation("20*(u - u**3)", 2), W(basis="white"))
    strang, euler = (
        tamed.ergodic(problem, scheme, 200, 16, observables=["l2**2"]).observables["l2**2"]
        for scheme in (
            tamed.TamedStrang(0.005, assembly="lumped"),
            tamed.TamedEuler(0.0025, "drift", assembly="lumped"),
        )
    )
    assert abs(strang.mean - gibbs_mean_square()) < 0.003 + 4 * strang.stderr < 0.008
    assert abs(euler.mean - gibbs_mean_square()) > abs(strang.mean - gibbs_mean_square())


@pytest.mark.filterwarnings("ignore:.*large values (start to )?grow", "ignore:The taming")
def test_superlinear_g():
    # The one free node has mass 1/2 and stiffness 4, and the mode is √2 there.
    u, tau = np.linspace(-8, 8, 2001), 0.1
    mean = (u + tau * 4 * (u - u**3) / np.sqrt(1 + tau * u**4)) / (1 + 8 * tau)
    spread = (1 + u**2) / np.sqrt(1 + np.sqrt(tau) * u**2) * np.sqrt(2 * tau) / (1 + 8 * tau)
    kernel, law = np.exp(-(((u[:, None] - mean) / spread) ** 2) / 2) / spread, np.ones(len(u))
    for _ in range(100):
        law = kernel @ law / np.sum(kernel @ law)
    assert law @ u**2 == pytest.approx(0.143559, abs=1e-6)
    problem = tamed.Problem(box(2), tamed.Equation("4*(u - u**3)", "1 + u**2"), W(1, "1"))
    options = {"observables": {"square": "at(0.5)**2"}}
    result = tamed.ergodic(
        problem, tamed.TamedEuler(tau, "both", assembly="lumped"), 5e4, **options
    )
    assert_near(result.observables["square"], law @ u**2, 2e-4)
    with pytest.raises(tamed.NumericalError):
        tamed.ergodic(problem, tamed.TamedEuler(tau, "drift", assembly="lumped"), 2e5, **options)


@pytest.mark.parametrize(
    ("calculus", "method", "order"),
    [
        ("ito", tamed.TamedEuler, 0.5),
        ("ito", tamed.TamedMilstein, 1),
        ("stratonovich", tamed.TamedEuler, 0.5),
        ("stratonovich", tamed.TamedMilstein, 1),
    ],
)
def test_exact_path(calculus, method, order):
    """sin πx is an eigenvector of the lumped matrices, so no error in space gets in the way."""
    sigma, e, kappa = 0.8, 1.5, 0.01
    lam = 4 * 8**2 * np.sin(np.pi / 16) ** 2

    def exact(x, t, beta):
        ito = (sigma * e) ** 2 * t / 2 if calculus == "ito" else 0
        return np.exp(sigma * e * beta[0] - ito - kappa * lam * t) * np.sin(np.pi * x[0])

    equation = tamed.Equation(0, f"{sigma}*u", kappa=kappa, calculus=calculus)
    problem = tamed.Problem(box(8), equation, W(basis=[e], spectrum=[1]), "sin(pi*x)")
    result = tamed.convergence(
        problem, method(2**-7, assembly="lumped"), 0.25, levels=5, samples=1000, exact=exact
    )
    assert result.predicted_order == order
    assert result.order == pytest.approx(order, abs=0.06)
    assert result.levels[-1].error < (0.02 if order == 0.5 else 5e-4)


@pytest.mark.parametrize(
    ("dim", "cells", "epsilon", "dt"), [(2, 128, 0.02, 1e-5), (3, 56, 0.02, 1e-5)]
)
@pytest.mark.filterwarnings("ignore:.*large values (start to )?grow")
def test_a_drop_shrinks_by_its_mean_curvature(dim, cells, epsilon, dt):
    """R² falls at the rate 2(d − 1). In 3D an octant of the drop is enough."""
    r = " + ".join(f"{axis}**2" for axis in "xyz"[:dim])
    domain = box(*[cells] * dim, lower=-0.5 if dim == 2 else 0, upper=0.5)
    initial = f"tanh((0.35 - sqrt({r})) / (sqrt(2) * epsilon))"
    problem = tamed.Problem(domain, tamed.allen_cahn(epsilon), None, initial, boundary="neumann")
    t_end = 0.02 / (dim - 1)
    path = tamed.solve(
        problem,
        tamed.TamedEuler(dt, assembly="lumped"),
        t_end,
        observables={"size": "integral((1 + u)/2)"},
    )
    squares = (
        path.series["size"] / np.pi if dim == 2 else (6 * path.series["size"] / np.pi) ** (2 / 3)
    )
    rate = -np.polyfit(path.times, squares, 1)[0]
    assert rate == pytest.approx(2 * (dim - 1), rel=0.05)
