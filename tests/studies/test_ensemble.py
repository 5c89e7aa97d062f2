"""Statistics over paths."""

import itertools
import tracemalloc

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_tamed as tamed
from dolfinx_tamed.backends.batched.stepper import BatchedStepper
from dolfinx_tamed.statistics.moments import Distribution
from support import SELF, box, by_position, scalar_chain

SCHEME = tamed.TamedEuler(0.01)


def problem_on(comm):
    noise = tamed.QWiener(5, "20/lam")
    return tamed.Problem(box(5, 4, comm=comm), tamed.allen_cahn(0.5, "1 + u/2"), noise, "rand()")


def test_statistics_are_those_of_the_single_paths():
    problem = problem_on(SELF)
    result = tamed.ensemble(problem, SCHEME, 0.1, 21, seed=3)
    single = tamed.TamedEuler(0.01, stepper="distributed")
    paths = [tamed.solve(problem, single, 0.1, seed=3, sample=k) for k in range(21)]
    series, fields = np.array([p.series["energy"] for p in paths]), [p.u.x.array for p in paths]
    assert result.stepper == "batched"
    np.testing.assert_allclose(result.values["energy"], series[:, -1], atol=1e-12)
    np.testing.assert_allclose(result.mean["energy"], series.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(result.stderr["energy"], series.std(axis=0, ddof=1) / 21**0.5)
    np.testing.assert_allclose(result.quantiles[0.25]["energy"], np.quantile(series, 0.25, axis=0))
    np.testing.assert_allclose(result.mean_field.x.array, np.mean(fields, axis=0), atol=1e-12)
    np.testing.assert_allclose(
        result.variance_field.x.array, np.var(fields, axis=0, ddof=1), atol=1e-12
    )


def assert_same(a, b, tolerance=0.0):
    for name, table in a.tables().items():
        for column, values in table.items():
            np.testing.assert_allclose(values, b.tables()[name][column], tolerance, tolerance)
    for name, field in a.fields().items():
        np.testing.assert_allclose(
            by_position(field), by_position(b.fields()[name]), atol=tolerance + 1e-14
        )


def test_the_batch_size_changes_no_bit(monkeypatch):
    usual = tamed.ensemble(problem_on(SELF), SCHEME, 0.05, 600)
    monkeypatch.setattr(BatchedStepper, "width", 5)
    assert_same(tamed.ensemble(problem_on(SELF), SCHEME, 0.05, 600), usual)


@pytest.mark.mpi
@pytest.mark.parametrize("samples", [1, 2, 1100])
def test_the_number_of_ranks_changes_no_bit(samples, comm):
    shared = tamed.ensemble(problem_on(SELF), SCHEME, 0.05, samples, comm=comm)
    assert_same(shared, tamed.ensemble(problem_on(SELF), SCHEME, 0.05, samples))


@pytest.mark.mpi
def test_groups_of_ranks_share_the_samples(comm):
    """Under three ranks the groups have two ranks and one, and then there is a single group."""
    world, problem = MPI.COMM_WORLD, problem_on(comm)
    alone = tamed.ensemble(problem_on(SELF), SCHEME, 0.03, 3)
    assert_same(tamed.ensemble(problem, SCHEME, 0.03, 3, comm=world), alone, 1e-10)
    across = world.Split(comm.rank)
    assert_same(tamed.ensemble(problem, SCHEME, 0.03, 3, comm=across), alone, 1e-10)
    across.Free()


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore:With taming")
@pytest.mark.filterwarnings("ignore:dt · ")
def test_failed_paths_are_listed_and_left_out(comm):
    problem = tamed.Problem(box(2), tamed.allen_cahn(), None, "12 * rand()", boundary="neumann")
    scheme = tamed.TamedEuler(0.02, "none")
    failed = []
    for k in range(40):
        try:
            tamed.solve(problem, scheme, 1, sample=k)
        except tamed.NumericalError:
            failed.append(k)
    with pytest.warns(tamed.TamedWarning, match=f"{len(failed)} of 40 samples failed"):
        result = tamed.ensemble(problem, scheme, 1, 40, comm=comm)
    assert result.failed == failed == np.flatnonzero(np.isnan(result.values["l2"])).tolist()
    assert 0 < len(failed) < 40
    assert result.observables["l2"].mean == pytest.approx(np.nanmean(result.values["l2"]))
    with pytest.raises(tamed.NumericalError, match="Every sample failed"):
        tamed.ensemble(problem, tamed.TamedEuler(100, "none"), 2000, 3, comm=comm)


def test_intervals_cover_the_exact_mean():
    problem, scheme, variance = scalar_chain(0.02)
    results = (
        tamed.ensemble(problem, scheme, 0.2, 400, seed=seed, observables=["at(0.5)**2"])
        for seed in range(200)
    )
    intervals = np.array([result.observables["at(0.5)**2"].interval for result in results])
    assert (
        0.9 <= np.mean((intervals[:, 0] < variance(10)) & (variance(10) < intervals[:, 1])) <= 0.99
    )


def test_the_bias_is_that_of_the_exact_chains():
    (problem, scheme, coarse), (*_, fine) = scalar_chain(0.02), scalar_chain(0.01)
    with pytest.warns(tamed.TamedWarning, match="bias"):
        result = tamed.ensemble(
            problem, scheme, 0.2, 5000, bias=True, observables={"a": "at(0.5)**2"}
        )
    bias = result.observables["a"].bias
    assert (
        abs(bias.estimate - 2 * (coarse(10) - fine(20))) < 4 * bias.stderr < abs(bias.estimate) / 4
    )


def test_memory_does_not_grow_with_the_samples():
    def peak(samples):
        tracemalloc.start()
        tamed.ensemble(problem, SCHEME, 1, samples, every=0.01, observables=["l2", "h1"])
        bytes_at_peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return bytes_at_peak

    problem = tamed.Problem(box(64), tamed.allen_cahn(), tamed.QWiener(8, "1"))
    peak(16)
    assert peak(5000) < 1.1 * peak(1300)


@settings(max_examples=10)
@given(st.integers(1, 20_000), st.integers(1, 900))
def test_streamed_statistics(count, chunk):
    samples = 1e6 + np.random.default_rng(count).exponential(size=(count, 1))
    found = Distribution.empty(1)
    for start in range(0, count, chunk):
        found.add(samples[start : start + chunk])
    assert found.moments.squares == pytest.approx(count * samples.var(), rel=1e-7)
    levels = np.array([0.05, 0.5, 0.95])
    ranks = (samples[:, 0] <= found.quantiles(levels)).mean(axis=1)
    np.testing.assert_allclose(ranks, levels, atol=1 / count + 1 / 512)


@pytest.mark.mpi
@pytest.mark.parametrize("calls", [0, 9])
def test_an_exception_in_one_group_is_raised_in_all(calls, comm):
    count = itertools.count()

    def f(u):
        if next(count) >= calls and comm.rank == comm.size - 1:
            raise KeyError("only here")
        return -(u**3)

    with pytest.raises(KeyError, match="only here"):
        tamed.ensemble(tamed.Problem(box(4), tamed.Equation(f)), SCHEME, 1, 64, comm=comm)
