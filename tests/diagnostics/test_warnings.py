"""A run is judged by the states that it visits, and a failure names its cause and place."""

import math

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_tamed as tamed
from support import box

STEPPERS = ["batched", "distributed"]


def uniform(f, start, g=None, comm=MPI.COMM_SELF, **options):
    equation = tamed.Equation(f, g or 0, **options)
    noise = g and tamed.QWiener(1, "1")
    return tamed.Problem(box(4, comm=comm), equation, noise, start, boundary="neumann")


@pytest.mark.parametrize(
    ("f", "g", "start", "dt", "taming", "end"),
    [
        ("u*(1 - u)", None, 0.5, 1e-3, "auto", 1 / (1 + math.exp(-1))),
        ("u*(1 - u)", "0.5*u*(1 - u)", 0.5, 1e-3, "auto", None),
        ("u - u**3", "1.5*(1 - u**2)", 0.5, 1e-4, "auto", None),
        ("-0.3*u / (0.03 + u)", None, 0.5, 1e-3, "auto", 0.22408),
        ("-u / (0.03 + u)", None, 0.5, 1e-3, "auto", 0),
        ("20*(u - 0.8*atanh(u))", None, 0.1, 1e-3, "auto", None),
        ("10*(3*(2*u - 1) - log(u/(1 - u)))", "0.05", 0.6, 1e-3, "auto", None),
        ("-2*u*(1 - u)*(1 - 2*u) + sqrt(2)*u**2*(1 - u)**2", None, 0.6, 0.01, "auto", None),
        ("-2*u*(1 - u)*(1 - 2*u) + sqrt(2)*u**2*(1 - u)**2", None, 0.6, 0.01, "none", None),
        ("u - u**3", None, 0.6, 0.01, "none", None),
        ("-u*log(u)", None, 0.1, 1e-3, "auto", 0.1 ** math.exp(-1)),
        ("exp(u)", None, -1, 1e-3, "auto", -math.log(math.e - 1)),
        ("100*(u - u**3)", "1", 1e6, 1e-4, "auto", None),
        ("100*(u - u**3)", None, 1e30, 1e-3, "slope", 1),
    ],
)
def test_a_model_in_its_own_range_and_a_short_start_draw_no_alarm(f, g, start, dt, taming, end):
    path = tamed.solve(uniform(f, start, g), tamed.TamedEuler(dt, taming), 1)
    assert path.reaction.removed < 0.02
    assert end is None or path.observables["max"] == pytest.approx(end, abs=5e-4)
    tamed.check(uniform(f, start, g), tamed.TamedEuler(dt, taming))


@pytest.mark.mpi
def test_what_the_taming_removed_is_recorded(comm):
    """The source holds u at 2, where f′ = −12 and the paper's factor is (1 + 16τ)^(−1/2)."""
    tau = 1e-3
    problem = uniform("-u**3", 2, comm=comm, source=8 / math.sqrt(1 + 16 * tau))
    found = tamed.solve(problem, tamed.TamedEuler(tau, "drift"), 0.1).reaction
    kept = (1 + 16 * tau) ** -0.5
    assert found.removed == pytest.approx((1 - kept) / (1 + kept))
    assert (found.dt_slope, found.dt_slope_max) == pytest.approx((12 * tau, 12 * tau))
    found = tamed.solve(uniform("-30*u", 1, comm=comm), tamed.TamedEuler(0.01, "slope"), 1).reaction
    assert (found.removed, found.dt_slope) == pytest.approx((1 - 1.09**-0.5, 0.3))


@pytest.mark.parametrize(
    "study",
    [
        lambda *given: tamed.solve(*given),
        lambda *given: tamed.ensemble(*given, 40),
        lambda *given: tamed.ergodic(*given, 2),
        lambda *given: tamed.convergence(*given, levels=2, samples=2),
        lambda *given: tamed.mlmc(*given, 1, max_levels=3),
    ],
)
@pytest.mark.filterwarnings("ignore:The chains have not", "ignore:.*levels", "ignore:The average")
def test_every_study_warns_when_the_papers_taming_switches_the_reaction_off(study):
    problem = uniform("-1e-8 * (u*abs(u)**3 - 300**4)", 400, "1")
    with pytest.warns(tamed.TamedWarning, match='removed 100% of the reaction.*taming = "slope"'):
        result = study(problem, tamed.TamedEuler(0.01, "drift"), 1)
    assert (result.taming, result.summary()["reaction"]["removed"]) == (
        "drift",
        pytest.approx(1, abs=1e-3),
    )


def test_check_and_a_loop_of_ones_own_warn_too():
    problem, scheme = uniform("-1e-8 * (u**4 - 300**4)", 400), tamed.TamedEuler(0.01, "drift")
    with pytest.warns(tamed.TamedWarning, match='taming = "slope"'):
        tamed.check(problem, scheme)
    with pytest.warns(match="removed 100%"), tamed.Stepper(problem, scheme) as stepper:
        for _ in range(20):
            stepper.step()


@pytest.mark.parametrize("stepper", STEPPERS)
@pytest.mark.parametrize(
    ("f", "start", "taming", "message"),
    [
        ("-1000*u", 0.1, "auto", r"is 10 at the initial state.*overshoots.*about 0\.0001"),
        ("-1000*u - u**3", 0.1, "drift", "removed|overshoots"),
        ("-150*u - u**3", 0.1, "drift", r"is 1\.5 at the states.*overshoots"),
        ("-1000*tanh(u - 300)", 300.1, "none", "overshoots"),
        ("-1000*tanh(u - 300)", 345, "none", "at the states that the run visits.*overshoots"),
        ("-1000*tanh(u - 300)", 345, "auto", "does not follow the reaction"),
        ("1000*(sin(30*t) - u)", 0, "slope", r"removed 90% of the reaction.*about \d"),
    ],
)
def test_a_step_that_does_not_follow_the_reaction_is_warned_of(f, start, taming, message, stepper):
    with pytest.warns(tamed.TamedWarning, match=message):
        tamed.solve(uniform(f, start), tamed.TamedEuler(0.01, taming, stepper=stepper), 1)


