"""Backward Euler for systems and means, and means under quadrature, against dense computations."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import pytest
from scipy.optimize import root

import dolfinx_tamed as tamed
from dolfinx_tamed import Field
from dolfinx_tamed.expressions.symbols import u
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.schemes.stages import Solve
from support import SELF, Dense, box, by_position, distorted, from_arrays
from warned import caught

FIELDS = {
    "a": Field("a - a**3 - b*mean(c**2)", "1 + b", initial="1 + x*y", boundary="1 + x*y + t"),
    "b": Field("a*c - mean(b - mean(a))", 0, kappa=0.3, initial="cos(3*x)", boundary="neumann"),
    "c": Field("sin(a) - c", 0, kappa=0, source="t*y", initial="x", boundary="neumann"),
}


@pytest.mark.parametrize("assembly", ["nodal", "lumped", "quadrature"])
def test_a_system_with_means_solves_the_dense_equations(assembly):
    tau, problem = 0.1, tamed.Problem(distorted(4, 3), tamed.System(FIELDS))
    dense, random = Dense(problem.V), np.random.default_rng(1)
    x, M, weights = dense.x, dense.mass(assembly), dense.M.sum(axis=1)

    def load(function, *nodal):
        if assembly == "quadrature":
            return dense.load(function, *nodal, degree=4)
        return M @ function(x, *nodal)

    def mean(function, *nodal):
        return load(function, *nodal).sum()

    def residual(flat, old, dW, t):
        a, b, c = flat.reshape(3, -1)
        first, second = mean(lambda _, c: c**2, c), weights @ (b - weights @ a)
        noise = load(lambda _, b, dW: (1 + b) * dW, old[1], dW)
        sides = [
            noise + tau * load(lambda _, a, b: a - a**3 - b * first, a, b) - tau * dense.K @ a,
            tau * load(lambda _, a, c: a * c - second, a, c) - 0.3 * tau * dense.K @ b,
            tau * load(lambda x, a, c: np.sin(a) - c + t * x[1], a, c),
        ]
        rows = (flat.reshape(3, -1) - old) @ M - sides
        rows[0, dense.fixed] = (a - (1 + x[0] * x[1] + t + tau))[dense.fixed]
        return rows.ravel()

    with tamed.Stepper(problem, tamed.BackwardEuler(tau, assembly=assembly)) as stepper:
        z = np.array([function.x.array for function in stepper.u.values()])
        for n in range(3):
            stepper.step({"a": (dW := 0.1 * random.standard_normal(len(M)))})
            z = root(residual, z.ravel(), (z, dW, n * tau), tol=1e-13).x.reshape(3, -1)
        np.testing.assert_allclose([k.x.array for k in stepper.u.values()], z, atol=1e-7)


@pytest.mark.mpi
@pytest.mark.parametrize("assembly", ["nodal", "quadrature"])
@pytest.mark.parametrize("kind", ["split", "on one rank"])
def test_it_has_one_path_on_any_ranks(assembly, kind):
    def final(comm):
        square = [[0, 0], [1, 0], [1, 1], [0, 1], [0.4, 0.5]]
        cells = [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]]
        domain = box(7, 6, comm=comm) if kind == "split" else from_arrays(square, cells, comm)
        problem = tamed.Problem(
            domain, tamed.System(FIELDS), tamed.QWiener(2, "1", basis=["1 + x", "y"])
        )
        path = tamed.solve(problem, tamed.BackwardEuler(0.002, assembly=assembly), 0.006)
        return [by_position(function) for function in path.u.values()]

    np.testing.assert_allclose(final(MPI.COMM_WORLD), final(SELF), atol=1e-7)


@pytest.mark.parametrize("cells", [(6, 5), (9, 9, 9)])
def test_each_field_meets_the_tolerance_in_its_own_units(cells):
    """Atoms in a cubic metre, beside a trace and a small signal on 300 K."""

    def final(A, B, C, C0):
        c = "((c - C0)/C)"
        fields = {
            "a": Field(f"A*(b/B - (a/A)**3 + {c})", 0, initial="A*(1 + x)"),
            "b": Field("B*(a/A - 5*(b/B)**2)", 0, kappa=0.1, initial="B*y"),
            "c": Field(f"C*(a/A*b/B - {c}**3)", 0, initial="C0"),
        }
        system = tamed.System(fields, {"A": A, "B": B, "C": C, "C0": C0})
        problem = tamed.Problem(box(*cells), system, boundary="neumann")
        a, b, c = (
            k.x.array for k in tamed.solve(problem, tamed.BackwardEuler(0.05), 0.2).u.values()
        )
        return a / A, b / B, (c - C0) / C

    np.testing.assert_allclose(final(1e23, 1e-12, 1e-3, 300), final(1, 1, 1, 0), atol=2e-7)


def robertson(y):
    first, second, third = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return np.array([second - first, first - second - third, third])


@pytest.mark.mpi
@pytest.mark.parametrize("kappa", [0, 1, 1e13])
@pytest.mark.parametrize("tau", [1e-3, 10])
def test_a_stiff_chain_starts_from_empty_fields(tau, kappa):
    """Robertson's reactions. The largest κ leaves only the balance of mass to fix the means."""
    drifts = "-0.04*a + 1e4*b*c", "0.04*a - 1e4*b*c - 3e7*b**2", "3e7*b**2"
    fields = {k: Field(f, 0, kappa=kappa) for k, f in zip("abc", drifts, strict=True)}
    domain = box(9, comm=MPI.COMM_WORLD)
    problem = tamed.Problem(domain, tamed.System(fields), None, {"a": 1}, boundary="neumann")
    y, units = np.array([1.0, 0, 0]), np.array([1, 1e-5, 1])

    def residual(z, old, span):
        return z * units - old - span * robertson(z * units)

    for _ in range(4):
        old = y
        for share in np.geomspace(1e-6, 1, 25):  # which follows the positive root
            y = units * root(residual, y / units, (old, share * tau), tol=1e-14).x
    path = tamed.solve(problem, tamed.BackwardEuler(tau), 4 * tau)
    for function, value in zip(path.u.values(), y, strict=True):
        np.testing.assert_allclose(by_position(function), value, rtol=1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("kind", "assembly", "degree"),
    [
        (tamed.BackwardEuler, "nodal", 1),
        (tamed.BackwardEuler, "quadrature", 2),
        (tamed.TamedEuler, "quadrature", 1),
        (tamed.TamedEuler, "quadrature", 2),
        (tamed.TamedStrang, "quadrature", 1),
    ],
)
def test_an_f_with_no_mean_keeps_the_mass(kind, assembly, degree):
    equation = tamed.Equation("20*(u - u**3 - mean(u - u**3))", 0, kappa=0.05)
    domain, start = distorted(6, 5, comm=MPI.COMM_WORLD), "0.2 + cos(5*x)*cos(3*y)"
    problem = tamed.Problem(domain, equation, None, start, boundary="neumann", degree=degree)
    path = tamed.solve(problem, kind(0.002, assembly=assembly), 0.1, observables=["mean(u)", "l2"])
    assert np.ptp(path.series["mean(u)"]) < 1e-9
    assert np.ptp(path.series["l2"]) > 0.1


