"""No scale is special: kelvin, nanometres and hours give the answers of the unit square."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

import dolfinx_tamed as tamed
from support import box, by_position, distorted, from_arrays, slow_after

WAYS = {
    "batched": lambda dt, **k: tamed.TamedEuler(dt, stepper="batched", **k),
    "distributed": lambda dt, **k: tamed.TamedEuler(dt, stepper="distributed", **k),
    "backward": tamed.BackwardEuler,
}
ASSEMBLIES = ["nodal", "lumped", "quadrature"]


def uniform(f, start, dt, t_end, **options):
    problem = tamed.Problem(box(4), tamed.Equation(f, **options), None, start, boundary="neumann")
    return tamed.solve(problem, tamed.TamedEuler(dt), t_end, observables={"u": "mean(u)"})


def hot_plate(comm=MPI.COMM_SELF):
    capacity = 8960 * 386 * 0.01
    loss = f"-(2*(u - 300) + 5.670373e-8*(u**4 - 300**4)) / {capacity}"
    equation = tamed.Equation(loss, kappa=4 / capacity)
    boundary = {"default": "neumann", "xmin": 1000}
    return tamed.Problem(box(40, comm=comm), equation, None, 300, boundary=boundary)


@pytest.mark.mpi
def test_a_hot_plate_in_kelvin(comm):
    def rate(t, u, cells=200):
        curvature = np.diff(np.r_[1000, u, u[-2]], 2) * cells**2
        return (4 * curvature - 2 * (u - 300) - 5.670373e-8 * (u**4 - 300.0**4)) / (89.6 * 386)

    exact = solve_ivp(rate, (0, 5000), np.full(200, 300.0), "Radau", rtol=1e-7).y[-1, -1]
    path = tamed.solve(hot_plate(comm), tamed.TamedEuler(5), 5000, observables=["at(1)"])
    assert (path.taming, path.observables["at(1)"]) == ("slope", pytest.approx(exact, abs=0.15))


@pytest.mark.filterwarnings("ignore:The step's bias")
def test_every_level_of_a_study_has_the_coarsest_levels_taming():
    """At dt/4 and below the rule alone would pick the paper's, whose error has another sign."""
    problem = tamed.Problem(box(2), tamed.Equation("-0.05*u**3"), None, 4, boundary="neumann")
    auto, slope = (tamed.TamedEuler(1.5e-3, taming) for taming in ("auto", "slope"))
    for study in (
        lambda scheme: tamed.convergence(problem, scheme, 0.03, levels=2),
        lambda scheme: tamed.mlmc(problem, scheme, 0.03, 1e-3),
        lambda scheme: tamed.ensemble(problem, scheme, 0.03, 2, bias=True),
    ):
        np.testing.assert_equal(study(auto).summary(), study(slope).summary())


def test_radiative_cooling_in_kelvin():
    exact = solve_ivp(lambda t, u: -1e-8 * (u**4 - 300.0**4), (0, 1), [400.0], rtol=1e-10).y[0, -1]
    path = uniform("-1e-8 * (u*abs(u)**3 - 300**4)", 400, 1e-3, 1)
    assert path.observables["u"] == pytest.approx(exact, abs=0.05)


def test_a_slow_reaction_in_seconds():
    exact = 0.1 * np.exp(3) / np.sqrt(0.99 + 0.01 * np.exp(6))
    path = uniform("(u - u**3) / 1e6", 0.1, 1e4, 3e6, kappa=1e-14)
    assert path.observables["u"] == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("start", slow_after(1, [700, 50]))
@pytest.mark.parametrize("f", ["1 - exp(u)", lambda u: 1 - np.exp(u)])
def test_an_exponential_reaction_comes_down_from_any_height(f, start):
    assert abs(uniform(f, start, 0.1, 400).observables["u"]) < 1e-14


@pytest.mark.parametrize("f", ["1 - sqrt(u)", lambda u: 1 - np.sqrt(u), "1 - u**0.3"])
@pytest.mark.parametrize("way", WAYS)
def test_an_infinite_slope_does_not_hold_the_state(f, way):
    power = 0.3 if f == "1 - u**0.3" else 0.5
    exact = solve_ivp(lambda t, u: 1 - abs(u) ** power, (0, 1), [0.0], rtol=1e-9).y[0, -1]
    problem = tamed.Problem(box(4), tamed.Equation(f), None, 0, boundary="neumann")
    scheme = WAYS[way](1e-3, taming="auto" if way == "backward" else "slope")
    assert tamed.solve(problem, scheme, 1).observables["max"] == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("assembly", ASSEMBLIES)
