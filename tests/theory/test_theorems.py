"""`check` says that a theorem applies only where the paper covers the problem and the scheme."""

import numpy as np
import pytest
from dolfinx import fem, mesh

import dolfinx_tamed as tamed
from dolfinx_tamed.space.geometry import Geometry
from dolfinx_tamed.theory.convexity import convexity
from support import SELF, box, distorted, from_arrays

W = tamed.QWiener
# These tests are about the verdicts, and many of their problems are unstable on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_tamed.TamedWarning")


def problem(f="u - u**3", g=1, initial=0, domain=None, noise=None, boundary=0, **options):
    equation = tamed.Equation(f, g, **options)
    return tamed.Problem(
        domain or box(8), equation, noise or W(7, "lam**-3"), initial, boundary=boundary
    )


def check(*arguments, scheme=None, **options):
    scheme = scheme or tamed.TamedEuler(1e-4, "drift", assembly="quadrature")
    return tamed.check(problem(*arguments, **options), scheme)


def verdicts(result):
    return [theorem.holds for theorem in result.theorems]


def text(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("g", ["3*u", "10*u", "30*u", "30*sqrt(1 + u**2)"])
def test_the_step_limit_of_an_untamed_g(g):
    """With one mode, the mean square far out changes by (1 − √τ)² + 2c²τ at the centre."""
    options = {"g": g, "noise": W(1, "1")}
    result = check(scheme=tamed.TamedEuler(0.1, "drift", assembly="quadrature"), **options)
    assert result.theorems[0].holds is False
    tau, c = result.dt_max_theory, float(g.split("*")[0])
    assert (1 - tau**0.5) ** 2 + 2 * c * c * tau < 1 < (1 - 8 * tau**0.5) ** 2 + 128 * c * c * tau
    assert check(scheme=tamed.TamedEuler(tau, "drift"), **options).theorems[0].holds
    assert check(scheme=tamed.TamedEuler(0.1, "both"), **options).theorems[0].holds


@pytest.mark.parametrize("form", ["text", "callable"])
@pytest.mark.parametrize(
    ("term", "function", "holds", "reason"),
    [
        ("log(u)", np.log, [False] * 3, "not finite at u = 0"),
        ("1/(u - 0.123)", lambda u: 1 / (u - 0.123), [False] * 3, "at u = 0.123"),
        ("log(abs(u - 300))", lambda u: np.log(abs(u - 300)), [False] * 3, "at u = 300"),
        (
            "1/(exp(u) - 2)**2",
            lambda u: (np.exp(u) - 2) ** -2,
            [False] * 3,
            "unbounded at u = 0.69",
        ),
        ("(u < 0.3)", lambda u: u < 0.3, [True, True, False], "jumps at u = 0.3"),
        ("abs(u - 300)", lambda u: abs(u - 300), [True, True, False], "kink at u = 300"),
        ("sin(u**4)", lambda u: np.sin(u**4), [True, True, False], "|f′| / (1 + |u|^2) grows"),
        ("abs(u - 1)**1.5", lambda u: abs(u - 1) ** 1.5, [True] * 3, "order is 0.5 in dt"),
        ("sin(u**2)", lambda u: np.sin(u**2), [True] * 3, "order is 0.5 in dt"),
        ("u*abs(u)", lambda u: u * abs(u), [True] * 3, "order is 1 in dt"),
        ("log(1 + u**2)", lambda u: np.log(1 + u * u), [True] * 3, "order is 1 in dt"),
        ("tanh(u - 300)", lambda u: np.tanh(u - 300), [True] * 3, "order is 1 in dt"),
    ],
)
def test_what_f_must_be(term, function, holds, reason, form):
    result = check(f"{term} - u**3" if form == "text" else lambda u: function(u) - u**3)
    assert (verdicts(result), reason in text(result)) == (holds, True)
    assert not any(theorem.holds and theorem.proved for theorem in result.theorems)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
def test_the_size_of_u_does_not_matter(unit):
    def findings(f, g):
        result = check(lambda u: f(u / unit), lambda u: g(u / unit))
        return [result.assumptions[k].holds for k in (3, 4, 6)]  # Lipschitz, non-degenerate, C¹

    assert findings(lambda v: v - v**3, lambda v: 2 + np.tanh(v - 3)) == [True] * 3
    assert findings(lambda v: v - v**3 + (v > 3), lambda v: abs(v - 3) ** 0.5) == [False] * 3


@pytest.mark.parametrize(
    ("options", "holds", "reason"),
    [
        ({"g": "sqrt(u)"}, [False] * 3, "g is not finite"),
        ({"g": "1 + u**2"}, [False] * 3, "left untamed"),
        ({"g": "tanh(u - 300)**2"}, [True, False, True], "g is zero"),
        ({"g": "2 + sin(u**2)"}, [True, True, False], "|g′| grows"),
        ({"g": "1e-14", "noise": W(basis="matern", length=0.5)}, [True, True, False], "not vanish"),
        ({"noise": W(basis=["x*(1 - x)"] * 7, spectrum="1")}, [True, False, None], "span 1 "),
        ({"q": 1}, [False] * 3, "but q is 1"),
        ({"kappa": 1e-3}, [True] * 3, "order is 1 in dt"),
        ({"boundary": {"default": "neumann", "xmin": 0, "xmax": 0}}, [True] * 3, "2 in h"),
        ({"initial": "1e-9*sin(9*pi*x)"}, [True] * 3, "1 in dt and 2 in h"),
        ({"initial": "min(x, 1 - x)"}, [True] * 3, "0.75 in dt and 1.5 in h"),
        ({"initial": "1e-20"}, [True, True, False], "on the boundary"),
        ({"initial": "abs(x - 0.4) < 0.2"}, [True, True, False], "They jump"),
        ({"initial": "sqrt(x*(1 - x))"}, [True, True, False], "not square-integrable"),
        ({"initial": "rand()"}, [True, True, False], "no gradient"),
        ({"f": "-0.01*u**3", "scheme": tamed.TamedEuler(2, "drift")}, [False] * 3, "not below 1"),
        ({"scheme": tamed.TamedEuler(1e-4, "both")}, [True, True, False], "g is tamed"),
        ({"scheme": tamed.TamedEuler(1e-4, "none")}, [False] * 3, "nothing is tamed"),
        ({"scheme": tamed.TamedEuler(1e-4, "drift", 2)}, [False] * 3, "taming_scale"),
        ({"scheme": tamed.TamedMilstein(1e-4), "g": "u"}, [False] * 3, "tamed-milstein"),
    ],
)
def test_each_hypothesis_and_convergence_agrees(options, holds, reason):
    options = dict(options)
    scheme = options.pop("scheme", tamed.TamedEuler(1e-4, "drift"))
    result = check(scheme=scheme, **options)
    assert (verdicts(result), reason in text(result)) == (holds, True)
    if options.get("g") != "sqrt(u)":
        study = tamed.convergence(problem(**options), scheme, scheme.dt, levels=2, samples=2)
        assert ("outside" not in study.prediction_terms) == bool(holds[2])
        assert not holds[2] or f"{study.predicted_order:g} in dt" in result.theorems[2].reason


def test_a_function_on_the_mesh_is_of_unknown_smoothness():
    domain = box(8)
    initial = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    initial.interpolate(lambda x: np.sin(np.pi * x[0]))
    assert verdicts(check(initial=initial, domain=domain)) == [True, True, None]


@pytest.mark.parametrize(
    ("assembly", "proved"),
    [("quadrature", [True, True]), ("lumped", [True, False]), ("nodal", [False, False])],
)
def test_what_is_proved_for_each_assembly(assembly, proved):
    deterministic = tamed.Problem(distorted(8), tamed.allen_cahn())
    stability, _, rates = tamed.check(
        deterministic, tamed.TamedEuler(0.01, assembly=assembly)
    ).theorems
    assert (stability.holds, rates.holds, [stability.proved, rates.proved]) == (True, True, proved)


def carved(lines, removed, comm=SELF):
    """A box with these grid lines, less the cells whose centres are `removed`."""
    full, dim = box(*(len(line) - 1 for line in lines), comm=comm), len(lines)
    for axis, line in enumerate(lines):
        x = full.geometry.x[:, axis]
        x[:] = np.interp(x, np.linspace(0, 1, len(line)), line)
    cells = np.arange(full.topology.index_map(dim).size_local, dtype=np.int32)
    full.topology.create_connectivity(dim, dim)
    centres = mesh.compute_midpoints(full, dim, cells).T
    return mesh.create_submesh(full, dim, cells[~removed(abs(centres - 0.5) < 1e-3, centres)])[0]


THIN = [0, 0.25, 0.4995, 0.5005, 0.75, 1]
FAN = [[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [1, 0]]
DOMAINS = {
    "notch": (lambda c: carved([THIN] * 2, lambda mid, x: mid[1] & (x[0] > 0.52), c), 270),
    "pinhole": (lambda c: carved([THIN] * 2, lambda mid, x: mid[0] & mid[1], c), 270),
    "cavity": (lambda c: carved([THIN] * 3, lambda mid, x: mid.all(axis=0), c), 270),
    "groove": (lambda c: carved([THIN, THIN, [0, 1]], lambda m, x: m[1] & (x[0] > 0.52), c), 270),
    "two pieces": (lambda c: carved([THIN] * 2, lambda mid, x: mid[0], c), 180),
    "two intervals": (lambda c: carved([THIN], lambda mid, x: mid[0], c), 180),
    "slit": (lambda c: from_arrays(FAN, [[0, k, k + 1] for k in range(1, 5)], c), 360),
    "bow tie": (lambda c: from_arrays(FAN[:5], [[0, 1, 2], [0, 3, 4]], c), 180),
    "diamond": (lambda c: from_arrays(FAN[:5], [[0, k, k % 4 + 1] for k in range(1, 5)], c), None),
    "disk": (lambda c: tamed.create_shape("disk", c, size=0.3), None),
    "ball": (lambda c: tamed.create_shape("ball", c, size=0.3), None),
}


@pytest.mark.mpi
@pytest.mark.parametrize("name", DOMAINS)
def test_convexity(name, comm):
    build, angle = DOMAINS[name]
    domain = build(comm)
    x = domain.geometry.x.copy()
    for scale, origin in ((1, 0), (1e-9, 0), (100, 5e6)):
        domain.geometry.x[:] = origin + scale * x
        found = convexity(Geometry(domain))
        assert found.holds == (angle is None)
        assert np.degrees(found.angle) == pytest.approx(angle or 180, abs=1e-3)


def test_a_thin_notch_lowers_the_order():
    lines = [np.linspace(0, 1, 9), np.r_[np.linspace(0, 0.495, 5), np.linspace(0.505, 1, 5)]]
    domain = carved(lines, lambda _, x: (x[0] > 0.5) & (abs(x[1] - 0.5) < 0.005))
    notched, scheme = (
        tamed.Problem(domain, tamed.Equation("1 - u**3")),
        tamed.TamedEuler(0.1, "drift"),
    )
    assert "not convex" in text(tamed.check(notched, scheme))
    study = tamed.convergence(notched, scheme, 0.2, "h", levels=2, reference=3)
    assert study.predicted_order == pytest.approx(study.order, abs=0.15)


@pytest.mark.mpi
def test_the_number_of_ranks_does_not_matter(comm):
    def findings(where):
        initial = "min(x, 1 - x) * sin(pi*y)"
        result = check("sin(u) - u**3", "2 + x", initial, box(3, 3, comm=where), W(4, "lam**-3"))
        return result.assumptions, result.theorems

    assert findings(comm) == findings(SELF)
