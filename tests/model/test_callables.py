"""Callables get their arguments by name, and see what a path alone would show them."""

import functools
import math

import numpy as np
import pytest
from scipy.interpolate import make_interp_spline

import dolfinx_tamed as tamed
from support import SELF, box, by_position

STEPPERS = ["batched", "distributed"]


def end_of(equation, noise=None, initial="0.3 + x*y", boundary="neumann", **scheme):
    problem = tamed.Problem(box(3, 2), equation, noise, initial, boundary=boundary)
    return by_position(tamed.solve(problem, tamed.TamedEuler(0.1, "none", **scheme), 1).u)


def decorated(function):
    @functools.wraps(function)
    def wrapper(*arguments):
        return function(*arguments)

    return wrapper


class Ramp:
    def __call__(self, t, x):
        return t * x[0]


def in_place(u, x):
    u *= -1
    x[0] += 1
    return u * x[0]


REACTIONS = [
    (lambda x, u: -u * x[0], "-u*x"),
    (lambda u, x=None: -u * x[0], "-u*x"),
    (lambda *, x, u: -u * x[0], "-u*x"),
    (lambda v, p: -v * p[0], "-u*x"),
    (lambda x, p: -x * p[0], "-u*x"),
    (lambda u, x, y: -u * x * y, "-u*x*y"),
    (lambda u, a=2: -a * u, "-2*u"),
    (lambda v=0: -v, "-u"),
    (lambda x: 1 - 2 * x, "1 - 2*u"),
    (lambda x, y: -x * y[0], "-u*x"),
    (lambda x, y: x * y, "x*y"),
    (lambda x: np.sin(x[1]), "sin(y)"),
    (lambda: 0.5, "0.5"),
    (np.sin, "sin(u)"),
    (np.vectorize(lambda c: -math.sin(c)), "-sin(u)"),
    (np.polynomial.Polynomial([1, -2]), "1 - 2*u"),
    (make_interp_spline([-9, 9], [9, -9], k=1), "-u"),
    (functools.partial(lambda t, u: -t * u, 3), "-3*u"),
    (functools.partial(lambda u, t: -t * u, t=3), "-3*u"),
    (in_place, "-u*(x + 1)"),
]
IN_TIME = [
    (lambda x, t=0: t * x[0], "t*x"),
    (lambda t, x: t * x[0], "t*x"),
    (lambda x, a=2, t=0: a * t * x[0], "2*t*x"),
    (lambda x, *, t: t * x[0], "t*x"),
    (lambda p, s: s * p[0], "t*x"),
    (lambda x, y: x[0] * y, "t*x"),
    (lambda x, y, t: x * y * t, "t*x*y"),
    (lambda x, time=0.0: time * x[0], "t*x"),
    (lambda t: t**2, "t**2"),
    (Ramp(), "t*x"),
    (decorated(lambda t, x: t * x[0]), "t*x"),
    (lambda x, t: math.sin(t) * x[0], "sin(t)*x"),
    (lambda x, t: x[0] if t > 0.45 else 0, "(t > 0.45)*x"),
    (lambda x, t: x[0] * (0.35 < t[0] < 0.45), "(t > 0.35)*(t < 0.45)*x"),
    (lambda x, t: x[0] * t[0], "t*x"),
]


@pytest.mark.parametrize(("function", "text"), REACTIONS)
def test_f_gets_its_arguments_by_name(function, text):
    expected = end_of(tamed.Equation(text))
    np.testing.assert_allclose(end_of(tamed.Equation(function)), expected, atol=1e-12)


@pytest.mark.parametrize(("function", "text"), IN_TIME)
@pytest.mark.parametrize("stepper", STEPPERS)
def test_sources_and_boundaries_get_the_time(function, text, stepper):
    def end(value):
        equation = tamed.Equation(0, source=value, kappa=0.1)
        return end_of(equation, boundary={"default": "neumann", "xmax": value}, stepper=stepper)

    np.testing.assert_allclose(end(function), end(text), atol=1e-10)


@pytest.mark.parametrize(
    "spectrum", [lambda m: 1 / m**2, lambda lam, m=1: 1 / m**2, lambda _, k: 1 / k**2]
)
def test_a_spectrum_gets_m(spectrum):
    problem = tamed.Problem(box(16), tamed.allen_cahn(), tamed.QWiener(4, spectrum))
    assert tamed.check(problem, tamed.TamedEuler(0.01)).noise.trace == pytest.approx(205 / 144)


