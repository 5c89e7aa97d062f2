"""Final and weak errors, and the orders of Strang splitting in every study."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import sympy
from dolfinx import fem

import dolfinx_tamed as tamed
from support import box

W = tamed.QWiener
SQUARE = {"square": "at(0.5)**2"}


def one_node(f, g=None, initial=1):
    """With "lumped", du = (f − u) dt + g dβ at the middle of two cells."""
    equation = tamed.Equation(f, kappa=1 / 8) if g is None else tamed.Equation(f, g, kappa=1 / 8)
    return tamed.Problem(box(2), equation, None if g is None else W(1, "0.5"), initial)


def eulers_square(tau, t):
    """E u² for `one_node(0, 1)`."""
    shrink = (1 + tau) ** (-2 * t / tau)
    return shrink + (1 - shrink) / (2 + tau)


@pytest.mark.parametrize(
    ("boundary", "source"), [(0, 0), ("neumann", 0), ("0.5 + x*sin(3*t)", "cos(2*t + x)")]
)
def test_strang_has_order_two_without_noise(boundary, source):
    start = {0: "sin(pi*x)", "neumann": "cos(pi*x)"}.get(boundary, "0.5")
    equation = tamed.Equation("4*(u - u**3)", kappa=0.2, source=source)
    problem = tamed.Problem(box(32), equation, None, start, boundary=boundary)
    result = tamed.convergence(problem, tamed.TamedStrang(0.01), 0.5, error="final")
    assert result.predicted_order == 2
    assert result.order == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("g", "order"), [("1", 1), ("2*u", 0.5)])
def test_strangs_strong_orders(g, order):
    scheme = tamed.TamedStrang(0.02, assembly="lumped")
    result = tamed.convergence(one_node("u - u**3", g), scheme, 0.4, samples=512, reference=5)
    assert result.predicted_order == order
    assert result.order == pytest.approx(order, abs=0.12)


def test_the_final_error_is_that_of_the_last_time():
    scheme, exact = tamed.TamedEuler(0.5, assembly="lumped"), "(1 - abs(2*x - 1)) * exp(-t)"
    final, worst = (
        tamed.convergence(one_node(0), scheme, 4, exact=exact, error=kind)
        for kind in ("final", "max")
    )
    for level, other in zip(final.levels, worst.levels, strict=True):
        gap = (1 + level.dt) ** (-4 / level.dt) - np.exp(-4)
        assert level.error == pytest.approx(gap / 3**0.5, rel=1e-10)
        assert level.error < other.error / 2


@pytest.mark.mpi
def test_weak_errors_equal_the_exact_ones():
    problem = one_node(0, 1)
    options = {"error": "weak", "observables": SQUARE | {"other": "l2"}, "samples": 2000}
    scheme = tamed.TamedEuler(0.25, assembly="lumped")
    result = tamed.convergence(problem, scheme, 2, levels=3, **options)
    assert (result.error, result.observable, result.predicted_order) == ("weak", "square", 1)
    for level in result.levels:
        exact = eulers_square(0.25 / 32, 2) - eulers_square(level.dt, 2)
        assert abs(level.error - exact) < 3 * level.stderr < exact / 2


def test_a_weak_error_against_an_exact_solution():
    def exact(x, t, beta):
        return np.exp(beta[0] - t / 2) + 0 * x[0]

    noise = W(1, "1", ["1"])
    problem = tamed.Problem(box(2), tamed.Equation(0, "u"), noise, 1, boundary="neumann")
    options = {"error": "weak", "observables": ["log(mean(u)**2)/2"], "samples": 2000}
    result = tamed.convergence(
        problem, tamed.TamedEuler(0.04), 0.4, exact=exact, levels=2, **options
    )
    points, weights = np.polynomial.hermite_e.hermegauss(8)
    for level in result.levels:
        mean = weights @ np.log(1 + level.dt**0.5 * points) / weights.sum() * 0.4 / level.dt
        assert abs(level.error - abs(mean + 0.2)) < 3 * level.stderr


def test_strang_has_weak_order_two():
    problem, scheme = one_node("u - u**3", "0.5", 2), tamed.TamedStrang(0.2, assembly="lumped")
    options = {"error": "weak", "observables": SQUARE, "samples": 8000}
    result = tamed.convergence(problem, scheme, 0.4, levels=3, **options)
    assert result.predicted_order == 2
    assert result.order == pytest.approx(2, abs=0.2)
    assert "Weak order in dt" in str(result)


def test_one_step_of_strang_follows_the_generator_to_second_order():
    u = sympy.Symbol("u")
    terms = [u**4]
    for _ in range(2):
        terms.append(-(u**3) * terms[-1].diff(u) + terms[-1].diff(u, 2) / 2)
    points, weights = np.polynomial.hermite_e.hermegauss(12)
    problem, gaps = one_node("u - u**3", 1, 0.5), []
    dW = fem.Function(problem.V)
    for tau in (2e-3, 1e-3):
        ends = []
        for point in points:
            with tamed.Stepper(problem, tamed.TamedStrang(tau, assembly="lumped")) as stepper:
                dW.x.array[:] = tau**0.5 * point
                stepper.step(dW)
                ends.append(stepper.u.x.array.sum())
        series = terms[0] + tau * terms[1] + tau**2 / 2 * terms[2]
        gaps.append(weights @ np.array(ends) ** 4 / weights.sum() - float(series.subs(u, 0.5)))
    assert gaps[0] / gaps[1] == pytest.approx(8, rel=0.02)


def test_a_weak_error_that_is_lost_in_the_noise_is_warned_of():
    scheme, odd = tamed.TamedEuler(0.1, assembly="lumped"), ["at(0.5)"]
    with pytest.warns(tamed.TamedWarning, match="within two standard errors of 0"):
        tamed.convergence(one_node(0, 1, 0), scheme, 1, error="weak", observables=odd)


def test_errors_that_reach_rounding_are_warned_of():
    scheme = tamed.TamedStrang(1e-4, assembly="lumped")
    with pytest.warns(tamed.TamedWarning, match="level off"):
        tamed.convergence(one_node("-u"), scheme, 0.002, levels=6, error="final")


@pytest.mark.filterwarnings("ignore:The step's bias")
@pytest.mark.parametrize(("f", "order"), [("-3*u", 2), ("-3*abs(u)", 1)])
def test_strangs_bias(f, order):
    scheme = tamed.TamedStrang(0.02, assembly="lumped")
    result = tamed.ensemble(one_node(f), scheme, 1, 2, observables=SQUARE, bias=True)
    estimate = result.observables["square"]
    assert estimate.bias.order == order
    assert estimate.bias.estimate == pytest.approx(estimate.mean - np.exp(-8), rel=0.02)


@pytest.mark.parametrize(("g", "ratio"), [("0.5", 2), ("u/2", 4)])
def test_mlmc_halves_the_step_at_weak_order_two(g, ratio):
    equation = tamed.Equation("-u", g, kappa=0.1)
    noise = W(1, "1", ["1"])
    problem = tamed.Problem(box(4), equation, noise, "cos(pi*x)", boundary="neumann")
    scheme, rate = tamed.TamedStrang(0.02), 2 + 0.2 * np.pi**2
    result = tamed.mlmc(problem, scheme, 0.4, 2e-3, observables={"square": "l2**2"})
    exact = np.exp(0.4 * (0.25 - rate)) / 2
    if ratio == 2:
        exact = np.exp(-0.4 * rate) / 2 + 0.25 * (1 - np.exp(-0.8)) / 2
    assert result.levels[0].dt / result.levels[1].dt == pytest.approx(ratio)
    assert result.observables["square"].mean == pytest.approx(exact, abs=3 * 2e-3)
