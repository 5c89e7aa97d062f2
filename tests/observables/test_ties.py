"""Comparisons of numbers that only rounding tells apart."""

import numpy as np
import pytest

import dolfinx_tamed as tamed
from support import box

SCHEMES = [{}, {"stepper": "distributed"}, {"assembly": "spectral"}]


def resting(value=0, mesh=None, f=0):
    return tamed.Problem(mesh or box(10), tamed.Equation(f), None, value, boundary="neumann")


@pytest.mark.parametrize("options", SCHEMES)
@pytest.mark.parametrize(
    ("stop", "dt", "steps"),
    [
        ("t >= 0.9", 0.3, 3),
        ("t - 0.9 >= 0", 0.3, 3),
        ("not t < 0.9", 0.3, 3),
        ("max(t >= 0.9) > 0", 0.3, 3),
        (lambda u, t: t >= 0.9, 0.3, 3),
        ("t > 0.3", 0.1, 4),
        (lambda u, t: t > 0.3, 0.1, 4),
        ("t >= 9e-10", 3e-10, 3),
        ("t >= 0.9 + 1e-12", 0.3, 4),
        ("mean(u) >= 0.8", 0.1, 8),
    ],
)
def test_a_run_stops_at_the_step_that_exact_arithmetic_gives(stop, dt, steps, options):
    scheme = tamed.TamedEuler(dt, taming="none", **options)
    assert tamed.solve(resting(f=1), scheme, 20 * dt, stop=stop).t == steps * dt


@pytest.mark.parametrize(("dt", "end"), [(0.3, 0.9), (0.3, 3 * 0.3), (0.1, 0.3), (0.1, 3 * 0.1)])
def test_a_loop_of_ones_own_ends_on_time(dt, end):
    with tamed.Stepper(resting(), tamed.TamedEuler(dt)) as stepper:
        while stepper.t < end:
            stepper.step()
    assert stepper.t == pytest.approx(end, 1e-15)


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [(10,), (49,), (30_000,), (7, 9)])
@pytest.mark.parametrize("value", [1, 273.15])
def test_a_constant_field_equals_its_value_however_it_is_measured(cells, value, comm):
    point = ", ".join(["0.37"] * len(cells))
    terms = ["mean(u)", "integral(u)", "l2", f"at({point})", "sqrt(mean(u**2))"]
    ties = [f"{value} <= {k} <= {value} and not {k} - {value} > 0" for k in terms]
    gaps = [f"{k} < {value} * (1 + 1e-11)" for k in terms]
    problem = resting(value, box(*cells, comm=comm))
    scheme = tamed.TamedEuler(1, stepper="batched" if comm.size == 1 else "auto")
    found = tamed.solve(problem, scheme, 1, observables=ties + gaps).series
    assert [values[0] for values in found.values()] == [1] * 10


@pytest.mark.filterwarnings("ignore:The step's bias")
def test_fixation_takes_as_long_by_any_coordinate():
    equation = tamed.Equation("5*u*(1 - u)", "0.5*sqrt(u*(1 - u))", bounds=(0, 1))
    problem = tamed.Problem(
        box(10), equation, tamed.QWiener(basis="white"), 0.8, boundary="neumann"
    )
    scheme, weights = tamed.TamedEuler(0.01), np.full(11, 1 / 11)

    def times(coordinate, target):
        return tamed.passage(
            problem, scheme, 10, coordinate=coordinate, target=target, samples=16
        ).times

    exact = times("min(u)", 1)
    assert exact.max() < 3
    for course in [
        ("mean(u)", 1),
        ("1 - mean(u)", 0),
        ("mean(u) * (1 - mean(u))", 0),
        ("min(mean(u), 1 - mean(u))", 0),
        (lambda u: sum(weights * u.x.array) * (1 - 4e-16), 1),
    ]:
        assert times(*course) == pytest.approx(exact)
    assert tamed.solve(problem, scheme, 10, stop="mean(u) >= 1").t == exact[0]


def test_a_small_signal_on_a_large_background_is_no_tie():
    """A nanokelvin a step, at 300 K."""
    problem, scheme = resting(300, f=1e-9), tamed.TamedEuler(1, taming="none")
    assert tamed.solve(problem, scheme, 20, stop="(mean(u) - 300)**2 > 3.5e-9**2").t == 4