def test_a_stiff_reaction_that_diffusion_holds_draws_no_alarm():
    problem = tamed.Problem(box(64), tamed.Equation("-1e3*u", kappa=1e4, source=1e3))
    found = tamed.solve(problem, tamed.TamedEuler(1), 20, observables=["at(0.5)"]).observables
    assert found["at(0.5)"] == pytest.approx(1 - 1 / math.cosh(0.1**0.5 / 2), rel=1e-5)


def test_a_tamed_noise_is_warned_of():
    with pytest.warns(tamed.TamedWarning, match=r"removed \d+% of the noise"):
        tamed.solve(uniform("4*u - u**3", 2, "0.01*u**2"), tamed.TamedEuler(0.005 * 1.3), 1.3)


def test_the_readings_survive_a_resume(tmp_path):
    problem, scheme = uniform("u - u**3", 3, "1"), tamed.TamedEuler(1e-3)
    tamed.ensemble(problem, scheme, 0.3, 20, checkpoints=tamed.Checkpoints(tmp_path))
    store = tamed.Checkpoints(tmp_path, resume=True)
    resumed = tamed.ensemble(problem, scheme, 0.5, 20, checkpoints=store)
    assert resumed.reaction == tamed.ensemble(problem, scheme, 0.5, 20).reaction


@pytest.mark.parametrize("g", ["0.5", "u", 1, "1"])
def test_a_g_with_no_noise_is_warned_of(g):
    problem = tamed.Problem(box(4), tamed.allen_cahn(1, g))
    with pytest.warns(tamed.TamedWarning, match="equation.g .* no noise"):
        tamed.solve(problem, tamed.TamedEuler(0.01), 0.01)


@pytest.mark.mpi
@pytest.mark.parametrize("assembly", ["nodal", "quadrature"])
@pytest.mark.parametrize("stepper", STEPPERS)
@pytest.mark.parametrize(
    ("equation", "boundary", "message"),
    [
        ({"f": -3, "g": "1e-9*sqrt(u)"}, "neumann", r"equation.g takes the root of a negative"),
        ({"f": "-3 + 1e-9*log(u)"}, "neumann", r"equation.f takes the logarithm of -0.0"),
        ({"f": "3 + 1e-9*atanh(u/3)"}, "neumann", r"equation.f takes atanh of 1.0"),
        ({"f": lambda u: np.sqrt(u) / 1e9 - 3}, "neumann", "equation.f gives NaN"),
        ({"f": 0, "source": "sqrt(0.5 - t)"}, "neumann", "equation.source takes the root"),
        ({"f": 0}, "sqrt(0.5 - t)", r"boundary.default is not finite at \(0\)"),
        ({"f": "u**2"}, "neumann", "overflowed.*the equation itself may blow up"),
    ],
)
def test_a_failure_names_its_cause_and_place(equation, boundary, message, stepper, assembly, comm):
    domain = box(8, comm=MPI.COMM_SELF if stepper == "batched" else comm)
    equation = tamed.Equation(**{"g": 0} | equation, kappa=0)
    problem = tamed.Problem(domain, equation, tamed.QWiener(1, "1"), "2 - x", boundary=boundary)
    scheme = tamed.TamedEuler(0.01, "none", assembly=assembly, stepper=stepper)
    with pytest.raises(tamed.NumericalError, match=message) as error:
        tamed.solve(problem, scheme, 1)
    assert "Lower dt" not in str(error.value)
    if "equation.g" in message:  # u = 2 − x − 3t is first negative at the right end
        assert "step 35 " in str(error.value)
        assert ("at (1), where u = -0.02" if assembly == "nodal" else "at (0.98") in str(
            error.value
        )


@pytest.mark.mpi
def test_an_ensemble_names_the_cause_whichever_rank_met_it():
    problem, scheme = uniform(0, 1, "0.5*sqrt(u)"), tamed.TamedEuler(0.01)
    with pytest.warns(tamed.TamedWarning, match="failed.*takes the root of a negative number"):
        result = tamed.ensemble(problem, scheme, 1.5, 400, comm=MPI.COMM_WORLD)
    assert result.failed[0] >= 16


@pytest.mark.parametrize("f", ["100*(u - u**3)", "100*(1 - exp(u - 1))", "100*(1 - exp(u))"])
@pytest.mark.parametrize("start", [0.1, 1])
def test_backward_euler_survives_a_steady_state(f, start):
    end = tamed.solve(uniform(f, start), tamed.BackwardEuler(1e-3), 1).observables["max"]
    assert end == pytest.approx(0 if f.endswith("exp(u))") else 1, abs=1e-13)


def test_backward_euler_warns_where_its_root_is_not_unique():
    with pytest.warns(tamed.TamedWarning, match=r"several roots.*Lower dt to under 0\.01"):
        tamed.solve(uniform("100*(u - u**3)", 0.1), tamed.BackwardEuler(0.03), 0.3)
    in_a_well = tamed.solve(uniform("100*(u - u**3)", 2), tamed.BackwardEuler(0.03), 0.6)
    assert in_a_well.observables["max"] == pytest.approx(1)
