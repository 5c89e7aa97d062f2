"""The taming never spoils an answer in silence, and is not blamed for one that is right."""

import math
import re

from mpi4py import MPI

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import dolfinx_tamed as tamed
from dolfinx_tamed.discretisation.discretisation import Discretisation
from support import box, slow_after
from warned import caught


def advised(message):
    return float(re.search(r"ower dt to about ([\d.e+-]*\d)", message)[1])


SLOW = [  # each with its start and its end, and with w standing for what the fast field follows
    ({"a": "a*w"}, "1 + 0*a", [1e-5], (2, 10)),
    ({"a": "-a*w"}, "1/(1 + a)", [1], (1, 8)),
    ({"a": "a - w"}, "a*a", [0.01], (2, 12)),
    ({"a": "cos(3*t) + 2 - w"}, "a*a*a", [0.5], (2, 12)),
    ({"a": "a*(1 - b)", "b": "b*(w - 1)"}, "a", [2, 1], (2, 15)),
    ({"a": "1 - 3.5*a + w*b", "b": "2.5*a - w*b"}, "a*a", [1, 1], (2, 15)),
    ({"a": "-a*w", "b": "a*w - b/2"}, "3*b", [1, 0.01], (2, 12)),
]
FAST = ["r*(aim - w)", "r*(aim - w)*(1 + w*w)", "r*(aim**3 - w**3 + aim - w)"]


def slow_and_fast(trial):
    """The worst relative error against Radau, and the warnings."""
    random = np.random.default_rng(trial)
    slow, aim, start, span = SLOW[trial % len(SLOW)]
    fast = FAST[random.integers(len(FAST))].replace("aim", f"({aim})")
    drifts, t_end = slow | {"w": fast}, round(random.uniform(*span), 1)
    if is_apart := random.random() < 0.2:
        drifts = {k: f.replace("w", f"({aim})") for k, f in slow.items()} | {"w": "r*(2 - w**3)"}
    dt = t_end / round(t_end / 10 ** random.uniform(-3, -2))
    r, unit = 10 ** random.uniform(-2.5, 1.5) / dt, 10 ** random.uniform(-9, 9)
    code = compile(f"[{', '.join(drifts.values())}]", "rates", "eval")

    def rates(t, y):
        return eval(code, {"cos": math.cos, "r": r, "t": t} | dict(zip(drifts, y, strict=True)))

    start = [*start, 0.5 if is_apart else eval(aim, dict(zip(slow, start, strict=True)))]
    exact = solve_ivp(rates, (0, t_end), start, "Radau", rtol=1e-6, atol=1e-12).y[:, -1]
    fields = {
        name: tamed.Field(f"({f.replace('3*t', '3*t/unit')}) / unit", g=0, kappa=0, initial=first)
        for (name, f), first in zip(drifts.items(), start, strict=True)
    }
    problem = tamed.Problem(
        box(1), tamed.System(fields, {"r": r, "unit": unit}), boundary="neumann"
    )
    wanted = [f"mean({name})" for name in drifts]
    path, message = caught(
        lambda: tamed.solve(problem, tamed.TamedStrang(dt * unit), t_end * unit, observables=wanted)
    )
    return abs(np.array(list(path.observables.values())) / exact - 1).max(), message


@pytest.mark.parametrize("trial", slow_after(14, range(42)))
def test_a_slow_system_beside_a_fast_field_is_right_or_warns(trial):
    error, message = slow_and_fast(trial)
    assert error < 0.03 or "taming" in message
    # A driven field forgets its lag sooner than the readings show.
    assert error > 0.005 or not message or "cos" in str(SLOW[trial % len(SLOW)])


def uniform(equation, start=0, comm=MPI.COMM_SELF, noise=None, **options):
    return tamed.Problem(box(4, comm=comm, **options), equation, noise, start, boundary="neumann")


def system(fields, mesh=None, noise=None):
    return tamed.Problem(mesh or box(2), tamed.System(fields), noise, boundary="neumann")


