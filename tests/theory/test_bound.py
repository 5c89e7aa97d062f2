"""The bound for all time that `check` gives is never passed."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest

import dolfinx_tamed as tamed
from support import box, slow_after

pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_tamed.TamedWarning")  # wild steps

DRIFTS = ["a*u - b*u**3", "a + a*u**2 - b*u**5", "a*u - b*u*abs(u)", "a - b*sinh(u)", "a - b*u"]
DRIFTS += ["a*sin(u) - b*u**3", "a - b*(u - 3)**3", "a*u - b*u**3*(2 + sin(u))", "a*u*(1 - u)"]
NOISES = ["c", "c*u", "c*sqrt(1 + u**2)", "c*(1 + u**2)", "c*sin(u)"]


@pytest.mark.parametrize("f", slow_after(4, DRIFTS))
def test_no_ensemble_passes_the_bound(f):
    random, bounded = np.random.default_rng(DRIFTS.index(f)), 0
    for _ in range(14):
        a, b, c, dt, height = 10 ** random.uniform([-1, -1, -1, -4, -1], [2, 2, 1.3, 2, 2])
        equation = tamed.Equation(f, str(random.choice(NOISES)), {"a": a, "b": b, "c": c})
        boundary = [0, "neumann"][random.integers(2)]
        noise = tamed.QWiener(3, "1/m**2")
        problem = tamed.Problem(box(8), equation, noise, f"{height}*cos(5*x)", boundary=boundary)
        taming = random.choice(["slope", "auto"] + ["both", "drift"] * ("sinh" not in f))
        scheme = tamed.TamedEuler(
            dt, taming, assembly=random.choice(["nodal", "lumped", "quadrature"])
        )
        verdict = tamed.check(problem, scheme)
        assert verdict.mean_square_bound is not None or not verdict.theorems[0].holds
        if verdict.mean_square_bound is not None:
            paths = tamed.ensemble(problem, scheme, 300 * dt, 256, observables=["l2**2"])
            lowest = paths.mean["l2**2"] - 4 * paths.stderr["l2**2"]
            assert not paths.failed
            assert lowest.max() <= verdict.mean_square_bound * (1 + 1e-9)
            bounded += 1
    assert bounded >= 2 or f == DRIFTS[-1]


@pytest.mark.parametrize(("q", "tau"), [(2, 1e-6), (2, 1e3), (4, 0.1)])
def test_the_slope_tamings_gain_far_out_is_that_of_the_ensemble(q, tau):
    equation = tamed.Equation(f"u - 5*u**{q + 1}", f"1.5*u**{q // 2 + 1}")
    problem = tamed.Problem(box(1), equation, tamed.QWiener(1, "1"), 1e8, boundary="neumann")
    scheme = tamed.TamedEuler(tau, "slope")
    gain = tamed.ensemble(problem, scheme, tau, 20_000, observables={"g": "l2**2 / 1e16"})
    verdict, gain = tamed.check(problem, scheme), gain.observables["g"]
    assert verdict.rho == pytest.approx(gain.mean, abs=4 * gain.stderr)
    assert (verdict.stable, verdict.dt_max_stable, verdict.taming) == (True, None, "slope")


def test_the_bound_covers_the_narrow_band_where_a_long_step_is_untamed():
    """From u = 1/√3, where f′ = 0, one step goes to u + τf."""
    tau, flat = 1e6, 3**-0.5
    problem = tamed.Problem(box(1), tamed.allen_cahn(), None, flat, boundary="neumann")
    bound = tamed.check(problem, tamed.TamedEuler(tau, "slope")).mean_square_bound
    assert 1 < bound / (flat + tau * (flat - flat**3)) ** 2 < 3


def test_a_pole_has_no_bound():
    problem = tamed.Problem(box(8), tamed.Equation("1/(u - 0.123) - u**3"))
    assert tamed.check(problem, tamed.TamedEuler(0.01)).mean_square_bound is None
