"""Functions of the means, against formulas worked out by hand."""

import numpy as np
import pytest

import dolfinx_tamed as tamed
from support import box, scalar_chain

MOMENTS = {"m1": "at(0.5)", "m2": "at(0.5)**2", "m4": "at(0.5)**4"}
BINDER = {"kurtosis": "m4 / m2**2", "binder": "1 - kurtosis / 3"}


def test_an_ensemble_has_the_error_of_the_delta_method():
    problem, scheme, _ = scalar_chain(0.05)
    found = tamed.ensemble(problem, scheme, 1, 2000, observables=MOMENTS, derived=BINDER)
    a, b = found.values["m2"], found.values["m4"]
    terms = (2 * b.mean() * a / a.mean() - b) / (3 * a.mean() ** 2)
    binder = found.derived["binder"]
    assert binder.mean == pytest.approx(1 - b.mean() / (3 * a.mean() ** 2), abs=1e-13)
    assert binder.stderr == pytest.approx(terms.std(ddof=1) / np.sqrt(2000), 1e-3)
    assert abs(binder.mean) < 4 * binder.stderr  # the law is Gaussian
    assert found.summary()["derived"]["binder"] == {"mean": binder.mean, "stderr": binder.stderr}


@pytest.mark.parametrize("study", ["ensemble", "ergodic"])
@pytest.mark.filterwarnings("ignore:.*bias")
def test_a_multiple_of_a_mean_has_that_multiple_of_its_error_and_bias(study):
    problem, scheme, _ = scalar_chain(0.05)
    sizes = (1, 200) if study == "ensemble" else (50, 4)
    options = {"observables": {"m2": MOMENTS["m2"]}, "derived": {"thrice": "3 * m2"}, "bias": True}
    found = getattr(tamed, study)(problem, scheme, *sizes, **options)
    one, three = (
        np.array([k.mean, k.stderr, k.bias.estimate, k.bias.stderr, k.bias.half_step_mean])
        for k in (found.observables["m2"], found.derived["thrice"])
    )
    assert three == pytest.approx(3 * one, 1e-6) and list(found.observables) == ["m2"]
    assert "thrice" in str(found)


def test_a_time_average_allows_for_correlation_on_a_large_background():
    """An AR(1) chain about 300, whose variance and the error of that are known."""
    equation, steps, gain = tamed.Equation("300 - u", 0.01), 16 * 40_000, 0.95
    problem = tamed.Problem(box(1), equation, tamed.QWiener(1, "1"), 300, boundary="neumann")
    options = {"observables": MOMENTS, "derived": {"variance": "m2 - m1**2"}, "burn_in": 0}
    found = tamed.ergodic(problem, tamed.TamedEuler(0.05), 2000, **options).derived["variance"]
    variance = 1e-4 * 0.05 / (1 - gain**2)
    stderr = variance * np.sqrt(2 * (1 + gain**2) / (1 - gain**2) / steps)
    assert abs(found.mean - variance) < 4 * stderr and found.stderr == pytest.approx(stderr, 0.1)


@pytest.mark.parametrize(
    ("formula", "message"),
    [("m1**2", "far from linear"), ("m1 > 0.05", "far from linear"), ("log(-m2)", "not finite")],
)
def test_an_unsound_error_bar_is_warned_of(formula, message):
    problem = tamed.Problem(box(2), tamed.Equation(0, kappa=0), None, "randn()")
    scheme = tamed.TamedEuler(1)
    mean = tamed.ensemble(problem, scheme, 1, observables=MOMENTS).observables["m1"].mean
    observables = MOMENTS | {"m1": f"at(0.5) - {mean}"}
    with pytest.warns(tamed.TamedWarning, match=f"derived.a is .*{message}"):
        tamed.ensemble(problem, scheme, 1, observables=observables, derived={"a": formula})


@pytest.mark.parametrize(
    ("derived", "message"),
    [({"a": "m22"}, "Did you mean m2"), ({"m2": "m4"}, "has that name"), ("m2", "by name")],
)
def test_refusals(derived, message):
    with pytest.raises(tamed.InputError, match=message):
        tamed.ensemble(*scalar_chain(0.1)[:2], 1e6, observables=MOMENTS, derived=derived)
