"""The limit on the step, the warning past it, and what happens when a state overflows."""

import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

import dolfinx_tamed as tamed
from support import box


def largest(epsilon, tau, height, scale, stepper="auto", taming="drift"):
    problem = tamed.Problem(box(128), tamed.allen_cahn(epsilon, 0), initial=f"{height}*sin(pi*x)")
    scheme = tamed.TamedEuler(tau, taming, scale, stepper=stepper)
    return abs(tamed.solve(problem, scheme, 400 * tau).u.x.array).max()


@pytest.mark.parametrize("stepper", ["batched", "distributed"])
@pytest.mark.parametrize(
    ("epsilon", "tau", "height", "paper", "auto"),
    [
        (0.1, 3e-4, 1000, 1, 1),
        (0.1, 4.2e-4, 1000, 4.5e10, 1),
        (0.05, 1e-4, 10, math.inf, 1),
        (0.02, 0.1, 1000, math.inf, 0.84),
    ],
)
@pytest.mark.filterwarnings("ignore:The taming", "ignore:dt · ")
def test_the_stability_table(epsilon, tau, height, paper, auto, stepper):
    assert largest(epsilon, tau, height, "auto", stepper) == pytest.approx(auto, rel=0.012)
    if tau < epsilon**2:  # past that, the slope taming's excursions are chaotic
        assert largest(epsilon, tau, height, 1, stepper, "slope") == pytest.approx(1, rel=0.012)
        assert largest(epsilon, tau, height, 1, stepper, "auto") == pytest.approx(1, rel=0.012)
    if paper == 1:
        assert largest(epsilon, tau, height, 1, stepper) == pytest.approx(1, rel=0.012)
        return
    with pytest.warns(tamed.TamedWarning) as seen:
        if paper < math.inf:
            assert largest(epsilon, tau, height, 1, stepper) == pytest.approx(paper, rel=0.012)
        else:
            with pytest.raises(tamed.NumericalError, match=r"finite at step \d+ .*taming_scale"):
                largest(epsilon, tau, height, 1, stepper)
    assert re.search('start to grow.*"slope".*taming_scale = "auto"', str(seen[0].message))


def test_both_steppers_fail_at_the_same_step():
    problem = tamed.Problem(box(16), tamed.allen_cahn(), initial="50*sin(pi*x)")
    messages = set()
    for stepper in ("batched", "distributed"):
        with pytest.warns(match="untamed"), pytest.raises(tamed.NumericalError) as error:
            tamed.solve(problem, tamed.TamedEuler(0.01, "none", stepper=stepper), 1)
        messages.add(str(error.value))
    assert len(messages) == 1
    assert 'taming = "auto"' in messages.pop()


@hypothesis_settings(max_examples=25)
@given(st.floats(0.01, 1), st.floats(1e-5, 10), st.floats(1, 1e12))
@pytest.mark.filterwarnings("ignore:The taming", "ignore:dt · ")
def test_the_automatic_scale_never_lets_large_data_grow(epsilon, tau, height):
    problem = tamed.Problem(box(16), tamed.allen_cahn(epsilon), initial=f"{height}*sin(3*pi*x)")
    scheme = tamed.TamedEuler(tau, taming_scale="auto", assembly="lumped")
    norms = tamed.solve(problem, scheme, 50 * tau, every=tau).series["l2"]
    assert np.all(norms[1:] <= np.maximum(norms[:-1], 3 + math.sqrt(tau) / epsilon**2))


@pytest.mark.parametrize(
    ("f", "g", "taming", "message"),
    [
        ("u**3", 1, "auto", "not coercive"),
        ("-u**3", "3*u**2", "auto", "not coercive"),
        ("-3000*u", 1, "auto", "linear f"),
        ("-3000*sin(u)", 1, "none", "overshoots"),
    ],
)
def test_other_instabilities_are_named(f, g, taming, message):
    problem = tamed.Problem(box(8), tamed.Equation(f, g), tamed.QWiener(2, "1"))
    with pytest.warns(tamed.TamedWarning, match=message):
        tamed.Stepper(problem, tamed.TamedEuler(1e-3, taming)).close()


def test_growth_that_is_the_equations_own_gets_no_warning():
    problem = tamed.Problem(box(8), tamed.Equation("50*u"), initial=1, boundary="neumann")
    path = tamed.solve(problem, tamed.TamedEuler(1e-3), 0.01)
    assert path.observables["max"] == pytest.approx(1.05**10)
