"""Faults of a single step, of a run's first part, and of a change between a Stepper's steps."""

from mpi4py import MPI

import numpy as np
import pytest
import sympy
from dolfinx import fem
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d
from scipy.optimize import brentq

import dolfinx_tamed as tamed
from support import box


def uniform(f, initial, **more):
    return tamed.Problem(box(4), tamed.Equation(f, **more), None, initial, boundary="neumann")


def mean_at_the_end(problem, scheme, t_end):
    return tamed.solve(problem, scheme, t_end, observables=["mean(u)"]).observables["mean(u)"]


def ode(f, initial, t_end):
    return solve_ivp(lambda t, u: f(u), (0, t_end), [initial], rtol=1e-10, atol=1e-14).y[0, -1]


@pytest.mark.mpi
@pytest.mark.parametrize("f", ["-100*u/(0.01 + u)", lambda u: -100 * u / (0.01 + u)])
def test_a_step_across_a_pole_is_warned_of(f):
    problem = tamed.Problem(box(40, comm=MPI.COMM_WORLD), tamed.Equation(f), None, 1, boundary=1)
    with pytest.warns(tamed.TamedWarning, match=r"across the pole of f at u = -0\.01,"):
        tamed.solve(problem, tamed.TamedEuler(0.01, "none"), 3, observables=["min(u)"])


def test_a_removable_singularity_is_no_pole():
    found = mean_at_the_end(uniform("u/(1 - exp(-u))", -1), tamed.TamedStrang(0.01), 2)
    assert found == pytest.approx(ode(lambda u: u / (1 - np.exp(-u)), -1, 2), rel=1e-4)


@pytest.mark.parametrize(
    ("f", "initial", "dt", "t_end", "words", "exact"),
    [
        ("-2e-6*u/(5e-9 + u)", 1e-6, 0.01, 5, "against f", 0),
        ("1/u**6 - 1/u**3", 5, 2, 2000, "against f", 1),
        ("1/(2*u)", 1e-3, 0.01, 4, "one step is off by about 2.5", 2),
    ],
)
def test_one_leap_is_warned_of_and_the_default_avoids_it(f, initial, dt, t_end, words, exact):
    with pytest.warns(tamed.TamedWarning, match=words):
        mean_at_the_end(uniform(f, initial), tamed.TamedEuler(dt, "none"), t_end)
    found = mean_at_the_end(uniform(f, initial), tamed.TamedEuler(dt), t_end)
    assert found == pytest.approx(exact, rel=0.01, abs=1e-12)


def test_a_reaction_that_is_switched_off_early_is_warned_of():
    equation = tamed.Equation("-1e-16*u**2", kappa=1e-4)
    problem = tamed.Problem(box(16, upper=[1e-6]), equation, None, "1e26*sin(pi*x/1e-6)")
    with pytest.warns(tamed.TamedWarning, match=r'removed \d+% of the reaction.*"slope"'):
        mean_at_the_end(problem, tamed.TamedEuler(2e-11, "drift"), 2e-7)
    for t_end in (3e-9, 3e-8, 2e-7):
        assert tamed.check(problem, tamed.TamedEuler(2e-11), t_end=t_end).taming == "slope"


def test_auto_sees_a_short_pulse():
    problem = uniform("-u**3", 0, source="1e6*exp(-((t - 0.054)/0.001)**2)")
    result = tamed.solve(problem, tamed.TamedEuler(1e-5), 0.5, observables=["max(u)"], every=1e-3)
    assert result.series["max(u)"].max() == pytest.approx(100, rel=1e-2)


def test_a_noise_that_the_step_cannot_follow_is_warned_of():
    noise = tamed.QWiener(basis=["1"], spectrum=[1])
    problem = tamed.Problem(box(4), tamed.Equation("-u", "10*u"), noise, 1, boundary="neumann")
    tamed.ensemble(problem, tamed.TamedEuler(1e-3), 0.1, 16)
    with pytest.warns(tamed.TamedWarning, match="variance is 10 .* does not follow the noise"):
        tamed.ensemble(problem, tamed.TamedEuler(0.1), 1, 16)