@pytest.mark.parametrize(
    "exact", [lambda t: t**2 / 2, lambda t, x: t**2 / 2, lambda x, a=2, t=0: t**2 / a]
)
def test_an_exact_solution_gets_its_arguments_by_name(exact):
    problem = tamed.Problem(box(2), tamed.Equation(0, source="t"), boundary="neumann")
    result = tamed.convergence(problem, tamed.TamedEuler(0.25), 1, levels=2, exact=exact)
    assert [level.error for level in result.levels] == pytest.approx([0.125, 0.0625])


def test_observables_and_observers_get_their_arguments_by_name():
    seen, problem = [], tamed.Problem(box(2), tamed.Equation(0), initial=2, boundary="neumann")
    options = {"observers": [lambda u, t: seen.append(t * u.x.array[0])]}
    options["observables"] = {"a": lambda t, u: t + u.x.array[0]}
    result = tamed.solve(problem, tamed.TamedEuler(0.5), 1, **options)
    assert [*seen, result.observables["a"]] == pytest.approx([0, 1, 2, 3])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"f": lambda u, x, rate: u}, "argument rate"),
        ({"f": lambda u, *, rate: u}, "argument rate"),
        ({"source": lambda x, u: u}, "argument u"),
        ({"initial": lambda x, t: t}, "argument t"),
        ({"noise": tamed.QWiener(1, lambda lam: 1 / lam, ["x"])}, "argument lam"),
        ({"f": lambda u: 1j * u}, "not support complex"),
        ({"f": lambda u, rate: rate * u}, "given u, x as rate"),
    ],
)
def test_what_cannot_be_supplied_is_refused_by_name(given, message):
    rest = {key: given[key] for key in given.keys() & {"initial", "noise"}}
    with pytest.raises(tamed.InputError, match=message):
        end_of(tamed.Equation(**{"f": 0} | {k: given[k] for k in given.keys() - rest}), **rest)


def test_an_argument_that_looks_like_a_parameter_is_warned_of():
    with pytest.warns(tamed.TamedWarning, match="not the parameter a"):
        tamed.Equation(0, parameters={"a": 1}, source=lambda x, a: a * x[0])


@pytest.mark.parametrize(
    "f",
    [
        lambda u: -u - np.mean(np.sin(u)),
        lambda u: -u / (1 + abs(u).max()),
        lambda u: np.sin(np.roll(u, 1)) / 9 - u,
        lambda u, x: -u * x[0] / x[0].sum(),
        lambda u: -u * len(u) / 100,
        lambda u: -u - np.sum(u[(u > 4) & (u < 7)]),  # only at the states of the run
    ],
)
@pytest.mark.parametrize("assembly", ["nodal", "quadrature"])
@pytest.mark.filterwarnings("ignore:f changes so fast")  # the last f has large jumps
def test_a_path_is_the_same_alone_and_in_an_ensemble(f, assembly):
    problem = tamed.Problem(box(8), tamed.Equation(f), None, "5 + rand()", boundary="neumann")
    alone, batched = (
        tamed.TamedEuler(0.01, "none", 1, assembly, stepper=k) for k in STEPPERS[::-1]
    )
    expected = tamed.solve(problem, alone, 0.05, sample=1, observables="l2").observables["l2"]
    problem.equation = tamed.Equation(f)
    result = tamed.ensemble(problem, batched, 0.05, 4, observables="l2")
    assert result.values["l2"][1] == pytest.approx(expected, rel=1e-9)


def test_a_mean_in_a_callable_conserves_each_paths_mass():
    equation = tamed.Equation(lambda u: np.sin(u) - np.mean(np.sin(u)), kappa=1e-3)
    problem = tamed.Problem(box(16), equation, None, "rand()", boundary={"periodic": "x"})
    result = tamed.ensemble(problem, tamed.TamedEuler(0.01, "none"), 0.2, 5, observables="mean(u)")
    first = tamed.ensemble(
        problem, tamed.TamedEuler(1e-14, "none"), 1e-14, 5, observables="mean(u)"
    )
    np.testing.assert_allclose(result.values["mean(u)"], first.values["mean(u)"], rtol=1e-11)