@pytest.mark.parametrize("kind", [tamed.TamedEuler, tamed.TamedStrang])
@pytest.mark.parametrize("dt", [8e-4, 1e-2])
def test_a_small_lag_over_many_e_folds_is_warned_of_with_a_step_that_mends_it(kind, dt):
    fields = {
        "n": tamed.Field("n", g=0, initial=1e-5),
        "w": tamed.Field("1000 * (1 / (1 + n) - w)", g=0, initial=1),
    }

    def run(dt):
        return tamed.solve(system(fields), kind(dt), 10, observables=["mean(n)"]).observables

    found, message = caught(lambda: run(dt))
    assert found["mean(n)"] < 0.18
    assert re.search(r"removed \d+% of the reaction.*\bn\b", message)
    assert run(10 / round(10 / advised(message)))["mean(n)"] == pytest.approx(0.22026, rel=0.015)


def stiff_spot(comm, cells, radius, g=0, coupling=""):
    spot = f"((x - 0.3)**2 + (y - 0.3)**2 < {radius}**2)"
    fields = {
        "a": tamed.Field(f"-1000*(a**3 - 1)*{spot}", g=0, kappa=1e-6, initial=1),
        "b": tamed.Field(f"-b{coupling}", g=g, kappa=1e-6, initial=1),
    }
    problem = system(fields, box(cells, cells, comm=comm), tamed.QWiener(1, "1") if g else None)
    path = tamed.solve(problem, tamed.TamedEuler(0.01), 1, observables=["at(b, 0.3, 0.3)"])
    return path.observables["at(b, 0.3, 0.3)"]


@pytest.mark.mpi
def test_a_stiff_spot_leaves_a_field_alone_that_is_not_coupled_to_it(comm):
    assert stiff_spot(comm, 10, 0.15) == pytest.approx(0.99**100, rel=1e-4)


@pytest.mark.mpi
@pytest.mark.parametrize(("cells", "radius", "g"), [(10, 0.15, 0), (80, 0.005, 0), (10, 0.15, 0.1)])
def test_a_spot_where_a_field_is_frozen_is_warned_of_however_small(cells, radius, g, comm):
    with pytest.warns(tamed.TamedWarning, match=r"of the reaction.*\bb\b.*Lower dt"):
        stiff_spot(comm, cells, radius, g, "*a")


def test_a_stiff_reaction_that_has_come_to_rest_draws_no_alarm():
    problem = uniform(tamed.Equation("-1000*(u - 2) - (u - 2)**3"), 2.1)
    path = tamed.solve(problem, tamed.TamedEuler(0.01), 1)
    assert (path.taming, path.observables["max"]) == ("slope", pytest.approx(2))


@pytest.mark.parametrize(
    ("kind", "taming", "dt"), [(tamed.TamedEuler, "drift", 1e-3), (tamed.TamedStrang, "auto", 0.02)]
)
def test_a_lag_from_a_large_start_is_warned_of(kind, taming, dt):
    def run(taming, dt):
        problem = uniform(tamed.Equation("-u**2"), 1000)
        return tamed.solve(problem, kind(dt, taming), 1).observables["max"]

    found, message = caught(lambda: run(taming, dt))
    assert found > 1.02 / 1.001
    assert "moves u by about" in message
    dt = 1 / round(1 / advised(message)) if "ower dt" in message else dt
    assert run("slope", dt) == pytest.approx(1 / 1.001, rel=0.01)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("f", "start", "dt", "t_end", "exact"),
    [
        ("-u**2", 1000, 1e-3, 1, 1 / 1.001),
        ("-1e-16*u**2", 1e24, 1e-11, 1e-8, 5e23),
        ("1e9*(u - u**3)", 5, 1e-10, 2e-8, 1),
        ("1e9*(u - u**3)", 0.5, 1e-10, 2e-8, 1),
        ("1e-3*u - 1e9*u**3", -3e-6, 100, 2e4, -1e-6),
        ("(u - u**3) / 3600", 0.1, 3.6, 10800, (1 + 99 * math.exp(-6)) ** -0.5),
        ("-u**3", 1e4, 1e-11, 4e-8, 1e4 / 3),
        ("150*(u - u**3)", 1e3, 1e-4, 1, 1),  # the paper's first step lands in the other well
    ],
)
def test_auto_takes_the_slope_in_any_units_of_time_and_of_the_start(
    f, start, dt, t_end, exact, comm
):
    problem = uniform(tamed.Equation(f, kappa=0.01 / dt), start, comm)
    path = tamed.solve(problem, tamed.TamedEuler(dt), t_end)
    assert (path.taming, path.observables["max"]) == ("slope", pytest.approx(exact, rel=0.01))
    assert tamed.check(problem, tamed.TamedEuler(dt), t_end=t_end).taming == "slope"