def test_a_stepper_judges_a_changed_constant():
    rate = fem.Constant(box(4), 1e-3)
    problem = uniform("-k*(u - 300)", 1000, parameters={"k": rate})
    with tamed.Stepper(problem, tamed.TamedEuler(0.01)) as stepper:
        stepper.step()
        rate.value = 250
        with pytest.warns(tamed.TamedWarning, match="is 2.5 after the change"):
            stepper.step()


def test_a_stepper_settles_auto_again_when_a_heater_comes_on():
    mesh = box(4)
    power = fem.Constant(mesh, 0.0)
    equation = tamed.Equation("-1e-12*u**4", source=power)
    problem = tamed.Problem(mesh, equation, None, 300, boundary="neumann")
    with tamed.Stepper(problem, tamed.TamedEuler(4e-3)) as stepper:
        power.value = 1e4
        for _ in range(200):
            stepper.step()
    exact = ode(lambda u: 1e4 - 1e-12 * u**4, 300, 0.8)
    assert stepper.u.x.array == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize("method", [tamed.TamedEuler, tamed.TamedStrang, tamed.BackwardEuler])
def test_a_term_that_has_levelled_off_has_no_slope(method):
    problem = uniform("1/(1 + exp((u - 300)/0.1)) - 1e-11*(u**4 - 280**4)", 400)
    exact = ode(lambda u: -1e-11 * (u**4 - 280**4), 400, 10)
    assert mean_at_the_end(problem, method(0.1), 10) == pytest.approx(exact, abs=1e-3)


def test_f_may_be_a_table_that_raises_past_its_ends():
    kelvin = np.linspace(250, 1200, 40)
    table = interp1d(kelvin, -1e-12 * (kelvin**4 - 300**4), "cubic")
    found = mean_at_the_end(uniform(lambda u: table(u), 1000), tamed.TamedStrang(5), 100)
    assert found == pytest.approx(ode(table, 1000, 100), abs=0.01)


@pytest.mark.parametrize(
    ("f", "initial", "dt", "t_end"),
    [
        ("-1e6*(u + 0.065)*(u + 0.05)*(u - 0.03)", -0.045, 1e-6, 6e-4),
        ("3.4e8*u - 2.92e8*u**3 - 1.56e9*u**5", 0.1, 1e-11, 2e-8),
        ("-log(u/(1 - u)) - 6*(1 - 2*u)", 0.4, 0.01, 3),
    ],
)
def test_right_answers_in_small_units_or_at_rest_draw_no_warning(f, initial, dt, t_end):
    exact = ode(sympy.lambdify("u", f), initial, t_end)
    found = mean_at_the_end(uniform(f, initial), tamed.TamedEuler(dt), t_end)
    assert found == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize("degree", [1, 2])
def test_backward_euler_on_a_small_insulated_film(degree):
    def on_film(f, initial, t_end):
        mesh, equation = box(2, 2, upper=[1e-8] * 2), tamed.Equation(f, kappa=1e-4)
        problem = tamed.Problem(mesh, equation, None, initial, boundary="neumann", degree=degree)
        return mean_at_the_end(problem, tamed.BackwardEuler(0.1), t_end)

    assert on_film("-9*u", 1e24, 8) == pytest.approx(1e24 / 1.9**80, rel=1e-6)
    well = brentq(lambda u: np.log(u / (1 - u)) + 5 * (1 - 2 * u), 0.9, 0.9999)
    assert on_film("-log(u/(1 - u)) - 5*(1 - 2*u)", 0.6, 3) == pytest.approx(well, rel=1e-6)


def test_backward_euler_names_the_root_of_a_negative_number():
    with pytest.raises(tamed.NumericalError, match="f takes the root of a negative number"):
        mean_at_the_end(uniform("-sqrt(u)", "x - 0.5"), tamed.BackwardEuler(0.01), 1)
