"""Several fields, and t and means in f and g, against dense computations and exact values."""

import math

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from scipy.linalg import solve_continuous_lyapunov

import dolfinx_tamed as tamed
from support import SELF, box, by_position, distorted, from_arrays

Field, W = tamed.Field, tamed.QWiener
CELLS, DT, STEPS = 9, 0.02, 4
X, H = np.linspace(0, 1, CELLS + 1), 1 / CELLS
WEIGHTS = np.r_[H / 2, [H] * (CELLS - 1), H / 2]
BESIDE = np.eye(CELLS + 1, k=1) + np.eye(CELLS + 1, k=-1)
MASS, STIFFNESS = (
    np.diag(WEIGHTS) * 2 / 3 + BESIDE * H / 6,
    np.diag(2 * WEIGHTS) / H**2 - BESIDE / H,
)
KAPPAS, FIXED = (0.7, 0.2, 0), ({0: 1.0}, {CELLS: -0.5}, {})
FIELDS = {
    "a": Field(
        "a - a**3 - b*c + t",
        "1 + a*b",
        kappa=0.7,
        initial="cos(3*x)",
        boundary={"default": "neumann", "xmin": 1},
    ),
    "b": Field(
        "2*a**2 - b - mean(a*b)",
        0.5,
        kappa=0.2,
        source="x",
        initial="x - 1.5",
        boundary={"default": "neumann", "xmax": -0.5},
    ),
    "c": Field("a - c**3", "c", kappa=0, initial="x*x", boundary="neumann", noise="b"),
}


def drift(z, t, tau):
    """The tamed f, and 1/s, from the Jacobian by hand."""
    a, b, c = z
    f = [a - a**3 - b * c + t, 2 * a**2 - b - WEIGHTS @ (a * b) + X, a - c**3]
    squares = (1 - 3 * a**2) ** 2 + 1 + 9 * c**4 + 2 * abs(4 * a * c) + 2 * abs(b)
    factor = (1 + tau**2 * squares) ** -0.5
    return np.array(f) * factor, factor


def kick(z, dW, factor):
    return np.array(
        [(1 + z[0] * z[1]) * factor**0.5 * dW[0], 0.5 * dW[1], z[2] * factor**0.5 * dW[1]]
    )


def diffuse(r, tau, mass, shifts=None):
    z = np.empty_like(r)
    for k, (kappa, fixed) in enumerate(zip(KAPPAS, FIXED, strict=True)):
        matrix, b = mass + tau * kappa * STIFFNESS, mass @ r[k]
        for node, value in fixed.items():
            matrix[node] = np.arange(CELLS + 1) == node
            b[node] = value + (0 if shifts is None else shifts[k, node])
        z[k] = np.linalg.solve(matrix, b)
    return z


def euler(z, t, dW, mass):
    f, factor = drift(z, t, DT)
    return diffuse(z + DT * f + kick(z, dW, factor), DT, mass)


def strang(z, t, dW, mass):
    def heun(z, start, end):
        first = drift(z, t + start * DT, DT / 2)[0]
        second = drift(z + (end - start) * DT * first, t + end * DT, DT / 2)[0]
        return z + (end - start) * DT / 2 * (first + second)

    gamma, y = 1 - 0.5**0.5, heun(z, 0, 0.5)
    w = kick(y, dW, drift(y, t, DT)[1])
    y1 = diffuse(y + gamma * w, gamma * DT, mass, heun(z, gamma, 0.5) - z)
    y2 = diffuse(
        y + (1 - gamma) / gamma * (y1 - y) + gamma * w, gamma * DT, mass, heun(z, 1, 0.5) - z
    )
    new = heun(y2, 0.5, 1)
    new[0, 0], new[1, -1] = 1, -0.5
    return new


