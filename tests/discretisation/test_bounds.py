"""Fields that stay in a range, against exact laws and dense computations."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import sympy
from dolfinx import fem
from scipy import integrate, optimize, stats

import dolfinx_tamed as tamed
from dolfinx_tamed.discretisation.formula import Formula
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import evaluate
from support import SELF, box, by_position, distorted, from_arrays

Euler, Milstein, Strang = tamed.TamedEuler, tamed.TamedMilstein, tamed.TamedStrang
Field, W = tamed.Field, tamed.QWiener
WHITE, FLAT = W(basis="white"), W(1, 1)
LOGARITHM = "3*(2*u - 1) - log(u/(1 - u))"


def closed(domain, f, g, bounds, noise, initial, **more):
    equation = tamed.Equation(f, g, bounds=bounds, **more)
    return tamed.Problem(domain, equation, noise, initial, boundary="neumann")


def assert_mean(values, exact):
    assert abs(np.mean(values) - exact) < 4 * stats.sem(values)


@pytest.mark.parametrize(("low", "high"), [(0, 1e300), (-1e300, 1), (0, 1)])
def test_the_draw_has_its_mean_and_variance_in_c_and_in_numpy(low, high):
    z = np.linspace(-8, 8, 40001)
    weights = stats.norm.pdf(z) / stats.norm.pdf(z).sum()
    d, ends = sympy.Symbol("d"), map(sympy.Float, (low, high))
    tree = s.inside(s.u, d * s.dW, d, 0, *ends)
    formula, found = Formula(tree, np.zeros((3, len(z)))), np.empty(len(z))
    for mean in (0, 1e-3, 0.03, 0.2, 0.5, 0.9, 1):
        for spread in (0, 1e-3, 0.007, 0.03, 0.045, 0.1, 0.15, 0.3, 0.45, 0.7):
            formula(0, {s.u: 0 * z + mean, d: 0 * z + spread, s.dW: z}, found)
            np.testing.assert_allclose(found, evaluate(tree, u=mean, d=spread, dW=z), 1e-11, 1e-13)
            assert low <= found.min() and found.max() <= high
            variance = min(spread**2, (mean - low) * (high - mean))
            assert weights @ found == pytest.approx(mean, abs=3e-4 * spread + 1e-13)
            assert weights @ (found - mean) ** 2 == pytest.approx(variance, rel=2e-3, abs=1e-25)
            if min(mean - low, high - mean) > 8 * spread:
                np.testing.assert_allclose(found, mean + spread * z, atol=1e-15)


@pytest.mark.parametrize("kind", [Euler, Strang])
def test_branching_has_fellers_mean_variance_and_extinction(kind):
    problem = closed(box(8), 0, "1.5*sqrt(u)", [0, "inf"], WHITE, "1.4*x", kappa=0.05)
    result = tamed.ensemble(problem, kind(0.004), 1, 3000, observables=["integral(u)", "min(u)"])
    mass, least = result.values.values()
    assert least.min() == 0 and result.taming in ("none", "slope")
    assert_mean(mass, 0.7)
    assert_mean((mass - 0.7) ** 2, 1.575)
    assert_mean(mass == 0, math.exp(-1.4 / 2.25))


@pytest.mark.parametrize(("kind", "dt"), [(Euler, 0.01), (Milstein, 0.01), (Euler, 0.25)])
def test_wright_and_fisher_lose_heterozygosity_at_their_rate(kind, dt):
    """In kelvin. A long step has both bounds near, and an exact draw keeps (1 − τ)ⁿ even then."""
    g, bounds = "sqrt((u - 273.15)*(373.15 - u))", [273.15, 373.15]
    problem = closed(box(1), 0, g, bounds, FLAT, 303.15)
    (u,) = tamed.ensemble(problem, kind(dt), 1, 8000, observables="mean(u)").values.values()
    p = (u - 273.15) / 100
    assert_mean(p, 0.3)
    assert_mean(p * (1 - p), 0.21 * (1 - dt) ** (1 / dt))
    if dt < 0.1:
        assert_mean(p * (1 - p) * (1 - 2 * p), 0.21 * 0.4 * math.exp(-3))


@pytest.mark.parametrize("kind", [Euler, Strang])
def test_a_logarithmic_potential_has_its_gibbs_law(kind):
    """The noise is additive, so the density is positive on the bounds, which reflect."""

    def density(u):
        return math.exp(-2 * (3 * u * (1 - u) + u * math.log(u) + (1 - u) * math.log1p(-u)) / 0.25)

    total, second = (integrate.quad(lambda u, k=k: u**k * density(u), 0, 1)[0] for k in (0, 2))
    problem = closed(box(1), LOGARITHM, 0.5, [0, 1], FLAT, 0)
    result = tamed.ergodic(problem, kind(0.001), 100, observables="mean((u - 0.5)**2)", burn_in=2)
    (found,) = result.observables.values()
    assert abs(found.mean - (second / total - 0.25)) < 4 * found.stderr < 0.005


@pytest.mark.parametrize("kind", [Euler, Strang])
@pytest.mark.parametrize("start", [0, 1])
def test_a_logarithm_does_not_stick_to_its_bound_nor_is_it_called_outside(kind, start):
    seen = []

    def f(u):
        seen.extend([u.min(), u.max()])
        return 3 * (2 * u - 1) - np.log(u / (1 - u))

    def time(end):
        return integrate.quad(lambda u: 1 / (6 * u - 3 - math.log(u / (1 - u))), 0, end)[0]

    exact = optimize.brentq(lambda end: time(end) - 0.05, 1e-3, 0.07)
    for given in (LOGARITHM, f):
        problem = closed(box(2), given, 0, [0, 1], None, start)
        result = tamed.solve(problem, kind(5e-4), 0.05, observables="mean(u)")
        assert abs(result.observables["mean(u)"] - start) == pytest.approx(exact, rel=0.01)
        assert result.taming == "slope"
    assert min(seen) >= 0 and max(seen) <= 1


@pytest.mark.parametrize(
    ("f", "start", "exact"),
    [("-u*log(u)", 0, 0), ("1/u", 0, 2**0.5), (-1, 0.5, 0), ("-sqrt(u)", 0.1, 0)],
)
def test_other_reactions_on_a_bound(f, start, exact):
    problem = closed(box(2), f, 0, [0, math.inf], None, start)
    assert tamed.solve(problem, Euler(0.002), 1).u.x.array == pytest.approx(exact, 0.01, 1e-12)


@pytest.mark.parametrize(("kind", "order"), [(Euler, 0.5), (Milstein, 1)])
def test_the_strong_orders_are_kept(kind, order):
    problem = closed(box(4), 0, "2*u*(1 - u)", [0, 1], FLAT, "0.2 + 0.6*x", kappa=0.05)
    result = tamed.convergence(problem, kind(2**-8), 0.25, samples=200, error="final")
    assert result.order == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("kind", [Euler, Milstein, Strang])
def test_far_from_the_bounds_the_path_is_the_one_without(kind):
    paths = [
        tamed.solve(
            closed(box(8), "u - u**3", "0.2*u", bounds, W(3, 1), "1 + x"),
            kind(0.01, taming="slope", assembly="lumped"),
            0.2,
        ).u.x.array
        for bounds in (None, [0, math.inf])
    ]
    np.testing.assert_allclose(*paths, rtol=1e-12)


@pytest.mark.parametrize("kind", [Euler, Strang])
@pytest.mark.parametrize("bounds", [[300, 301], [300, math.inf], [-math.inf, 301]])
@pytest.mark.filterwarnings("ignore:To keep . inside its bounds")
def test_the_repair_keeps_the_mass(kind, bounds):
    """A consistent mass matrix takes a jump out of its range."""
    seen = {"mass": "integral(u)", "low": "min(u)", "high": "max(u)"}

    def run(bounds):
        problem = closed(distorted(6, 5), 0, 0, bounds, None, "300 + (x + y < 0.5)")
        return tamed.solve(problem, kind(1e-4, assembly="nodal"), 1e-3, observables=seen).series

    free, kept = run(None), run(bounds)
    assert free["low"].min() < 299.99 and free["high"].max() > 301.001
    assert kept["low"].min() >= bounds[0] and kept["high"].max() <= bounds[1]
    np.testing.assert_allclose(kept["mass"], free["mass"][0], rtol=0, atol=1e-11)


@pytest.mark.filterwarnings("ignore:To keep . inside its bounds")
def test_the_repair_leaves_dirichlet_nodes_out():
    def step(bounds):
        equation, ends = tamed.Equation(0, 0, bounds=bounds), {"xmin": 0.5, "xmax": 0}
        problem = tamed.Problem(box(8), equation, None, "x < 0.4", boundary=ends)
        return by_position(tamed.solve(problem, Euler(1e-4, assembly="nodal"), 1e-4).u)

    free, kept = step(None), step([0, 1])
    assert free.min() < -1e-3 and kept.min() == 0 and kept.max() <= 1 and kept[0] == 0.5
    assert kept.sum() == pytest.approx(free.sum(), abs=1e-13)


def test_a_bounded_problem_may_have_its_own_units():
    def run(u0, a, hour, length):
        known, U = {"u0": u0, "a": a, "h": hour, "L": length}, "((u - u0)/a)"
        f, g = f"a/h*{U}*(1 - {U})", "sqrt(L/h*(u - u0)*(u0 + a - u))/4"
        more = {"parameters": known, "kappa": "0.01*L*L/h"}
        problem = closed(
            box(20, upper=length), f, g, ["u0", "u0 + a"], WHITE, "u0 + a*(x < 0.42*L)", **more
        )
        return (tamed.solve(problem, Euler(0.02 * hour), 0.2 * hour).u.x.array - u0) / a

    np.testing.assert_allclose(run(300, 1e-5, 3600, 1e-9), run(0, 1, 1, 1), atol=1e-5)


FIELDS = {
    "free": Field("a - free", 0.3, initial="x - 2"),
    "a": Field(
        lambda a, b: b - a - 0.01 * np.log(a / (1 - a)),
        "sqrt(a*(1 - a))",
        kappa=0.05,
        bounds=[0, 1],
        initial="x > 0.5",
        boundary={"default": "neumann", "xmin": "t"},
    ),
    "b": Field("sqrt(a) - mean(b)*b", "2*sqrt(b)", kappa=0, bounds=[0, "inf"], initial="x*x/9"),
}


def on_one_rank(comm):
    grid = box(5, 4)
    return from_arrays(grid.geometry.x[:, :2], grid.geometry.dofmaps[0], comm)


@pytest.mark.parametrize(
    ("kind", "make"),
    [
        pytest.param(Euler, lambda comm: distorted(5, 4, comm=comm), marks=pytest.mark.mpi),
        (Strang, on_one_rank),
    ],
)
@pytest.mark.filterwarnings("ignore:To keep . inside its bounds")
def test_a_system_has_one_path_in_both_steppers_and_after_a_resume(kind, make, comm, folder):
    def run(ranks, stepper, t_end=0.02, **options):
        noise = W(4, "2/(1 + lam)")
        problem = tamed.Problem(make(ranks), tamed.System(FIELDS), noise, boundary="neumann")
        scheme = kind(0.0025, assembly="nodal", stepper=stepper)
        return tamed.solve(problem, scheme, t_end, seed=7, **options).u

    whole, own = run(SELF, "batched"), folder / str(comm.bcast(MPI.COMM_WORLD.rank))
    run(comm, "distributed", 0.01, checkpoints=tamed.Checkpoints(own))
    split = run(comm, "distributed", checkpoints=tamed.Checkpoints(own, resume=True))
    for name in FIELDS:
        np.testing.assert_allclose(by_position(split[name]), by_position(whole[name]), atol=1e-7)
    a, b = by_position(split["a"]), by_position(split["b"])
    assert a.min() >= 0 and a.max() <= 1 and b.min() >= 0 and by_position(split["free"]).max() < 0


def test_a_field_branches_at_a_rate_that_another_sets():
    fields = {
        "rate": Field(0, 0, initial=2.25),
        "n": Field("-n", "sqrt(rate*n)", initial=0.7, bounds=[0, math.inf]),
    }
    problem = tamed.Problem(box(4), tamed.System(fields), WHITE, boundary="neumann")
    result = tamed.ensemble(problem, Euler(0.004), 1, 2000, observables="integral(n)")
    (mass,) = result.values.values()
    assert_mean(mass, 0.7 / math.e)
    assert_mean(mass == 0, math.exp(-1.4 / 2.25 / (math.e - 1)))


def test_a_fisher_front_slows_as_the_noise_grows():
    def advance(sigma):
        g, domain = f"{sigma}*sqrt(u*(1 - u))", box(120, upper=60)
        problem = closed(domain, "u*(1 - u)", g, [0, 1], WHITE, "x < 10")
        result = tamed.ensemble(problem, Euler(0.02), 20, 32, observables="integral(u)")
        return result.observables["integral(u)"].mean - 10

    assert 40 > advance(0.1) > advance(0.5) + 4 > advance(1.5) + 8 > 8


def test_a_stepper_follows_a_constant_and_refuses_what_is_outside():
    domain = box(4)
    top = fem.Constant(domain, 1.0)
    problem = closed(domain, 1, "sqrt(u)", [0, top], None, 0.9)
    with tamed.Stepper(problem, Euler(0.2)) as stepper:
        with pytest.warns(tamed.TamedWarning, match="no effect"):
            stepper.step()
        assert stepper.u.x.array == pytest.approx(1)
        top.value = 1.1
        stepper.step()
        assert stepper.u.x.array == pytest.approx(1.1)
        with pytest.raises(tamed.InputError, match="need the variance"):
            stepper.step(fem.Function(problem.V))
        stepper.u.x.array[2] = -0.1
        with pytest.raises(tamed.InputError, match=r"stepper\.u: it is -0\.1 at"):
            stepper.step()
