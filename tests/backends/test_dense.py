"""Steps against the design's formulas, worked out with dense matrices."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from dolfinx import fem
from scipy.optimize import fsolve

import dolfinx_tamed as tamed
from dolfinx_tamed.noise.streams import Brownian, Normals
from support import Dense, distorted, sine_modes

CELLS = {1: (11,), 2: (5, 4), 3: (3, 4, 3)}
ASSEMBLIES = ["nodal", "lumped", "quadrature"]
# f as text and as a function, its q, and its L.
DRIFTS = {
    "cubic": ("0.7 + 3*u - 2*u**3", lambda u: 0.7 + 3 * u - 2 * u**3, 2, 2),
    "quintic": ("1 + u**2 - 20*u**5", lambda u: 1 + u**2 - 20 * u**5, 4, 20),
}
TAU, KAPPA = 0.01, 0.6


def initial(x):
    return 0.3 + np.cos(2 * x[0] + x[1] - x[2])


def g(u):
    return 0.5 + u**2 / 4


def first_state(dense, assembly, boundary=0.0, degree=4):
    if assembly == "quadrature":
        return dense.solve(dense.M, dense.load(initial, degree=degree), boundary)
    return np.where(dense.fixed, boundary, initial(dense.x))


def next_state(dense, assembly, r, z, dW, boundary=0.0, degree=4):
    M = dense.mass(assembly)
    b = dense.load(r, z, dW, degree=degree) if assembly == "quadrature" else M @ r(dense.x, z, dW)
    return dense.solve(M + TAU * KAPPA * dense.K, b, boundary)


@pytest.mark.parametrize("dim", CELLS)
@pytest.mark.parametrize("assembly", ASSEMBLIES)
@pytest.mark.parametrize("taming", ["both", "drift", "none", "auto"])
@pytest.mark.parametrize(("drift", "scale"), [("cubic", 1), ("cubic", 2.5), ("quintic", "auto")])
@pytest.mark.filterwarnings(
    "ignore:.*large values (start to )?grow", "ignore:The taming", "ignore:.*too fine for the mesh"
)
def test_steps_equal_the_dense_computation(dim, assembly, taming, drift, scale, backend):
    text, f, q, L = DRIFTS[drift]
    alpha, degree = max(1, TAU * L**2) if scale == "auto" else scale, 4 if q == 2 else 6

    def r(x, u, dW):
        f_factor = 1 if taming == "none" else np.sqrt(1 + alpha * TAU * abs(u) ** (2 * q))
        g_factor = (
            np.sqrt(1 + np.sqrt(alpha * TAU) * abs(u) ** q) if taming in ("both", "auto") else 1
        )
        return u + TAU * f(u) / f_factor + g(u) / g_factor * dW

    equation = tamed.Equation(text, "0.5 + u**2/4", kappa=KAPPA)
    problem = tamed.Problem(distorted(*CELLS[dim]), equation, initial=initial)
    dense, dW, random = Dense(problem.V), fem.Function(problem.V), np.random.default_rng(1)
    z = first_state(dense, assembly, degree=degree)
    with tamed.Stepper(
        problem, tamed.TamedEuler(TAU, taming, scale, assembly, **backend)
    ) as stepper:
        np.testing.assert_allclose(stepper.u.x.array, z, atol=1e-12)
        for _ in range(3):
            dW.x.array[:] = 0.1 * random.standard_normal(len(z))
            stepper.step(dW)
            z = next_state(dense, assembly, r, z, dW.x.array, degree=degree)
        np.testing.assert_allclose(stepper.u.x.array, z, atol=1e-12)
        assert stepper._stepper.name == backend["stepper"]
        assert stepper.t == pytest.approx(3 * TAU)


@pytest.mark.parametrize("dim", CELLS)
@pytest.mark.parametrize("assembly", ASSEMBLIES)
@pytest.mark.parametrize("callables", [False, True])
@pytest.mark.parametrize("taming", ["drift", "slope"])
@pytest.mark.filterwarnings(
    "ignore:.*large values (start to )?grow", "ignore:The taming", "ignore:.*too fine for the mesh"
)
def test_the_widest_problem_equals_the_dense_computation(dim, assembly, backend, callables, taming):
    """Sine noise, Stratonovich, Milstein, a source, f and g in x, and boundary values in time."""
    functions = {
        "f": lambda u, x: (1 + x[0]) * (u - u**3),
        "g": lambda u, x: np.sqrt(1 + u**2) * (2 - x[0]),
        "source": lambda x, t: np.sin(30 * t) + x[0],
    }
    texts = {"f": "(1 + x)*(u - u**3)", "g": "sqrt(1 + u**2)*(2 - x)", "source": "sin(30*t) + x"}
    value = (lambda x, t: 1 + x[0] + 20 * t) if callables else "1 + x + 20*t"
    problem = tamed.Problem(
        distorted(*CELLS[dim]),
        tamed.Equation(**(functions if callables else texts), kappa=KAPPA, calculus="stratonovich"),
        tamed.QWiener([2] * dim, "30 / lam + 1 / m", "sine"),
        initial,
        boundary={"default": "neumann", "xmax": value},
    )
    dense = Dense(problem.V)
    dense.fixed = dense.x[0] > 1 - 1e-12
    lam, modes = sine_modes(dense.x, [2] * dim, [1] * dim)
    q = 30 / lam + 1 / np.arange(1, len(lam) + 1)
    z, variance, M = first_state(dense, assembly, 2.0), q @ modes**2, dense.mass(assembly)
    for n in range(4):

        def r(x, u, dW, s2, t=n * TAU):
            slope = u * (2 - x[0]) ** 2
            f, source = functions["f"](u, x) + slope * s2 / 2, functions["source"](x, t)
            noise, milstein = functions["g"](u, x) * dW, slope * (dW**2 - TAU * s2) / 2
            if taming == "drift":
                return u + TAU * (f / np.sqrt(1 + TAU * u**4) + source) + noise + milstein
            s = np.hypot(1, TAU * ((1 + x[0]) * (1 - 3 * u**2) + (2 - x[0]) ** 2 * s2 / 2))
            return u + (TAU * (f + source) + milstein) / s + noise / np.sqrt(s)

        dW = (np.sqrt(TAU * q) * Normals(np.arange(len(q))).draw(Brownian(5), 3, n)) @ modes
        if assembly == "quadrature":
            b = dense.load(r, z, dW, variance, degree=4)
        else:
            b = M @ r(dense.x, z, dW, variance)
        z = dense.solve(M + TAU * KAPPA * dense.K, b, 2 + 20 * TAU * (n + 1))
    scheme = tamed.TamedMilstein(TAU, taming, assembly=assembly, **backend)
    path = tamed.solve(problem, scheme, 4 * TAU, seed=5, sample=3)
    # A callable's g′ is a central difference, and here the slope taming needs its g″ too.
    inexact = {"drift": 1e-8, "slope": 1e-6}[taming]
    np.testing.assert_allclose(path.u.x.array, z, atol=inexact if callables else 1e-10)


@pytest.mark.parametrize("dim", CELLS)
@pytest.mark.parametrize("assembly", ASSEMBLIES)
@pytest.mark.parametrize("accelerate", [False, True])
def test_backward_euler_solves_the_implicit_equation(dim, assembly, accelerate):
    text, f, *_ = DRIFTS["cubic"]
    equation = tamed.Equation(text, "0.5 + u**2/4", kappa=KAPPA)
    problem = tamed.Problem(distorted(*CELLS[dim]), equation, initial=initial, boundary=0.4)
    dense, dW = Dense(problem.V), fem.Function(problem.V)
    dW.x.array[:] = 0.1 * np.random.default_rng(2).standard_normal(len(dense.M))
    z, M = first_state(dense, assembly, 0.4), dense.mass(assembly)

    def defect(new):
        def r(x, old, new, dW):
            return old + TAU * f(new) + g(old) * dW

        fields = (z, new, dW.x.array)
        b = dense.load(r, *fields, degree=4) if assembly == "quadrature" else M @ r(0, *fields)
        return new - dense.solve(M + TAU * KAPPA * dense.K, b, 0.4)

    options = {"snes_rtol": 1e-12}
    with tamed.Stepper(
        problem,
        tamed.BackwardEuler(TAU, assembly=assembly, petsc_options=options, accelerate=accelerate),
    ) as stepper:
        stepper.step(dW)
        np.testing.assert_allclose(stepper.u.x.array, fsolve(defect, z, xtol=1e-12), atol=1e-10)


@pytest.mark.parametrize("dim", CELLS)
@pytest.mark.parametrize("assembly", ASSEMBLIES)
@pytest.mark.parametrize("noise", ["0.5 + u**2/4", "2 + x"])
@pytest.mark.filterwarnings(
    "ignore:.*large values (start to )?grow", "ignore:The taming", "ignore:.*too fine for the mesh"
)
def test_the_slope_taming_equals_the_dense_computation(dim, assembly, noise, backend):
    def r(x, u, dW):
        s = np.sqrt(1 + (TAU * 30 * np.exp(u)) ** 2)
        amplitude = g(u) / np.sqrt(s) if "u" in noise else 2 + x[0]
        return u + TAU * (5 - 30 * np.exp(u) + x[0]) / s + amplitude * dW

    equation = tamed.Equation("5 - 30*exp(u)", noise, kappa=KAPPA, source="x")
    problem = tamed.Problem(distorted(*CELLS[dim]), equation, initial=initial, boundary=0.4)
    dense, dW, random = Dense(problem.V), fem.Function(problem.V), np.random.default_rng(1)
    z = first_state(dense, assembly, 0.4, degree=6)
    with tamed.Stepper(problem, tamed.TamedEuler(TAU, assembly=assembly, **backend)) as stepper:
        for _ in range(3):
            dW.x.array[:] = 0.1 * random.standard_normal(len(z))
            stepper.step(dW)
            z = next_state(dense, assembly, r, z, dW.x.array, 0.4, degree=6)
        np.testing.assert_allclose(stepper.u.x.array, z, atol=1e-12)


@pytest.mark.filterwarnings("ignore:.*large values (start to )?grow")
def test_quadrature_is_the_galerkin_integral_for_polynomials(backend):
    """Untamed, a cubic f times a basis function has degree 4, and a far finer rule agrees."""
    text, f, *_ = DRIFTS["cubic"]
    problem = tamed.Problem(distorted(3, 3, 3), tamed.Equation(text, "u", kappa=KAPPA), initial="x")
    dense, dW = Dense(problem.V), fem.Function(problem.V)
    dW.interpolate(initial)
    with tamed.Stepper(
        problem, tamed.TamedEuler(TAU, "none", assembly="quadrature", **backend)
    ) as stepper:
        z = stepper.u.x.array.copy()
        stepper.step(dW)
        exact = next_state(
            dense, "quadrature", lambda x, u, w: u + TAU * f(u) + u * w, z, dW.x.array, degree=12
        )
        np.testing.assert_allclose(stepper.u.x.array, exact, atol=1e-13)


def test_a_linear_f_is_not_tamed(backend):
    problem = tamed.Problem(
        distorted(9), tamed.Equation("2 - 3*u", "u", kappa=KAPPA), initial=initial
    )
    dense, dW = Dense(problem.V), fem.Function(problem.V)
    dW.x.array[:] = 0.2
    with tamed.Stepper(problem, tamed.TamedEuler(TAU, "both", **backend)) as stepper:
        z = stepper.u.x.array.copy()
        stepper.step(dW)
        exact = next_state(
            dense, "nodal", lambda x, u, w: u + TAU * (2 - 3 * u) + u * w, z, dW.x.array
        )
        np.testing.assert_allclose(stepper.u.x.array, exact, atol=1e-13)
