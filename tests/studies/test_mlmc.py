"""Multilevel Monte Carlo reaches the accuracy that is asked for."""

import numpy as np
import pytest
from scipy.stats import norm

import dolfinx_tamed as tamed
from support import box, slow_after

SQUARE = {"square": "l2**2"}


def linear():
    """f = −u with three sine modes, and the exact E‖X‖² at t = 0.1."""
    lam = (np.pi * np.arange(1, 4)) ** 2
    exact = np.sum(100 / lam * (1 - np.exp(-0.2 * (lam + 1))) / (2 * (lam + 1)))
    return tamed.Problem(box(4), tamed.Equation("-u"), tamed.QWiener(3, "100/lam")), exact


@pytest.mark.slow
def test_the_true_error_is_about_the_rmse():
    problem, exact = linear()
    results = [
        tamed.mlmc(problem, tamed.TamedEuler(0.025), 0.1, 0.005, seed=k, observables=SQUARE)
        for k in range(20)
    ]
    errors = np.array([result.observables["square"].mean - exact for result in results])
    assert 0.5 < np.sqrt(np.mean(errors**2)) / 0.005 < 1.5
    assert all(
        r.converged and r.saving > 5 and r.observables["square"].stderr < 0.005 for r in results
    )
    variances = [level.variance["square"] for level in results[0].levels]
    assert variances[2] < variances[1] / 6  # which needs both levels on one path


def test_too_few_levels_are_warned_of():
    problem = tamed.Problem(box(2), tamed.Equation(0), None, "sin(pi*x)")
    with pytest.warns(tamed.TamedWarning, match="is not reached"):
        result = tamed.mlmc(
            problem, tamed.TamedEuler(0.05), 0.1, 1e-6, max_levels=3, observables=SQUARE
        )
    assert not result.converged
    error = result.observables["square"].mean - np.exp(-0.2 * np.pi**2) / 2
    assert abs(error) < 3 * result.bias["square"]


@pytest.mark.mpi
def test_the_number_of_ranks_does_not_matter(comm):
    shared, alone = (
        tamed.mlmc(linear()[0], tamed.TamedEuler(0.025), 0.1, 0.01, comm=c) for c in (comm, None)
    )
    assert [level.samples for level in shared.levels] == [level.samples for level in alone.levels]
    assert shared.observables["l2"].mean == pytest.approx(alone.observables["l2"].mean, rel=1e-12)


@pytest.mark.parametrize("seed", slow_after(1, range(4)))
def test_a_rare_event_is_not_missed(seed):
    """With one mode u(½) is normal. The pilot samples rarely see it pass 2.6 deviations."""
    problem = tamed.Problem(box(4), tamed.Equation("-u"), tamed.QWiener(1, "1"))
    rate = np.pi**2 + 1
    wanted = {"p": f"at(0.5) > {2.6 * np.sqrt((1 - np.exp(-0.2 * rate)) / rate)}"}
    result = tamed.mlmc(problem, tamed.TamedEuler(0.025), 0.1, 1e-3, seed=seed, observables=wanted)
    assert result.observables["p"].mean == pytest.approx(norm.sf(2.6), abs=3e-3)


@pytest.mark.parametrize(
    ("equation", "noise", "start", "boundary", "dt"),
    [
        (tamed.Equation("-1e-8*(u*abs(u)**3 - 300**4)"), tamed.QWiener(1, "1"), 400, {}, 0.1),
        (tamed.Equation("-1e-9*(u**4 - 300**4)", kappa=0.1), None, 300, {"xmin": 1000}, 0.1),
    ],
    ids=["cooling", "hot plate"],
)
def test_corrections_that_grow_have_not_converged(equation, noise, start, boundary, dt):
    """At hundreds of kelvin the paper's taming switches f off, by half as much on each level."""
    boundary = {"default": "neumann"} | boundary
    problem = tamed.Problem(box(8), equation, noise, start, boundary=boundary)
    with pytest.warns(tamed.TamedWarning) as caught:
        result = tamed.mlmc(problem, tamed.TamedEuler(dt, "drift"), 1, 1, observables=["mean(u)"])
    assert any("bias is unknown" in str(warning.message) for warning in caught)
    assert (result.converged, result.bias["mean(u)"], "unknown" in str(result)) == (
        False,
        np.inf,
        True,
    )


def test_corrections_that_are_rounding_have_converged():
    problem = tamed.Problem(box(4), tamed.Equation("-u"), None, "sin(2*pi*x)")
    result = tamed.mlmc(problem, tamed.TamedEuler(0.025), 0.1, 1e-6, observables=["mean(u)"])
    assert (result.converged, len(result.levels)) == (True, 3)


def test_the_bias_of_white_noise_is_not_understated():
    lam = (np.pi * np.arange(1, 10**6)) ** 2
    exact = np.sum((1 - np.exp(-0.1 * lam)) / (2 * lam))
    problem = tamed.Problem(box(4), tamed.Equation(0), tamed.QWiener(basis="white"))
    with pytest.warns(tamed.TamedWarning, match="is not reached"):
        result = tamed.mlmc(
            problem, tamed.TamedEuler(0.025), 0.05, 2e-4, max_levels=3, observables=SQUARE
        )
    assert 0.75 < result.bias["square"] / (exact - result.observables["square"].mean) < 2


def test_an_observable_with_no_limit_has_not_converged():
    """With white noise E‖∇u‖² doubles on each level."""
    problem = tamed.Problem(box(2), tamed.Equation(0), tamed.QWiener(basis="white"))
    with pytest.warns(tamed.TamedWarning, match="do not shrink"):
        result = tamed.mlmc(problem, tamed.TamedEuler(0.1), 0.1, 100, observables=["h1**2"])
    assert not result.converged


@pytest.mark.filterwarnings("ignore:The taming")  # which slows the fall
def test_a_start_from_huge_data_converges():
    problem = tamed.Problem(box(8), tamed.allen_cahn(), None, "1000*sin(pi*x)")
    assert tamed.mlmc(problem, tamed.TamedEuler(0.01, "drift"), 1, 1e-3).converged
