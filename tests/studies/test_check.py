"""What `check` says of the paper's assumptions, and its bounds."""

import numpy as np
import pytest
from scipy.optimize import brentq

import dolfinx_tamed as tamed
from dolfinx_tamed.plots.figures import draw
from support import box, scalar_chain

W = tamed.QWiener


def check(f="u - u**3", g=1, noise=None, cells=(8,), dt=1e-3, boundary=0, **options):
    problem = tamed.Problem(
        box(*cells), tamed.Equation(f, g), noise or W(7, "1/lam**2"), boundary=boundary
    )
    return tamed.check(problem, tamed.TamedEuler(dt, **options))


@pytest.mark.parametrize(
    ("f", "g", "expected"),
    [  # coercive, one-sided bound, Lipschitz, non-degenerate
        ("u - u**3", 1, (True, True, True, True)),
        ("u - u**3", "u", (True, True, True, False)),
        ("u - u**3", "sqrt(1 + u**2)", (True, True, True, True)),
        ("u - u**3", "1 + u**2", (True, True, False, True)),
        ("u - u**3", "100*(1 + u**2)", (False, True, False, True)),
        ("u - u**3", "(u - 0.1)**2", (True, True, False, False)),
        ("u - u**3", "1 - sin(u)", (True, True, True, False)),
        ("u - u**3", "1 + sqrt(abs(u))", (True, True, False, True)),
        ("u - u**3", "2 + sign(u)", (True, True, False, True)),
        ("u + u**3", 1, (False, False, True, True)),
        ("u - u**2", 1, (False, False, True, True)),
        ("-u", 1, (False, True, True, True)),
        ("sin(u) - u*abs(u)", 1, (True, True, True, True)),
        ("-u**3 * (2 + sin(u))", 1, (True, False, True, True)),
    ],
)
@pytest.mark.filterwarnings("ignore:Large values grow")
def test_assumptions(f, g, expected):
    coercive, _, one_sided, lipschitz, nondegenerate, *_ = check(f, g).assumptions
    assert (coercive.holds, one_sided.holds, lipschitz.holds, nondegenerate.holds) == expected


def test_proved_estimated_and_unknown():
    assert all(theorem.holds for theorem in check().theorems)
    assert check().theorems[0].proved
    assert not check(lambda u: u - u**3).theorems[0].proved
    unknown = check(noise=W(basis=["x*(1 - x)"], spectrum=[1]))
    assert unknown.theorems[2].holds is None
    assert "unknown" in str(unknown)