@pytest.mark.parametrize("dt", [0.01, 1e4])
def test_an_insulated_film_keeps_its_heat(way, assembly, dt):
    """τκ/h² is up to 1e17, so that M + τκK holds nothing of M."""
    equation = tamed.Equation(f"(301 - u) / {100 * dt}", kappa=1e-4)
    start = "300 + 400*cos(pi*x/1e-6)"
    problem = tamed.Problem(box(400, upper=1e-6), equation, None, start, boundary="neumann")
    path = tamed.solve(problem, WAYS[way](dt, assembly=assembly), 20 * dt)
    left = 1.01**-20 if way == "backward" else 0.99**20
    np.testing.assert_allclose(path.u.x.array, 301 - left, rtol=0, atol=1e-8)


@pytest.mark.mpi
@pytest.mark.parametrize("way", WAYS)
def test_each_piece_of_a_mesh_keeps_its_own_heat(way, comm):
    x = np.r_[np.linspace(0, 1, 9), np.linspace(2, 3, 9), np.linspace(4, 5, 9)][:, None]
    cells = [[k, k + 1] for k in range(26) if k % 9 != 8]
    domain = from_arrays(x, cells, MPI.COMM_SELF if way == "batched" else comm)
    boundary = {"default": "neumann", "xmax": 7}
    problem = tamed.Problem(domain, tamed.Equation(0), None, "x", boundary=boundary)
    found = by_position(tamed.solve(problem, WAYS[way](1e17), 2e17).u)
    np.testing.assert_allclose(found, np.repeat([0.5, 2.5, 7], 9), rtol=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize("way", ["distributed", "backward"])
def test_a_stiff_insulated_block_keeps_its_heat(way, comm):
    domain = box(12, 12, 12, comm=comm, upper=1e-8)
    equation = tamed.Equation(0, kappa=1e-4, source=1e-4)
    problem = tamed.Problem(domain, equation, None, "1e8*x - 0.25", boundary="neumann")
    found = by_position(tamed.solve(problem, WAYS[way](1e4), 3e4).u)
    np.testing.assert_allclose(found, 3.25, rtol=1e-9)


@pytest.mark.parametrize("stepper", ["batched", "distributed"])
def test_the_tiny_values_ahead_of_a_front_keep_their_sign(stepper):
    domain, equation = box(400, upper=200), tamed.Equation("u*(1 - u)")
    problem = tamed.Problem(domain, equation, None, "1e-30 + (x < 5)", boundary="neumann")
    scheme = tamed.TamedEuler(0.01, assembly="lumped", stepper=stepper)
    path = tamed.solve(problem, scheme, 1, observables=["at(200)"])
    assert path.observables["at(200)"] == pytest.approx(1e-30 * 1.01**100, rel=1e-9, abs=0)


@pytest.mark.mpi
def test_a_small_signal_on_a_sloping_background(comm):
    def signal(slope):
        domain = box(40, 40, comm=comm)
        background, mode = f"{slope}*(3 + x)", "1e-5*sin(pi*x)*sin(pi*y)"
        problem = tamed.Problem(
            domain, tamed.Equation(0), None, f"{background} + {mode}", boundary=background
        )
        wanted = {"a": f"(at(0.5, 0.5) - 3.5*{slope}) / 1e-5"}
        return tamed.solve(problem, tamed.TamedEuler(1e-3), 0.02, observables=wanted).observables

    assert signal(100) == pytest.approx(signal(0), rel=1e-4)


@pytest.mark.parametrize("size", [1, 1e-9])
def test_a_callable_g_has_stratonovichs_drift_at_any_size(size):
    def end(g):
        equation = tamed.Equation(0, g, calculus="stratonovich")
        noise = tamed.QWiener(1, "1")
        problem = tamed.Problem(box(2), equation, noise, size / 2, boundary="neumann")
        return tamed.solve(problem, tamed.TamedMilstein(1e-3), 1).observables["max"] / size

    exact = end(f"{size}*sqrt(1 + (u/{size})**2)")
    assert end(lambda u: size * np.sqrt(1 + (u / size) ** 2)) == pytest.approx(exact, rel=1e-7)


def rescaled(choice, comm, a=1.0, b=0.0, c=1.0, length=1.0, corner=0.0, taming="slope"):
    """One problem with u = a v + b, t = c s and x = length ξ + corner, brought back to v, s, ξ."""
    cells, noise, boundary, way, assembly, calculus = choice
    dim, volume = len(cells), length ** len(cells)
    domain = distorted(*cells, comm=MPI.COMM_SELF if way == "batched" else comm)
    domain.geometry.x[:, :dim] = domain.geometry.x[:, :dim] * length + corner
    known = {"a": a, "b": b, "c": c, "l": length, "x0": corner, "volume": volume}
    v, xi = "((u - b)/a)", "((x - x0)/l)"
    equation = tamed.Equation(
        f"a/c * 9*({v} - (1 + {xi})*{v}**3)",
        f"a/sqrt(c) * (0.4 + 0.2*sin({v}))",
        known,
        kappa=0.3 * length**2 / c,
        source=f"a/c * sin(40*t/c + {xi})",
        calculus=calculus,
    )
    wiener = {
        "auto": lambda: tamed.QWiener(3, "volume / (1 + lam*l**2)"),
        "laplace": lambda: tamed.QWiener(3, "volume / (1 + lam*l**2)", "laplace"),
        "white": lambda: tamed.QWiener(basis="white"),
        "matern": lambda: tamed.QWiener(basis="matern", length="0.9*l"),
        "kernel": lambda: tamed.QWiener(5, basis="kernel", covariance="1 + exp(-(r/l)**2/0.01)/99"),
    }[noise]()
    if noise == "white":
        equation = replace(equation, g=f"sqrt(volume) * 0.1 * {equation.g}")
    if noise == "white" or (noise == "matern" and np.prod(cells) > 200):  # slow
        equation = replace(equation, calculus="ito")
    boundary = {
        "fixed": "b",
        "moving": {"default": "neumann", "xmax": "b + a*cos(30*t/c)"},
        "insulated": "neumann",
        "periodic": {"default": "neumann", "periodic": "x"},
    }[boundary]
    if "periodic" in boundary:
        domain = box(*cells, comm=domain.comm, lower=corner, upper=corner + length)
    start = f"b + a*(cos(3*{xi}) + 0.1*randn())"
    problem = tamed.Problem(domain, equation, wiener, start, boundary=boundary)
    options = {"assembly": assembly} | ({} if way == "backward" else {"taming": taming})
    edge = ", ".join(["x0 + l"] + ["x0 + 0.37*l"] * (dim - 1))
    wanted = {"h1": "h1 * l / abs(a) / sqrt(volume)", "at": f"(at({edge}) - b)/a"}
    wanted |= {"mean": f"mean({v}**2)", "max": f"max({v})"}
    path = tamed.solve(problem, WAYS[way](4e-3 * c, **options), 0.04 * c, observables=wanted)
    return np.array(list(path.series.values()))


@pytest.mark.filterwarnings("ignore:With white noise in")
@pytest.mark.mpi
@pytest.mark.parametrize("trial", slow_after(10, range(20)))  # each noise with each boundary
def test_rescaled_problems_have_one_answer(trial, comm):
    random, way = np.random.default_rng(trial), list(WAYS)[trial % 3]
    if way == "batched" and MPI.COMM_WORLD.size > 1:
        pytest.skip("each rank would only repeat the serial test")

    def pick(*options):
        return options[random.integers(len(options))]

    choice = (
        pick(
            (17,), (7, 6), (44, 40), (4, 5, 4), (13, 12, 11)
        ),  # no ties that rounding would reorder
        ["auto", "laplace", "white", "matern", "kernel"][trial % 5],
        ["fixed", "moving", "insulated", "periodic"][trial % 4],
        way,
        pick(*ASSEMBLIES),
        pick("ito", "stratonovich"),
    )
    a, c, length = 10 ** random.uniform([-12, -9, -9], [12, 9, 6])
    b, corner = a * pick(0, -10, 3e7), length * pick(0, -3, 1e6)
    found = rescaled(choice, comm, a, b, c, length, corner)
    plain = rescaled(choice, comm)
    np.testing.assert_allclose(found, plain, rtol=2e-6, atol=2e-6)
    if way != "backward":  # the default may be another taming in other units, but a harmless one
        found = rescaled(choice, comm, a, b, c, length, corner, "auto")
        assert np.all(abs(found - plain) <= 0.02 * abs(plain).max(axis=1, keepdims=True) + 2e-6)


@pytest.mark.parametrize("trial", slow_after(20, range(80)))
def test_the_default_taming_is_right_in_any_units_and_from_any_start(trial):
    random = np.random.default_rng(trial)
    f = ["v - v**3", "-v*abs(v)", "v*(1 - v)", "1 - v**5", "-v - v**3"][trial % 5]
    start, t_end = 10 ** random.uniform(-1, 0.7), random.uniform(0.5, 5)
    a, c = 10 ** (random.uniform(-1, 1, 2) * random.choice([2, 10]))  # also near the rule's edge
    b = a * random.choice([0, 0, 30])
    rate = sympy.lambdify("v", f)
    exact = solve_ivp(lambda t, v: rate(v), (0, t_end), [start], "Radau", rtol=1e-8, atol=1e-12).y[
        0, -1
    ]
    equation = tamed.Equation(
        f"a/c * ({f.replace('v', '((u - b)/a)')})", 0, {"a": a, "b": b, "c": c}, kappa=1 / c
    )
    problem = tamed.Problem(box(2), equation, None, b + a * start, boundary="neumann")
    path = tamed.solve(problem, tamed.TamedEuler(c * t_end / 4000), c * t_end)
    assert (path.observables["max"] - b) / a == pytest.approx(exact, rel=0.025)


def rescaled_system(choice, comm, a=(1, 1), b=(0, 0), c=1.0, length=1.0):
    """The same for two fields, each with its own a and b, with a material, a flux and bounds."""
    kind, stepper, cells, has_bounds = choice
    known = {"a1": a[0], "a2": a[1], "b1": b[0], "b2": b[1], "c": c, "l": length}
    v, w = "((v - b1)/a1)", "((w - b2)/a2)"
    first = tamed.Field(
        f"a1/c * 9*({v} - {v}**3 - {w} + mean({v}*{w}) + t/c)",
        f"a1/sqrt(c) * (0.3 + 0.2*{w})",
        kappa="l*l/c * (0.1 + (x > 0.4*l))",
        initial="b1 + a1*cos(3*x/l)",
        boundary={"default": "neumann", "xmax": {"flux": "(a1 + b1)*l/c", "transfer": "l/c"}},
    )
    second = tamed.Field(
        f"a2/c * 3*({v}**2 * (1 - {w}) - {w})",
        f"a2/sqrt(c) * {w}*(1 - {w})",
        kappa="0.05*l*l/c",
        initial="b2 + a2*(0.2 + 0.6*rand())",
        bounds=["b2", "b2 + a2"] if has_bounds else None,
    )
    domain = box(*cells, comm=MPI.COMM_SELF if stepper == "batched" else comm, upper=length)
    noise, system = (
        tamed.QWiener(3, length ** len(cells)),
        tamed.System({"v": first, "w": second}, known),
    )
    problem = tamed.Problem(domain, system, noise, boundary={"default": "neumann", "xmin": "b2"})
    wanted = [f"mean({v}*{w})", f"max({v})", f"min({w} - {v})"]
    path = tamed.solve(problem, kind(4e-3 * c, stepper=stepper), 0.04 * c, observables=wanted)
    return np.array(list(path.series.values()))


@pytest.mark.parametrize("trial", range(6))
def test_rescaled_systems_have_one_answer(trial, comm):
    random, kinds = np.random.default_rng(trial), [tamed.TamedEuler, tamed.TamedStrang]
    stepper = ["batched", "distributed"][random.integers(2)]
    choice = kinds[trial % 2], stepper, [(17,), (7, 6)][random.integers(2)], trial % 3 == 0
    *a, c, length = 10 ** random.uniform([-12, -12, -9, -9], [12, 12, 9, 6])
    found = rescaled_system(choice, comm, a, a * random.choice([0, -10, 3e7], 2), c, length)
    np.testing.assert_allclose(found, rescaled_system(choice, comm), rtol=2e-6, atol=2e-6)