@pytest.mark.parametrize("stepper", ["batched", "distributed"])
def test_under_quadrature_a_mean_takes_the_rule_of_f(stepper):
    tau, equation = 0.05, tamed.Equation("u*mean(exp(x*u)) - integral(u**4)", 0, q=2)
    problem = tamed.Problem(distorted(4, 3), equation, None, "sin(3*x + y)")
    scheme = tamed.TamedEuler(tau, "none", assembly="quadrature", stepper=stepper)
    dense = Dense(problem.V)
    with tamed.Stepper(problem, scheme) as own:
        z = own.u.x.array.copy()
    for _ in range(3):
        first = dense.load(lambda x, u: np.exp(x[0] * u), z, degree=4).sum()
        second = dense.load(lambda x, u: u**4, z, degree=4).sum()
        z = dense.solve(dense.M + tau * dense.K, dense.M @ (z + tau * (z * first - second)))
    np.testing.assert_allclose(tamed.solve(problem, scheme, 3 * tau).u.x.array, z, atol=1e-12)


@pytest.mark.parametrize(
    ("drifts", "warns"), [(("b", "400*a"), True), (("15*a - 30*b", "30*a - 20*b"), False)]
)
def test_a_system_warns_of_other_roots_by_its_eigenvalues(drifts, warns):
    """The first has no slope on the diagonal, and the second a steep one that its partner damps."""
    fields = {k: Field(f, 0, initial=1) for k, f in zip("ab", drifts, strict=True)}
    problem = tamed.Problem(box(4), tamed.System(fields), boundary="neumann")
    _, text = caught(lambda: tamed.solve(problem, tamed.BackwardEuler(0.1), 0.2))
    assert "f′ reaches 2," in text if warns else not text