def test_a_callable_that_starts_to_mix_paths_in_the_run_is_warned_of():
    equation = tamed.Equation(lambda u: 1 - 1e-3 * np.sum(u[(u > 4) & (u < 7)]))
    problem = tamed.Problem(box(4), equation, None, "3 + 0.1*rand()", boundary="neumann")
    with pytest.warns(tamed.TamedWarning, match="may have mixed the paths"):
        tamed.ensemble(problem, tamed.TamedEuler(0.1, "none"), 2, 4, observables="l2")


def test_pointwise_callables_see_whole_batches():
    sizes, times = [], []

    def f(u):
        sizes.append(u.size)
        return -np.tanh(u)

    def boundary(x, t):
        times.append(len(set(t)))
        return np.sin(t)

    problem = tamed.Problem(box(4), tamed.Equation(f), tamed.QWiener(2, "1"), boundary=boundary)
    tamed.ensemble(problem, tamed.TamedEuler(0.01, "none"), 10, 16, observables="l2")
    assert problem.equation.f_tree.numpy.pointwise
    assert sizes.count(5 * 16) >= 1000 > 5 * sizes.count(5)
    assert len(times) < 200


@pytest.mark.mpi
def test_a_mean_on_a_split_mesh_is_warned_of(comm):
    def solve(f, initial=1):
        problem = tamed.Problem(box(12, comm=comm), tamed.Equation(f), None, initial)
        return tamed.solve(problem, tamed.TamedEuler(0.1, "none"), 0.2, observables="l2")

    solve(lambda u: -np.sin(u))
    solve(lambda u: u - comm.allreduce(u.sum()) / comm.allreduce(u.size))
    for given in [(lambda u: u - u.mean(),), (0, lambda x: x[0] - x[0].mean())] * (comm.size > 1):
        with pytest.warns(tamed.TamedWarning, match="depends on the number of ranks"):
            solve(*given)


def test_a_random_callable_gives_each_sample_its_own_start():
    generator = np.random.default_rng(1)
    problem = tamed.Problem(
        box(3), tamed.Equation(0), None, lambda x: generator.normal(), boundary="neumann"
    )
    with pytest.warns(tamed.TamedWarning, match="random numbers of its own"):
        result = tamed.ensemble(problem, tamed.TamedEuler(1), 1, 20, observables="mean(u)")
    np.testing.assert_allclose(result.values["mean(u)"], np.random.default_rng(1).normal(size=20))


def test_trials_leave_a_users_seed_its_path():
    problem = tamed.Problem(
        box(3), tamed.Equation(0), None, lambda x: np.random.rand(), boundary="neumann"
    )
    np.random.seed(5)
    means = [tamed.solve(problem, tamed.TamedEuler(1), 1).u.x.array[0] for _ in range(3)]
    np.testing.assert_allclose(means, np.random.RandomState(5).rand(3))


def test_other_random_callables_are_warned_of():
    generator = np.random.default_rng(1)
    with pytest.warns(tamed.TamedWarning, match="boundary.default gives different values"):
        end_of(tamed.Equation(0), boundary=lambda x: generator.normal(size=x.shape[1]))


@pytest.mark.mpi
@pytest.mark.parametrize("assembly", ["nodal", "quadrature"])
@pytest.mark.parametrize("refinements", [0, 2])
def test_random_data_keep_their_law(assembly, refinements, comm):
    """Each node is 0 or 1, so each sample has the mean of its nodes on the user's mesh."""

    def means(comm, assembly, refinements):
        domain, scheme = box(4, 3, comm=comm), tamed.TamedEuler(1, assembly=assembly)
        problem = tamed.Problem(domain, tamed.Equation(0), None, "rand() < 0.1", boundary="neumann")
        for _ in range(refinements):
            problem = problem.refined()
        return tamed.ensemble(problem, scheme, 1, 40, observables="mean(u)").values["mean(u)"]

    expected = means(SELF, "nodal", 0)
    assert expected.mean() == pytest.approx(0.1, abs=3 * 0.3 / math.sqrt(40 * 16))
    np.testing.assert_allclose(means(comm, assembly, refinements), expected, atol=1e-8)


def test_the_smooth_part_of_random_data_is_taken_on_the_fine_mesh():
    def start(initial):
        problem = tamed.Problem(box(2), tamed.Equation(0), None, initial, boundary="neumann")
        with tamed.Stepper(problem.refined().refined(), tamed.TamedEuler(1)) as stepper:
            return by_position(stepper.u)

    smooth = start("sin(3*x) + randn()**2") - start("randn()**2")
    np.testing.assert_allclose(smooth, np.sin(3 * np.linspace(0, 1, 9)), atol=1e-14)
