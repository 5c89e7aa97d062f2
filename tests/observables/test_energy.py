"""The observable `energy` against potentials that are known in closed form."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.interpolate import interp1d
from scipy.special import erf, exp1, sici, xlogy

import dolfinx_tamed as tamed
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import evaluate
from dolfinx_tamed.observables.energy import potential
from support import SELF, box

WIDE = [-200, -3, -1e-3, 0, 1e-9, 0.3, 0.31, 1, 301, 5e3]
POSITIVE = [1e-9, 0.02, 0.5, 1, 7, 3e4]


def V(f, u, x=0.0):
    return evaluate(potential(tamed.Equation(f).f_tree), u=np.array(u, float), x=x, y=0, z=0)


def log_cosh(u):
    return np.logaddexp(u, -u) - np.log(2)


def mixing(u):
    return xlogy(u, u) + xlogy(1 - u, 1 - u)


CASES = [
    ("-sin(u)", WIDE, lambda u: 2 * np.sin(u / 2) ** 2),
    (lambda u: -np.sin(u), WIDE, lambda u: 2 * np.sin(u / 2) ** 2),
    ("-sin(1e9*u)", [-2e-7, 1e-12, 3e-9], lambda u: 2e-9 * np.sin(5e8 * u) ** 2),
    ("-u + (u > 0.3)", WIDE, lambda u: u * u / 2 - np.maximum(u - 0.3, 0)),
    (lambda u: (u > 0.3) - u, WIDE, lambda u: u * u / 2 - np.maximum(u - 0.3, 0)),
    ("-tanh(u - 300)", [-5, 1, 299, 301, 1e4], lambda u: log_cosh(u - 300) - log_cosh(300)),
    ("-floor(u)", [0.5, 7.25, 300.5], lambda u: u // 1 * (u - (u // 1 + 1) / 2)),
    (
        "-exp(-1e6*(u - 273)**2)",
        [273, 400],
        lambda u: np.pi**0.5 / 2e3 * (1 + erf(1e3 * (u - 273))),
    ),
    ("1 - exp(u)", [-40, -0.01, 0.5, 50, 500], lambda u: np.expm1(u) - u),
    ("-u**99", [-1.1, 0.5, 2], lambda u: u**100 / 100),
    ("-sin(u)/u", WIDE, lambda u: sici(u)[0]),
    ("-log(u)", [0, *POSITIVE], lambda u: xlogy(u, u) - u),
    ("-log(-u)", [0, -2], lambda u: xlogy(u, -u) - u),
    ("-u**-0.9", POSITIVE, lambda u: 10 * u**0.1),
    ("-log(u/(1 - u))", [0, 1e-6, 0.4, 0.999999], mixing),
    ("-log((1 + u)/(1 - u))", [-1, -0.9, 0.1, 1], lambda u: 2 * mixing((1 + u) / 2) + np.log(4)),
    ("-u/(0.01 + u)", [-0.005, 1e-3, 1, 300], lambda u: u - 0.01 * np.log1p(100 * u)),
    ("-exp(-1/u)", [0.02, 0.5, 40], lambda u: u * np.exp(-1 / u) - exp1(1 / u)),
    ("-u/(exp(u) - 1)", [1.0], lambda u: quad(lambda v: v / np.expm1(v), 0, 1)[0]),
    # V(0) = 0 is impossible for these.
    ("-1/u", [*POSITIVE, -2], lambda u: np.log(abs(u))),
    ("-1/u**12", [0.5, 3], lambda u: (1 - u**-11) / 11),
    ("-1/u + 1/(0.5 - u)", [0.1, 0.4], lambda u: np.log(16 * u * (0.5 - u))),
    ("-1/(u - 200)", [201, 250, 1000], lambda u: np.log((u - 200) / 100)),
    ("-sqrt(u - 250)", [250, 251, 300], lambda u: (u - 250) ** 1.5 / 1.5),
    (lambda u: interp1d([250, 400], [0, -150])(u), [260, 399], lambda u: (u - 250) ** 2 / 2),
]


@pytest.mark.parametrize(("f", "u", "exact"), CASES)
def test_potentials(f, u, exact):
    np.testing.assert_allclose(V(f, u), exact(np.array(u, float)), rtol=1e-9)


@pytest.mark.parametrize(
    ("f", "exact"),
    [
        ("x - (1 + x)*sin(u)", lambda u, x: (1 + x) * (1 - np.cos(u)) - x * u),
        ("where(x < 0.5, -1/u, -u)", lambda u, x: np.where(x < 0.5, np.log(u), u * u / 2)),
        ("-sin(u - x)", lambda u, x: np.cos(x) - np.cos(u - x)),
        ("-(u > x)", lambda u, x: np.maximum(u - x, 0)),
        (lambda u, x: -x[0] * np.log(u), lambda u, x: x * (u * np.log(u) - u)),
        (lambda u, x: -x[0] / u, lambda u, x: x * np.log(u)),
        (
            lambda u, x: -np.tanh(u - 99 - x[0]),
            lambda u, x: log_cosh(u - 99 - x) - log_cosh(99 + x),
        ),
    ],
)
def test_potentials_in_x(f, exact):
    u, x = np.array([[0.25], [1], [3], [200]]), np.array([0.1, 0.7])
    np.testing.assert_allclose(V(f, u, x), exact(u, x), rtol=1e-9)


@pytest.mark.parametrize("f", ["-sin(u)", "1 - exp(u)", "1/u", "1/(u - 0.3)", "-sin(u - x)"])
def test_a_value_does_not_depend_on_what_came_before(f):
    u = np.array([1e-7, 0.31, -0.4, 3, 170])
    tree = potential(tamed.Equation(f).f_tree)
    one_by_one = [float(evaluate(tree, u=value, x=0.5)) for value in u]
    assert one_by_one == V(f, u[::-1], 0.5)[::-1].tolist() == evaluate(tree, u=u, x=0.5).tolist()


def test_what_has_no_value_is_not_a_number():
    assert np.isnan(V("log(u)", [-1, np.nan, np.inf])).all()
    assert np.isnan(V("sin(u)", [1e12])).all()


def test_a_polynomial_stays_compiled():
    assert not s.uses_python(potential(tamed.Equation("sin(x)*u - u**3").f_tree))


@pytest.mark.parametrize("stepper", ["batched", "distributed"])
def test_the_energy_of_a_run(stepper):
    problem = tamed.Problem(box(8), tamed.Equation("-sin(u)"), None, 200, boundary="neumann")
    path = tamed.solve(problem, tamed.TamedEuler(0.01, stepper=stepper), 0.05)
    np.testing.assert_allclose(path.series["energy"], 1 - np.cos(path.series["max"]), rtol=1e-9)


@pytest.mark.mpi
def test_the_number_of_ranks_does_not_matter(comm):
    def energy(where):
        equation = tamed.Equation("-sin(u) - tanh(u*x)")
        problem = tamed.Problem(box(2, comm=where), equation, None, "1 + 90*x", boundary="neumann")
        return tamed.solve(problem, tamed.TamedEuler(0.01), 0.01).series["energy"][0]

    assert energy(comm) == pytest.approx(energy(SELF), rel=1e-13)