@pytest.mark.parametrize("assembly", ["nodal", "lumped"])
@pytest.mark.parametrize(
    ("kind", "dense"), [(tamed.TamedEuler, euler), (tamed.TamedStrang, strang)]
)
def test_steps_equal_the_dense_computation(kind, dense, assembly, backend):
    problem, rng = tamed.Problem(box(CELLS), tamed.System(FIELDS)), np.random.default_rng(3)
    order = np.argsort(problem.V.tabulate_dof_coordinates()[:, 0])
    z, mass = (
        np.array([np.cos(3 * X), X - 1.5, X * X]),
        MASS if assembly == "nodal" else np.diag(WEIGHTS),
    )
    given = {name: fem.Function(problem.V) for name in "ab"}
    with tamed.Stepper(problem, kind(DT, assembly=assembly, **backend)) as stepper:
        for n in range(STEPS):
            dW = 0.1 * rng.standard_normal((2, CELLS + 1))
            given["a"].x.array[order], given["b"].x.array[order] = dW
            stepper.step(given)
            z = dense(z, n * DT, dW, mass)
        ours = [stepper.u[name].x.array[order] for name in "abc"]
    np.testing.assert_allclose(ours, z, rtol=0, atol=1e-12)


def on_one_rank(comm):
    grid = box(5, 4)
    return from_arrays(grid.geometry.x[:, :2], grid.geometry.dofmaps[0], comm)


LOCAL = FIELDS | {
    "a": Field(
        lambda c, a, x, t: a - a**3 - c * x[0] + t,
        "1 + a/3",
        initial="0.1*randn()",
        calculus="stratonovich",
    ),
    "b": Field(
        "a*a - b",
        "b",
        initial="rand()",
        boundary={"default": "neumann", "ymin": "t"},
        noise=W(5, "1/(1 + lam)"),
    ),
}
PATHS = {
    "means": (lambda c: distorted(6, 5, comm=c), FIELDS, tamed.TamedEuler, "nodal"),
    "strang": (lambda c: box(11, comm=c), FIELDS, tamed.TamedStrang, "lumped"),
    "quadrature": (lambda c: distorted(5, 4, comm=c), LOCAL, tamed.TamedStrang, "quadrature"),
    "idle ranks": (on_one_rank, LOCAL, tamed.TamedMilstein, "nodal"),
}
SEEN = ["mean(a*b)", "l2(b) + h1(a) + at(c, 0.5, 0.5)", "max(c)"]


@pytest.mark.mpi
@pytest.mark.parametrize("name", PATHS)
def test_one_path_in_both_steppers_on_any_ranks_and_after_a_resume(name, comm, folder):
    make, fields, kind, assembly = PATHS[name]

    def run(ranks, stepper, t_end=0.04, **options):
        problem = tamed.Problem(make(ranks), tamed.System(fields), W(4, "2/(1 + lam)"))
        seen = [text.replace(", 0.5)", ")") if name == "strang" else text for text in SEEN]
        scheme = kind(0.005, assembly=assembly, stepper=stepper)
        return tamed.solve(problem, scheme, t_end, seed=7, observables=seen, **options)

    whole, own = run(SELF, "batched"), folder / str(comm.bcast(MPI.COMM_WORLD.rank))
    run(comm, "distributed", 0.02, checkpoints=tamed.Checkpoints(own))
    split = run(comm, "distributed", checkpoints=tamed.Checkpoints(own, resume=True))
    for field in fields:
        np.testing.assert_allclose(
            by_position(split.u[field]), by_position(whole.u[field]), atol=1e-9
        )
    assert split.observables == pytest.approx(whole.observables, rel=1e-8)
    assert split.taming == "slope"


def test_a_linear_system_has_the_covariance_of_lyapunovs_equation():
    A, D, G = np.array([[-1.0, 2], [-3, -2]]), np.diag([0.1, 0.02]), np.diag([1.0, 0.5])
    fields = {"v": Field("2*w - v", kappa=0.1), "w": Field("-3*v - 2*w", 0.5, kappa=0.02)}
    problem = tamed.Problem(box(24), tamed.System(fields), W(2, [1, 2]))
    seen = {"vv": "l2(v)**2", "vw": "integral(v*w)", "ww": "l2(w)**2"}
    result = tamed.ergodic(problem, tamed.TamedStrang(0.02), 300, observables=seen, burn_in=3)
    exact = sum(solve_continuous_lyapunov(A - (m * math.pi) ** 2 * D, -m * G @ G) for m in (1, 2))
    for name, value in zip(seen, exact[[0, 0, 1], [0, 1, 1]], strict=True):
        found = result.observables[name]
        assert abs(found.mean - value) < 4 * found.stderr < 0.03


