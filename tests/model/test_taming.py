"""q, L and the meaning of "auto" are found from the coefficients."""

import numpy as np
import pytest
from dolfinx import fem

import dolfinx_tamed as tamed
from dolfinx_tamed.stepping.discretisation import Discretisation
from support import box


def taming(f, g=1, **options):
    problem = tamed.Problem(box(4), tamed.Equation(f, g, **options), tamed.QWiener(1, "1"))
    return Discretisation(problem, tamed.TamedEuler(0.01)).taming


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
def test_q_must_be_given_where_f_is_no_power(f):
    with pytest.raises(tamed.InputError, match=r"Set equation\.q"):
        taming(f)
    assert taming(f, q=3).q == 3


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