@pytest.mark.parametrize(
    ("options", "holds", "reason"),
    [
        ({"noise": W(6, "1/lam**2")}, [True, False, True], "6 modes are active"),
        ({"noise": W(7, "1/lam")}, [True, True, False], "β < 0.5"),
        ({"f": "-u**5", "cells": (3, 3, 3)}, [False] * 3, "q ≤ 2 in 3D: no"),
        ({"dt": 0.2}, [False, False, True], "dt is above 0.125"),
        ({"boundary": "neumann", "noise": W(9, "1/m**4")}, [False] * 3, "not all zero Dirichlet"),
        ({"noise": W(basis="matern", length=0.5)}, [True, True, False], "does not vanish"),
        ({"noise": W(basis="white")}, [False] * 3, "trace class"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*too fine for the mesh")
def test_theorems(options, holds, reason):
    result = check(**options)
    assert [theorem.holds for theorem in result.theorems] == holds
    assert reason in " ".join(str(result).split())


@pytest.mark.parametrize("assembly", ["nodal", "lumped"])
@pytest.mark.filterwarnings("ignore:dt = .* is above")
def test_the_largest_steps(assembly):
    result = check("100*(u - u**3)", "2*u**2", W(1, "3"), assembly=assembly, taming="both")
    L, c2s2, cosine = 100, 4 * 3 * 2, np.cos(np.pi / 8)
    lam = 128 * (1 - cosine) * (1 if assembly == "lumped" else 3 / (2 + cosine))

    def rho(tau):
        return ((1 - L * tau**0.5) ** 2 + c2s2 * tau**0.5) / (1 + tau * lam) ** 2

    assert result.rho == pytest.approx(rho(1e-3))
    assert result.dt_max_stable == pytest.approx(brentq(lambda tau: rho(tau) - 1, 1e-6, 1e-2))
    assert result.dt_max_theory == pytest.approx((L - c2s2) ** 2 / (8 * L**4))
    assert (result.stable, result.mean_square_bound) == (False, None)
    assert (result.noise.trace, result.noise.eigenvalues) == (3, pytest.approx([np.pi**2]))
    lifted = check("100*(u - u**3)", "2*u**2", W(1, "3"), taming_scale="auto")
    assert (lifted.stable, lifted.dt_max_stable) == (True, None)


def test_the_bound_is_sharp_for_a_linear_chain():
    """Only the weight of the two boundary nodes, half of the measure, is given away."""
    problem, scheme, variance = scalar_chain(0.02)
    result = tamed.check(problem, scheme)
    assert result.mean_square_bound == pytest.approx(variance(np.inf), rel=1e-5)
    assert result.bound_is_proved


@pytest.mark.parametrize("assembly", ["nodal", "lumped", "quadrature"])
@pytest.mark.parametrize(
    ("g", "dt", "scale"), [(3, 1e-3, 1), ("1 + u**2", 1e-3, 1), ("1 + u**2", 0.1, "auto")]
)
@pytest.mark.filterwarnings("ignore:The taming")
def test_simulated_mean_squares_stay_under_the_bound(g, dt, scale, assembly):
    problem = tamed.Problem(box(16), tamed.allen_cahn(0.2, g), W(8, "2/m**2"), "1000*sin(pi*x)")
    scheme = tamed.TamedEuler(dt, taming_scale=scale, assembly=assembly)
    result = tamed.check(problem, scheme)
    squares = tamed.ensemble(
        problem, scheme, 400 * dt, 200, every=dt, observables={"a": "l2**2"}
    ).mean["a"]
    assert np.all(squares <= result.mean_square_bound * (1 + 1e-12))
    assert np.all(
        squares <= result.lyapunov.a ** np.arange(401) * squares[0] + result.lyapunov.limit
    )
    assert squares[-100:].mean() > result.lyapunov.limit / 30
    assert result.bound_is_proved == (assembly != "nodal")


@pytest.mark.mpi
def test_the_number_of_ranks_does_not_matter(comm):
    def figures(**where):
        equation = tamed.Equation("(1 + x)*(u - u**3)", "2 + sin(u)", calculus="stratonovich")
        problem = tamed.Problem(box(24, 24, **where), equation, W(5, "1/lam"), "x")
        result = tamed.check(problem, tamed.TamedEuler(0.01))
        return [result.rho, result.dt_max_theory, result.lyapunov.limit, result.mean_square_bound]

    assert figures(comm=comm) == pytest.approx(figures(), rel=1e-6)


def test_a_re_entrant_corner_leaves_the_rates_unknown():
    for shape, holds in (("disk", True), ("lshape", None)):
        problem = tamed.Problem(tamed.create_shape(shape, size=0.3), tamed.allen_cahn())
        assert tamed.check(problem, tamed.TamedEuler(0.01)).theorems[2].holds is holds


def test_the_bound_holds_for_matern_noise_on_a_thin_strip():
    strip = box(50, 2, upper=[1, 0.02])
    strip.geometry.x[:, :2] = strip.geometry.x[:, :2] @ np.array([[1, 1], [-1, 1]]) / 2**0.5
    noise, scheme = W(basis="matern", length=0.5), tamed.TamedEuler(1e-3, assembly="lumped")
    problem = tamed.Problem(strip, tamed.Equation("-10*u - u**3"), noise, boundary="neumann")
    result = tamed.check(problem, scheme)
    square = tamed.ensemble(problem, scheme, 0.3, 200, observables={"a": "l2**2"}).observables["a"]
    assert square.mean < result.mean_square_bound
    assert not result.bound_is_proved


@pytest.mark.filterwarnings("error:Attempting to set identical")
def test_the_figure_says_when_there_is_no_rho():
    fields = {"v": tamed.Field("v - v**3 - w"), "w": tamed.Field("v - w")}
    result = tamed.check(tamed.Problem(box(8), tamed.System(fields), None), tamed.TamedEuler(0.01))
    (axes,) = draw("check", result.summary(), result.tables()).axes
    low, high = axes.get_xlim()
    assert low <= 1e-4 and high >= 1
    assert "No finite ρ" in axes.texts[0].get_text()