def test_a_plane_wave_of_complex_ginzburg_landau_turns_at_its_rate():
    k, c = 0.5, 1.3
    fields = {
        "a": Field("a - (a*a + b*b)*(a - c*b)", initial="sqrt(1 - k*k)*cos(k*x)"),
        "b": Field("b - (a*a + b*b)*(b + c*a)", initial="sqrt(1 - k*k)*sin(k*x)"),
    }
    system, errors = tamed.System(fields, {"k": k, "c": c}), []
    problem = tamed.Problem(
        box(24, upper=4 * math.pi), system, boundary={"periodic": "x"}, degree=3
    )
    x = problem.V.tabulate_dof_coordinates()[:, 0]
    exact = math.sqrt(1 - k * k) * np.exp(1j * (k * x - c * (1 - k * k) * 2))
    for dt in (0.04, 0.02):
        u = tamed.solve(problem, tamed.TamedStrang(dt), 2).u
        errors.append(abs(u["a"].x.array + 1j * u["b"].x.array - exact).max())
    assert errors[1] < 1e-3 and math.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_a_second_field_colours_the_noise_in_time():
    """u′ = −u + w with an Ornstein–Uhlenbeck w of rate 4 and variance 1 has E u² = 1/5."""
    fields = {"u": Field("w - u", 0), "w": Field("-4*w", "sqrt(8)", kappa=0)}
    problem = tamed.Problem(box(1), tamed.System(fields), W(1, 1), boundary="neumann")
    result = tamed.ergodic(
        problem, tamed.TamedStrang(0.02), 400, observables="mean(u*u)", burn_in=5
    )
    (found,) = result.observables.values()
    assert abs(found.mean - 0.2) < 4 * found.stderr < 0.02


def test_shared_motions_are_the_same_and_copies_are_independent():
    fields = {"a": Field(0), "b": Field(0), "c": Field(0, 2, noise="a")}
    problem = tamed.Problem(box(8), tamed.System(fields), W(3, "1"))
    seen = ["integral(a*b)", "max(abs(c - 2*a))", "l2(b)**2 - l2(a)**2"]
    result = tamed.ensemble(problem, tamed.TamedEuler(0.01), 0.1, 400, observables=seen)
    cross, gap, excess = result.observables.values()
    assert abs(cross.mean) < 4 * cross.stderr and abs(excess.mean) < 4 * excess.stderr
    assert gap.mean < 1e-14 and cross.stderr > 1e-3
    alone = tamed.Problem(box(8), tamed.Equation(0), W(3, "1"))
    mean = tamed.ensemble(alone, tamed.TamedEuler(0.01), 0.1, 400).mean_field
    np.testing.assert_allclose(result.mean_field["a"].x.array, mean.x.array, atol=1e-15)


def test_the_common_factor_keeps_what_the_reactions_conserve():
    fields = {
        "a": Field("b**2 - 50*a**3", initial="2 + sin(9*x)"),
        "b": Field("50*a**3 - b**2", kappa=0),
    }
    problem = tamed.Problem(box(16), tamed.System(fields), boundary="neumann")
    series = tamed.solve(problem, tamed.TamedEuler(0.002), 1, observables="integral(a + b)").series
    assert np.ptp(*series.values()) < 1e-13