def test_auto_takes_the_slope_for_a_run_that_stops_before_it_blows_up():
    problem = uniform(tamed.Equation("1e-16*u**2"), 1e24)
    path = tamed.solve(problem, tamed.TamedEuler(1e-11), 2e-8, stop="t > 4.995e-9")
    assert (path.taming, path.observables["max"]) == ("slope", pytest.approx(2e24, rel=0.01))


def test_auto_takes_the_slope_where_only_the_noise_makes_u_large():
    problem = uniform(tamed.Equation("-1e-6*u**3", 1e3), noise=tamed.QWiener(1, "1"))
    result = tamed.ensemble(problem, tamed.TamedEuler(0.005), 5, 1600, observables=["mean(u**4)"])
    found = result.observables["mean(u**4)"]  # by parts, E u⁴ = g² / 2L
    assert (result.taming, found.mean) == ("slope", pytest.approx(5e11, abs=4 * found.stderr))


@pytest.mark.parametrize(
    ("f", "g", "start", "boundary", "dt", "taming"),
    [
        ("u - u**3", 1, "sin(pi*x)", 0, 2**-3, "drift"),
        ("u - u**3", "0.3*u**2", "sin(pi*x)", 0, 2**-6, "both"),
        ("u - u**3", 1, "randn()", "neumann", 0.01, "drift"),
        ("u - u**3", 0, 10, "neumann", 0.01, "drift"),  # whose start is long forgotten
        ("25*(u - u**3)", 0.5, "0.1*rand()", 1, 1e-3, "drift"),
    ],
)
def test_auto_keeps_the_papers_taming_for_the_papers_problems(f, g, start, boundary, dt, taming):
    noise = tamed.QWiener(4, "1 / (1 + lam)")
    problem = tamed.Problem(box(16), tamed.Equation(f, g), noise, start, boundary=boundary)
    assert tamed.solve(problem, tamed.TamedEuler(dt), 20).taming == taming


@pytest.mark.parametrize("start", [1.5, 2, 2.5, 3, 4])
@pytest.mark.parametrize("dt", [0.01, 0.05])
@pytest.mark.parametrize(("gain", "source"), [(0, 0), (1, 0), (-1, 8)])
def test_a_lag_that_eulers_own_error_makes_up_for_is_no_harm(gain, source, dt, start):
    problem = uniform(tamed.Equation(f"{gain}*u - u**3", source=source), start)
    times = dt * np.arange(21)
    exact = solve_ivp(
        lambda t, u: gain * u - u**3 + source, times[[0, -1]], [start], t_eval=times, rtol=1e-9
    ).y[0]

    def run(taming, dt=dt):
        scheme = tamed.TamedEuler(dt, taming)
        path, message = caught(lambda: tamed.solve(problem, scheme, times[-1], every=times[1]))
        wrong, whole = abs(path.series["max"] - exact), np.ptp(exact)
        error = max(wrong[-1] / min(whole, exact[-1]), np.quantile(wrong, 0.9) / whole)
        return path.taming, error, message

    (_, error, message), (taken, by_auto, _) = run("drift"), run("auto")
    assert error > 0.02 if message else error < 0.03
    assert taken == "drift" or error > max(0.02, 2 * by_auto)
    if "ower dt" in message:
        assert run("slope", dt / math.ceil(dt / advised(message)))[1] < 0.02


