"""The estimate of the step's bias against the true bias."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import dolfinx_tamed as tamed
from support import SELF, box, scalar_chain

W = tamed.QWiener
SQUARE = {"a": "l2**2"}
pytestmark = pytest.mark.filterwarnings("ignore:dt = .* is above", "ignore:The taming .* removed")


def uniform(f, g=1, start=2, noisy=True, cells=1, comm=SELF):
    """A problem that is one scalar equation."""
    noise = W(1, "1") if noisy else None
    return tamed.Problem(
        box(cells, comm=comm), tamed.Equation(f, g), noise, start, boundary="neumann"
    )


def backward_kolmogorov(f, g, observable, start):
    """E observable(X(1)) by finite differences, on a range that X all but never leaves."""
    x, h = np.linspace(0, 8, 401, retstep=True)
    up, down = (g(x) ** 2 / (2 * h * h) + sign * f(x) / (2 * h) for sign in (1, -1))
    up[[0, -1]] = down[[0, -1]] = 0
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    return np.interp(start, x, expm(generator) @ observable(x))


def test_a_tamed_g():
    exact = backward_kolmogorov(
        lambda x: -0.01 * x**3, lambda x: 0.05 * x * x, lambda x: (x - 1.925) ** 2, 2
    )
    problem, scheme = uniform("-0.01*u**3", "0.05*u**2"), tamed.TamedEuler(0.01, taming="both")
    wanted = {"a": "mean((u - 1.925)**2)"}
    with pytest.warns(tamed.TamedWarning, match="bias in"):
        result = tamed.ensemble(problem, scheme, 1, 20_000, observables=wanted, bias=True, every=1)
    found = result.observables["a"]
    assert found.bias.estimate == pytest.approx(found.mean - exact, rel=0.2)
    assert found.bias.order == 0.5


def heat(cells, dt):
    """White noise on an interval, with the bias of the stationary E‖u‖², mode by mode."""
    lam = (2 * cells * np.sin(np.pi * np.arange(1, cells) / (2 * cells))) ** 2
    problem = tamed.Problem(box(cells), tamed.Equation(0), W(basis="white"))
    bias = np.sum(1 / (2 * lam + dt * lam**2) - 1 / (2 * lam))
    return problem, tamed.TamedEuler(dt, assembly="lumped"), bias


@pytest.mark.parametrize(("cells", "dt", "order"), [(128, 4e-3, 0.5), (8, 2e-3, 0.9)])
@pytest.mark.parametrize("study", ["ensemble", "ergodic"])
def test_white_noise(study, cells, dt, order):
    problem, scheme, true = heat(cells, dt)
    size = {"ensemble": (0.4, 2000), "ergodic": (50, 16)}[study]
    with pytest.warns(tamed.TamedWarning, match="bias in"):
        result = getattr(tamed, study)(problem, scheme, *size, observables=SQUARE, bias=True)
    bias = result.observables["a"].bias
    assert bias.estimate == pytest.approx(true, rel=0.2)
    assert bias.measured_order == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(("dt", "passes"), [(1e-4, 3), (2e-3, 9), (1e-2, 9)])
def test_the_papers_taming_before_it_has_its_order(dt, passes):
    """τu⁴ is 0.06, 1.25 and 6 at the start. Only the first needs no second halving."""
    exact = 5 / math.sqrt(1 + 2e-3 * 25)
    scheme = tamed.TamedEuler(dt, taming="drift")
    with pytest.warns(tamed.TamedWarning, match="bias in"):
        result = tamed.ensemble(
            uniform("-1e-3*u**3", 0, 5, False), scheme, 1, 2, observables=["mean(u)"], bias=True
        )
    found = result.observables["mean(u)"]
    assert found.bias.estimate == pytest.approx(found.mean - exact, rel=1 / 3)
    assert result.timing.path_steps == passes * 2 * round(1 / dt)


def test_a_taming_that_switches_f_off_leaves_the_bias_unknown():
    problem = uniform("-1e-8 * (u * abs(u)**3 - 300**4)", start=400)
    scheme = tamed.TamedEuler(1e-2, taming="drift")
    with pytest.warns(tamed.TamedWarning) as caught:
        result = tamed.ensemble(problem, scheme, 1, 16, observables=["mean(u)"], bias=True)
    assert any("cannot be estimated" in str(warning.message) for warning in caught)
    found = result.observables["mean(u)"]
    exact = solve_ivp(lambda t, u: -1e-8 * (u**4 - 300**4), (0, 1), [400]).y[0, -1]
    assert found.bias.estimate >= found.mean - exact > 70
    assert (found.bias.order, found.bias.measured_order < 0) == (0, True)


def test_order_one():
    problem, scheme, variance = scalar_chain(0.01)
    with pytest.warns(tamed.TamedWarning, match="bias in"):
        result = tamed.ergodic(problem, scheme, 400, bias=True, observables={"a": "at(0.5)**2"})
    bias = result.observables["a"].bias
    assert bias.estimate == pytest.approx(variance(math.inf) - 2 / 18, rel=0.1)
    assert (bias.order, bias.measured_order) == (1, None)


@pytest.mark.filterwarnings("error:The step's bias")
@pytest.mark.parametrize("seed", range(10))
def test_no_alarm_without_a_bias(seed):
    """By symmetry mean(u) has none, and h1 of a uniform state is rounding."""
    problem, scheme = uniform("-u**3", "1 + u**2/2", 0, cells=7), tamed.TamedEuler(0.01, "both")
    tamed.ensemble(problem, scheme, 1, 50, seed=seed, observables=["mean(u)", "h1"], bias=True)


@pytest.mark.filterwarnings("ignore:The step's bias")
def test_a_folder_with_only_the_half_step_resumes(tmp_path):
    def estimate():
        store = tamed.Checkpoints(tmp_path, resume=any(tmp_path.iterdir()))
        options = {"observables": SQUARE, "bias": True, "checkpoints": store}
        return tamed.ensemble(*heat(16, 0.01)[:2], 0.1, 20, **options)

    whole = estimate()
    for path in tmp_path.glob("checkpoint/ensemble_*_half_step*"):
        path.unlink()
    resumed = estimate()
    assert resumed.observables == whole.observables
    assert resumed.timing.path_steps == whole.timing.path_steps * 6 // 9


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore::dolfinx_tamed.TamedWarning")
@pytest.mark.parametrize("study", [tamed.ensemble, tamed.ergodic])
def test_the_number_of_ranks_does_not_matter(study, comm):
    def bias(space, shared):
        problem, scheme = (
            uniform("-u**3", "u**2/2", cells=2, comm=space),
            tamed.TamedEuler(0.05, "both"),
        )
        result = study(problem, scheme, 1, 3, observables=SQUARE, bias=True, comm=shared)
        return result.observables["a"].bias.estimate

    assert [bias(comm, None), bias(SELF, comm)] == pytest.approx([bias(SELF, None)] * 2, rel=1e-5)
