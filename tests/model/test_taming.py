"""q, L and the meaning of "auto" are found from the coefficients."""

import numpy as np
import pytest
from dolfinx import fem

import dolfinx_tamed as tamed
from dolfinx_tamed.discretisation.discretisation import Discretisation
from support import box


def taming(f, g=1, scheme=tamed.TamedEuler(0.01), boundary=0, t_end=0, **options):  # noqa: B008
    equation = tamed.Equation(f, g, **options)
    problem = tamed.Problem(box(4), equation, tamed.QWiener(1, "1"), boundary=boundary)
    return Discretisation(problem, scheme, t_end=t_end).taming


@pytest.mark.parametrize(
    ("f", "q", "restoring"),
    [
        ("(u - u**3) / 0.01", 2, (100, 100)),
        ("(u + 1)**3 - u**3 - 3*u**2 - 5*u", 0, (2, 2)),
        ("u**3 - 1e-30 * u**5", 4, (1e-30, 1e-30)),
        ("u*(1 - u)", 1, (-1, 1)),
        ("-3*u*abs(u)**1.5", 1.5, (3, 3)),
        ("-u**3 * (2 + sin(u))", 2, (1, 3)),
        ("-(1 + x) * u**3", 2, (1, 2)),
        ("sin(u)", 0, (0, 0)),
        (lambda u: u - 7 * u**5, 4, (7, 7)),
        (np.tanh, 0, (0, 0)),
    ],
)
def test_growth(f, q, restoring):
    found = taming(f)
    assert found.q == q
    assert found.restoring == pytest.approx(restoring, rel=4e-3, abs=0)


@pytest.mark.parametrize("f", ["1 - exp(u)", "-u**3 * log(2 + abs(u))"])
def test_the_papers_taming_needs_a_q(f):
    with pytest.raises(tamed.InputError, match=r'Use taming = "slope". Or set equation\.q'):
        taming(f, scheme=tamed.TamedEuler(0.01, "drift"))
    assert taming(f).kind == "slope"
    assert taming(f, q=3).kind == "drift"


@pytest.mark.parametrize(
    ("f", "options", "kind"),
    [
        ("u - u**3", {}, "drift"),
        ("0.11*(u - u**3)", {}, "drift"),
        ("0.09*(u - u**3)", {}, "slope"),
        ("0.09*(u - u**3)", {"scheme": tamed.TamedEuler(0.9e-3)}, "drift"),
        ("0.09*(u - u**3)", {"scheme": tamed.TamedEuler(0.01, taming_scale=2)}, "drift"),
        ("9.9*u - u**3", {}, "drift"),
        ("10.1*u - u**3", {}, "slope"),
        (lambda u: 9.9 * u - u**3, {}, "drift"),
        (lambda u: 10.1 * u - u**3, {}, "slope"),
        ("(1 + 10*x)*u - u**3", {}, "slope"),
        ("-u**3", {"boundary": -2}, "drift"),
        ("-u**3", {"boundary": -2.5}, "slope"),  # where the paper's removes 15%
        ("-u**3", {"boundary": -3.2}, "slope"),
        ("-u**3", {"boundary": "4*t", "t_end": 1}, "slope"),
        ("-u**3", {"source": 31}, "drift"),
        ("-u**3", {"source": "-32*x"}, "slope"),
        ("-(u - 300)**4", {}, "slope"),
        ("-(u - 300)**2 - 1", {}, "drift"),  # its zeros are not real
        ("300 - u", {}, "none"),
        ("log((1 - u)/(1 + u)) + 3*u", {}, "slope"),
        ("1e-9*(u - u**3)", {"scheme": tamed.BackwardEuler(1)}, "none"),
    ],
)
def test_auto_picks_the_slope_taming_by_the_rule(f, options, kind):
    assert taming(f, **options).kind == kind


@pytest.mark.parametrize(
    ("g", "kind"),
    [
        ("sqrt(1 + u**2)", "drift"),
        (lambda u: 2 * u, "drift"),
        ("1 + u**2", "both"),
        ("u*log(2 + u**2)", "both"),
    ],
)
def test_auto_tames_only_a_superlinear_g(g, kind):
    assert taming("-u**3", g).kind == kind


@pytest.mark.parametrize("assembly", ["nodal", "quadrature"])
def test_every_kind_of_initial_data_gives_the_same_start(assembly):
    domain = box(5, 4)
    quadratic = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
    quadratic.interpolate(lambda x: 1 + x[0] * x[1])
    starts = []
    for initial in ("1 + x*y", lambda x: 1 + x[0] * x[1], quadratic):
        problem = tamed.Problem(domain, tamed.Equation(0), None, initial)
        with tamed.Stepper(problem, tamed.TamedEuler(1, assembly=assembly)) as stepper:
            starts.append(stepper.u.x.array)
    np.testing.assert_allclose(starts, [starts[0]] * 3, atol=1e-12)
    assert np.count_nonzero(starts[0]) == 4 * 3


def test_a_callable_of_the_wrong_shape_is_named():
    with pytest.raises(tamed.InputError, match=r"equation\.f returned"):
        taming(lambda u: [1, 2])