@pytest.mark.mpi
@pytest.mark.parametrize("kind", [tamed.TamedEuler, tamed.TamedStrang, tamed.TamedMilstein])
@pytest.mark.parametrize(
    "f",
    [
        "-W + mean(W)",
        "-W + integral(W) / 30",
        "-W + u*(1 - u) * mean(W) / mean(u*(1 - u))",
    ],
)
def test_an_f_of_mean_zero_keeps_the_mass(f, kind, comm):
    equation = tamed.Equation(f.replace("W", "(4*u*(u - 1)*(u - 0.5))"), 0, kappa=2)
    start = "0.5 - 0.45*tanh((abs(x - 12) - 6) / 1.5) + 0.002*x"
    problem = tamed.Problem(box(40, comm=comm, upper=30), equation, None, start, boundary="neumann")
    masses = tamed.solve(problem, kind(0.2), 20, observables=["mean(u)"]).series["mean(u)"]
    np.testing.assert_allclose(masses, masses[0], rtol=1e-9)


def test_fields_that_trade_mass_keep_their_sum():
    fields = {
        "a": tamed.Field("b - a**3 + mean(a*b) - a*b", g=0, initial="1 + x"),
        "b": tamed.Field("a**3 - b", g=0, kappa=0.1, initial="2*x*x"),
    }
    wanted = {"sum": "mean(a + b)"}
    path = tamed.solve(system(fields, box(16)), tamed.TamedStrang(0.02), 4, observables=wanted)
    np.testing.assert_allclose(path.series["sum"], path.series["sum"][0], rtol=1e-12)


@pytest.mark.parametrize("bounds", [None, [0, 1]])
@pytest.mark.parametrize("kind", [tamed.TamedEuler, tamed.TamedStrang])
@pytest.mark.parametrize("rate", ["1 / (1 + (0.1/u)**2)", "1 / (1 + 0.1/u)", "exp(-0.1/u)"])
def test_a_rate_that_is_finite_at_zero_starts_there(rate, kind, bounds):
    def plain(t, u):
        return 0.2 - eval(rate, {"exp": np.exp, "u": np.maximum(u, 1e-100)})

    problem = uniform(tamed.Equation(f"0.2 - {rate}", 0, bounds=bounds))
    found = tamed.solve(problem, kind(1e-3, "slope"), 1).observables["max"]
    assert found == pytest.approx(solve_ivp(plain, (0, 1), [0], rtol=1e-8).y[0, -1], rel=1e-3)


@pytest.mark.parametrize("kind", [tamed.TamedEuler, tamed.TamedStrang])
def test_a_cubic_fit_is_judged_inside_its_range(kind):
    equation = tamed.Equation("1e-4 * (u - 250) * (u - 300) * (u - 400)")
    path = tamed.solve(uniform(equation, 350), kind(0.01), 40)
    assert path.observables["max"] == pytest.approx(300, abs=1e-3)
    with pytest.warns(tamed.TamedWarning, match="not coercive"):
        tamed.check(uniform(equation, 410), kind(0.01))


@pytest.mark.mpi
@pytest.mark.parametrize("kind", [tamed.TamedEuler, tamed.TamedStrang])
@pytest.mark.parametrize(
    ("f", "start", "time"),
    [("exp(u)", 0, 1), ("1e-2*exp((u - 300)/20)", 300, 2e3), ("u**2", 0.5, 2)],
)
def test_a_runaway_is_told_when_it_blows_up(f, start, time, kind, comm):
    problem = uniform(tamed.Equation(f), start, comm)
    _, message = caught(lambda: tamed.solve(problem, kind(time / 500), 1.4 * time))
    assert time < float(re.search(r"blows up, at t = (\S+) or sooner", message)[1]) < 1.3 * time
    assert "ower dt" not in message


def test_many_fields_share_one_formula_for_their_factor():
    def size(count):
        total = "+".join(f"e{k}**2" for k in range(count))
        fields = {f"e{k}": tamed.Field(f"e{k} - e{k}*({total})", 0) for k in range(count)}
        stages = Discretisation(system(fields), tamed.TamedStrang(0.01)).stages
        return sum(len(set(sympy.preorder_traversal(stage.formula))) for stage in stages)

    assert size(12) < 4.5 * size(6)


