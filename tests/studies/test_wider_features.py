"""The studies with bounds, materials, fluxes and surfaces."""

import math

import pytest

import dolfinx_tamed as tamed
from support import SELF, box

W, LAYERS = tamed.QWiener, "1 + 9*(x > 0.5)"
ROBIN = {"xmin": {"flux": 2}, "xmax": {"flux": 3, "transfer": 1}}


def check(domain=None, boundary=0, **options):
    equation = tamed.Equation("u - u**3", **options)
    problem = tamed.Problem(domain or box(8), equation, W(4, "1/(1 + lam)**2"), boundary=boundary)
    return tamed.check(problem, tamed.TamedEuler(1e-3), t_end=0.01)


@pytest.mark.parametrize(
    ("make", "reason", "has_rho", "has_bound"),
    [
        (lambda: check(g="1 - u*u", bounds=[-1, 1]), "has bounds", False, False),
        (lambda: check(kappa=LAYERS), "kappa varies", True, True),
        (lambda: check(box(4, 4), kappa=[[2, 1], [1, 2]]), "is a tensor", True, True),
        (lambda: check(boundary=ROBIN), "Robin", True, False),
        (lambda: check(tamed.create_shape("sphere", SELF, size=0.5)), "own dimension", True, True),
    ],
)
def test_check_names_each_feature(make, reason, has_rho, has_bound):
    result = make()
    assert len(result.outside) == 1 and reason in result.outside[0]
    assert all(k.holds is False and reason in k.reason for k in result.theorems)
    assert result.dt_max_theory is None and result.estimate.studies["run"].time_s
    assert (result.rho is not None, result.mean_square_bound is not None) == (has_rho, has_bound)


def test_two_layers_have_order_two_in_h():
    """κ u′ is cos πx in both layers."""
    exact = "exp(-t)*(1 + (sin(pi*x) - 1)/(1 + 9*(x > 0.5)))/pi"
    equation = tamed.Equation("-u", kappa=LAYERS, source="exp(-t)*pi*sin(pi*x)")
    start = exact.replace("exp(-t)*", "")
    problem = tamed.Problem(box(4), equation, None, start, boundary=exact)
    result = tamed.convergence(problem, tamed.TamedStrang(1e-3), 0.1, "h", levels=3, exact=exact)
    assert result.predicted_order == 2 and "kappa jumps" in result.prediction_terms
    assert result.order == pytest.approx(2, abs=0.1)


def test_a_flux_lowers_the_order_of_the_splitting():
    equation = tamed.Equation("-u**2", source="exp(-t)*(x**2*exp(-t) - x)")
    boundary = {"xmin": {"flux": "-exp(-t)"}, "xmax": {"flux": "2*exp(-t)", "transfer": 1}}
    problem = tamed.Problem(box(64), equation, None, "x", boundary=boundary, degree=2)
    result = tamed.convergence(problem, tamed.TamedStrang(0.02), 0.2, exact="x*exp(-t)")
    assert result.predicted_order == 1.75 and 1.65 < result.order < 2.1


def test_mlmc_keeps_the_mass_of_a_branching_process():
    equation = tamed.Equation(0, "1.5*sqrt(u)", bounds=[0, math.inf])
    problem = tamed.Problem(box(2), equation, W(1, 1), 0.7, boundary="neumann")
    result = tamed.mlmc(problem, tamed.TamedEuler(0.05), 0.5, 0.03, observables={"m": "mean(u)"})
    assert abs(result.observables["m"].mean - 0.7) < 0.09


def test_milstein_keeps_its_order_inside_the_bounds():
    equation = tamed.Equation(0, "u*(1 - u)", bounds=[0, 1])
    problem = tamed.Problem(box(2), equation, W(1, 1), 0.3, boundary="neumann")
    result = tamed.convergence(problem, tamed.TamedMilstein(0.01), 0.2, levels=3)
    assert result.predicted_order == 1 and "clear of the bounds" in result.prediction_terms
    assert result.order == pytest.approx(1, abs=0.15)