@dataclass(frozen=True)
class Inquisitive(Scheme):
    """The trapezoidal rule in f, written with much of what a taming offers."""

    method = "inquisitive"

    def stages(self, taming, dW):
        assert taming.kind == "none" and taming.alpha(self.dt) == 1 and taming.q >= 0
        assert taming.g_growth.at_most_linear and isinstance(taming.equation, tamed.Equation)
        half = self.dt / 2
        return [Solve(u, u + half * taming.drift, implicit=half * taming.f)]


@pytest.mark.parametrize(
    "equation",
    [
        tamed.Equation("-mean(u)", 0),
        tamed.System({"u": Field("-w", 0, initial=1), "w": Field("-u", 0, kappa=2, initial=1)}),
    ],
)
def test_a_scheme_gets_a_true_taming_for_systems_and_means(equation):
    start = 1 if isinstance(equation, tamed.Equation) else 0
    problem = tamed.Problem(box(4), equation, None, start, boundary="neumann")
    path = tamed.solve(problem, Inquisitive(0.1, "none"), 0.5, observables=["max(u)"])
    assert path.observables["max(u)"] == pytest.approx((0.95 / 1.05) ** 5, rel=1e-8)


def trapping(dt):
    """Hydrogen in steel, in SI units. Traps fill in a nanosecond, and empty in ten microseconds."""
    rate, domain = "1e-16*c*(1e25 - w) - 1e5*w", box(60, upper=1e-3, comm=MPI.COMM_WORLD)
    mobile = Field(f"-({rate})", 0, kappa=1e-8, initial="1e20*(1 + cos(pi*x/1e-3))")
    system = tamed.System({"c": mobile, "w": Field(rate, 0, kappa=0)})
    problem, wanted = tamed.Problem(domain, system, boundary="neumann"), ["mean(c + w)", "max(w)"]
    return tamed.solve(problem, tamed.BackwardEuler(dt), 5 * dt, observables=wanted).observables


@pytest.mark.mpi
def test_steps_of_an_hour_follow_the_slow_diffusion_past_fast_traps():
    """In balance a share of 1/10001 is mobile, and the cosine decays at that share of its rate."""
    found, rate = trapping(3600), 1e-8 * (np.pi / 1e-3) ** 2 / 10001
    assert found["mean(c + w)"] == pytest.approx(1e20, rel=1e-11)
    assert found["max(w)"] == pytest.approx(1e20 * (1 + (1 + 3600 * rate) ** -5), rel=1e-3)


def test_reactions_too_fast_for_rounding_warn_and_the_advised_step_keeps_the_mass():
    _, text = caught(lambda: trapping(1e7))
    assert "rounding may change what they conserve" in text
    advised = float(text.split()[-1].rstrip("."))
    assert trapping(advised)["mean(c + w)"] == pytest.approx(1e20, rel=1e-8)