@pytest.mark.mpi
@pytest.mark.parametrize(("tilt", "t_end"), [(0, 400), (0.01, 100)])
def test_the_front_of_a_phase_field_goes_at_its_speed(tilt, t_end, comm):
    """The paper's taming weakens the well at 1 alone. The exact speed is 2√2 times the tilt."""
    equation, start = (
        tamed.Equation(f"4*u*(1 - u)*(u - 0.5 + {tilt})"),
        "1/(1 + exp((x - 15)*2**0.5))",
    )
    problem = tamed.Problem(
        box(150, comm=comm, upper=30), equation, None, start, boundary="neumann"
    )

    def distance(taming):
        scheme = tamed.TamedEuler(0.05, taming)
        path = tamed.solve(problem, scheme, t_end, observables={"x": "integral(u)"})
        return path.observables["x"] - 15

    exact = 8**0.5 * tilt * t_end
    assert distance("auto") == pytest.approx(exact, rel=0.03, abs=1e-5)
    with pytest.warns(tamed.TamedWarning, match='Set taming = "slope"'):
        assert distance("drift") < exact - 0.2


@pytest.mark.parametrize("heat", [3.4, 3.53])
def test_a_slab_on_the_edge_of_runaway_is_warned_of(heat):
    """Frank-Kamenetskii's, which has a steady state up to 3.514."""
    problem = tamed.Problem(box(40), tamed.Equation(f"{heat}*exp(u)"), None, 0, boundary=0)
    path, message = caught(lambda: tamed.solve(problem, tamed.TamedEuler(0.02), 20))
    assert path.observables["max"] < 1.1
    scheme = tamed.TamedEuler(20 / round(20 / advised(message)))
    path, message = caught(lambda: tamed.solve(problem, scheme, 20))
    if heat > 3.514:
        assert "blows up" in message
        return
    middle = brentq(lambda m: 8 * math.exp(-m) * math.acosh(math.exp(m / 2)) ** 2 - heat, 0, 1.18)
    assert (path.observables["max"], message) == (pytest.approx(middle, rel=0.01), "")


def test_a_field_that_follows_a_source_forgets_its_lag():
    exact = solve_ivp(lambda t, u: 2 * math.sin(t) - u**3, (0, 98.5), [0], rtol=1e-8).y[0, -1]
    path = tamed.solve(
        uniform(tamed.Equation("-u**3", source="2*sin(t)")), tamed.TamedEuler(0.01), 98.5
    )
    assert path.observables["max"] == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("kind", [tamed.TamedEuler, tamed.TamedStrang])
def test_an_ignition_burns_out_with_the_default_taming_and_observables(kind):
    """f grows only like u, and is stiff. It ends on a zero of f, which is no pole."""
    problem = uniform(tamed.Equation("1e10*exp(-12000/u)*(2000 - u)/1700", kappa=0), 500)
    path = tamed.solve(problem, kind(0.01), 100)
    assert (path.taming, path.observables["max"]) == ("slope", pytest.approx(2000))


def test_bounds_keep_the_mass_of_a_drop_or_warn():
    def masses(f):
        equation = tamed.Equation(f"20*(u - u**3 - {f})", kappa=0.01, bounds=[-1, 1])
        start = "tanh((0.3 - sqrt((x - 0.5)**2 + (y - 0.5)**2)) / 0.0316)"
        problem = tamed.Problem(box(24, 24), equation, None, start, boundary="neumann")
        path = tamed.solve(problem, tamed.TamedEuler(0.005), 5, observables=["mean(u)"])
        return path.series["mean(u)"]

    leaking, message = caught(lambda: masses("mean(u - u**3)"))
    told = int(re.search(r"changed the mass by about (\d+)%", message)[1]) / 100
    assert told == pytest.approx(math.log((1 + leaking[0]) / (1 + leaking[-1])), rel=0.2)
    kept = masses("(1 - u**2) * mean(u - u**3) / mean(1 - u**2)")
    np.testing.assert_allclose(kept, kept[0], rtol=1e-10)


@pytest.mark.filterwarnings("ignore::dolfinx_tamed.TamedWarning")
def test_an_untamed_ignition_fails_and_does_not_hang_in_the_energy():
    problem = uniform(tamed.Equation("1e10*exp(-12000/u)*(2000 - u)/1700", kappa=0), 500)
    with pytest.raises(tamed.NumericalError, match="overflowed"):
        tamed.solve(problem, tamed.TamedEuler(2, "none", assembly="lumped"), 200)
