"""Time averages and their error bars."""

import math
import warnings

import numpy as np
import pytest

import dolfinx_tamed as tamed
from support import box, scalar_chain

SQUARE = {"square": "at(0.5)**2"}


def test_intervals_cover_the_exact_mean():
    """The chains are strongly correlated, and the burn-in is found from the data."""
    problem, scheme, variance = scalar_chain(0.002)
    options = {"starts": [0, 5, -20], "observables": SQUARE}
    results = (tamed.ergodic(problem, scheme, 20, 6, seed=seed, **options) for seed in range(200))
    low, high = np.array([result.observables["square"].interval for result in results]).T
    assert 0.9 <= np.mean((low < variance(math.inf)) & (variance(math.inf) < high)) <= 0.99


def test_the_effective_sample_size_is_that_of_the_exact_chain():
    problem, scheme, variance = scalar_chain(0.005)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = tamed.ergodic(problem, scheme, 200, 16, burn_in=2, observables={"u": "at(0.5)"})
    correlation, estimate = (1 - 0.005) / (1 + 8 * 0.005), result.observables["u"]
    assert estimate.ess == pytest.approx(
        16 * 198 / 0.005 * (1 - correlation) / (1 + correlation), rel=0.15
    )
    assert estimate.rhat < 1.01
    density, edges = result.histograms["u"]
    centres, spread = (edges[1:] + edges[:-1]) / 2, variance(math.inf)
    normal = np.exp(-(centres**2) / (2 * spread)) / np.sqrt(2 * np.pi * spread)
    np.testing.assert_allclose(density, normal, atol=0.1 * normal.max())


def test_the_average_is_over_every_step_after_the_burn_in():
    problem, scheme, _ = scalar_chain(0.01)
    result = tamed.ergodic(problem, scheme, 60.03, 2, burn_in=1, observables=SQUARE)
    paths = [
        tamed.solve(problem, scheme, 60.03, sample=k, every=0.01, observables=SQUARE)
        for k in (0, 1)
    ]
    assert result.observables["square"].mean == pytest.approx(
        np.mean([p.series["square"][101:] for p in paths])
    )


def test_chains_in_different_wells_are_warned_of():
    problem = tamed.Problem(box(16), tamed.allen_cahn(0.1, 0.2), tamed.QWiener(4, "1"))
    with pytest.warns(tamed.TamedWarning, match="not mixed.*different wells"):
        result = tamed.ergodic(
            problem, tamed.TamedEuler(1e-4), 1, 4, starts=[1, -1], observables=["mean(u)"]
        )
    assert not result.mixed
    assert result.observables["mean(u)"].stderr > 0.2
    assert "do not trust" in str(result)


@pytest.mark.filterwarnings("ignore:The step's bias")
def test_the_bias_is_that_of_the_exact_chains():
    (problem, scheme, coarse), (*_, fine) = scalar_chain(0.02), scalar_chain(0.01)
    bias = (
        tamed.ergodic(problem, scheme, 100, bias=True, observables=SQUARE)
        .observables["square"]
        .bias
    )
    exact = 2 * (coarse(math.inf) - fine(math.inf))
    assert abs(bias.estimate - exact) < 4 * bias.stderr < abs(exact) / 4


@pytest.mark.mpi
@pytest.mark.parametrize("chains", [1, 35])
def test_the_number_of_ranks_does_not_matter(chains, comm):
    problem, scheme, _ = scalar_chain(0.01)
    shared, alone = (
        tamed.ergodic(problem, scheme, 30, chains, comm=c).observables for c in (comm, None)
    )
    for name, estimate in alone.items():
        assert shared[name].summary() == pytest.approx(estimate.summary(), rel=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"burn_in": 2}, "too few states"),
        ({"starts": [0, 1, 2], "chains": 2}, "more chains"),
        ({"starts": ["1/(x - 0.5)"]}, r"starts\[0\].*not finite"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(tamed.InputError, match=message):
        tamed.ergodic(*scalar_chain(0.01)[:2], 1, **options)