def test_a_system_of_one_field_is_an_equation():
    f, options = "({0} - {0}**3) * 4", {"noise": W(3, 1)}
    alone = tamed.Problem(box(8), tamed.Equation(f.format("u")), **options)
    system = tamed.Problem(box(8), tamed.System({"c": Field(f.format("c"))}), **options)
    for assembly in ("nodal", "spectral"):
        scheme = tamed.TamedEuler(1e-3, assembly=assembly)
        with tamed.Stepper(system, scheme) as stepper:
            for _ in range(20):
                stepper.step()
        expected = tamed.solve(alone, scheme, 0.02).u.x.array
        np.testing.assert_allclose(stepper.u["c"].x.array, expected, atol=1e-13)


@pytest.mark.parametrize("kind", [tamed.TamedEuler, tamed.TamedStrang, tamed.BackwardEuler])
@pytest.mark.parametrize("f", ["-t*u*u", lambda u, t: -t * u * u])
def test_t_in_f_keeps_the_order(kind, f):
    problem, errors = tamed.Problem(box(2), tamed.Equation(f), None, 1, boundary="neumann"), []
    for dt in (0.02, 0.01):
        errors.append(abs(tamed.solve(problem, kind(dt), 2).observables["max"] - 1 / 3))
    assert math.log2(errors[0] / errors[1]) == pytest.approx(kind.order, abs=0.15)


@pytest.mark.parametrize("stepper", ["batched", "distributed"])
def test_each_path_has_its_own_means(stepper):
    """With f = −mean(u) and a flat noise, the mean is an Ornstein–Uhlenbeck process."""
    equation = tamed.Equation("-integral(u)/2 - mean(u - mean(u))")
    problem = tamed.Problem(box(4, upper=2), equation, W(1, 2), "cos(pi*x)", boundary="neumann")
    local = tamed.Problem(box(4, upper=2), tamed.Equation("-u"), W(1, 2), 0, boundary="neumann")
    scheme = tamed.TamedEuler(0.05, stepper=stepper)
    ours, theirs = (
        tamed.ensemble(p, scheme, 1, 5, observables="mean(u)") for p in (problem, local)
    )
    np.testing.assert_allclose(ours.values["mean(u)"], theirs.values["mean(u)"], atol=1e-13)


@pytest.mark.parametrize(
    ("fields", "scheme", "message"),
    [
        ({"v": Field("q")}, {}, r"fields\.v\.f = \"q\""),
        ({"t": Field(0)}, {}, "already names"),
        ({"v": Field(0, noise="w"), "w": Field(0, noise="v")}, {}, "only name each other"),
        ({"v": Field(0, noise="vv")}, {}, "Did you mean v"),
        ({"v": Field(0), "w": Field(0, boundary={"periodic": "x"})}, {}, "periodic differs"),
        ({"v": Field(0), "w": Field(0, boundary={"top": 1})}, {}, r"fields\.w: boundary\.top"),
        ({"v": Field(0), "w": Field(0)}, {"taming": "both"}, "for one field"),
        ({"v": Field(0), "w": Field(0)}, {"assembly": "spectral"}, "cannot run a system"),
        ({"v": Field("mean(v)")}, {"assembly": "spectral"}, r"cannot run mean\(\)"),
        ({"v": Field(0, "w"), "w": Field(0)}, {"kind": tamed.TamedMilstein}, "Lévy areas"),
        ({"v": Field(0, bounds=[0, 1]), "w": Field(0)}, {"kind": tamed.BackwardEuler}, "v.bounds"),
    ],
)
def test_what_cannot_run_is_refused_by_name(fields, scheme, message):
    scheme = scheme.get("kind", tamed.TamedEuler)(
        0.1, **{k: v for k, v in scheme.items() if k != "kind"}
    )
    with pytest.raises(tamed.InputError, match=message):
        tamed.solve(tamed.Problem(box(4), tamed.System(fields), W(2, 1)), scheme, 0.1)


def test_a_failure_names_the_field():
    fields = {"v": Field(-1, initial=0.25), "w": Field("sqrt(v)")}
    problem = tamed.Problem(box(2), tamed.System(fields), boundary="neumann")
    with pytest.raises(tamed.NumericalError, match=r"fields\.w\.f takes the root .* v = -0\.05"):
        tamed.solve(problem, tamed.TamedEuler(0.1), 1)
