"""The spectral assembly's steps, against dense collocation that shares no code with it."""

import functools
from dataclasses import dataclass

import numpy as np
import pytest
import sympy
from dolfinx import fem, mesh

import dolfinx_tamed as tamed
from dolfinx_tamed.backends.spectral import dense, stepper
from dolfinx_tamed.expressions.symbols import u
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.schemes.stages import AtNodes, Solve
from support import SELF, box, by_position, distorted, from_arrays

LOWER, LENGTHS, KAPPA, TAU = np.array([-1.0, 2.0, 0.5]), np.array([1.5, 0.7, 2.0]), 0.3, 0.02
GRIDS = [
    *([(ends, n)] for ends in ("DD", "NN", "DN", "ND", "PP") for n in (3, 38)),
    [("NN", 150)],
    [("DD", 2), ("NN", 1)],
    [("NN", 6), ("NN", 19)],
    [("DD", 7), ("PP", 20)],
    [("ND", 5), ("DD", 18)],
    [("PP", 5), ("DN", 11)],
    [("DD", 4), ("DD", 3), ("DD", 5)],
    [("PP", 4), ("NN", 4), ("NN", 16)],
    [("NN", 3), ("DN", 5), ("PP", 3)],
]


def name(grid):
    return "-".join(f"{ends}{n}" for ends, n in grid)


def problem_on(grid, equation, noise=None, initial="cos(3*x)", value=0):
    d, boundary = len(grid), {"periodic": []}
    for axis, (ends, _) in zip("xyz", grid, strict=False):
        if ends == "PP":
            boundary["periodic"].append(axis)
        else:
            for end, side in zip(ends, ("min", "max"), strict=True):
                boundary[axis + side] = value if end == "D" else "neumann"
    corners = {"lower": LOWER[:d].tolist(), "upper": (LOWER + LENGTHS)[:d].tolist()}
    domain = box(*(n for _, n in grid), **corners)
    return tamed.Problem(domain, equation, noise, initial, boundary=boundary)


class Collocation:
    """−Δ as V Λ V⁻¹ on the free nodes. Dirichlet values are lifted by finite differences."""

    def __init__(self, grid):
        points, frees, exacts, stencils, weights = [], [], [], [], []
        for (ends, n), lower, length in zip(grid, LOWER, LENGTHS, strict=False):
            s, size = np.arange(n + (ends != "PP")) / n, n + (ends != "PP")
            free = ~(((s == 0) & (ends[0] == "D")) | ((s == 1) & (ends[1] == "D")))
            k = np.arange(free.sum()) + {"DD": 1, "NN": 0}.get(ends, 0.5)
            V = (np.sin if ends[0] == "D" else np.cos)(np.pi * np.outer(s[free], k))
            D, w = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1), np.ones(size)
            if ends == "PP":
                k = 2 * np.fft.fftfreq(n, 1 / n)
                V, D[0, -1], D[-1, 0] = np.exp(1j * np.pi * np.outer(s, k)), -1, -1
            else:
                D[0, 1], D[-1, -2], w[[0, -1]] = -2, -2, 0.5
            exacts.append((V * (np.pi * k / length) ** 2 @ np.linalg.inv(V)).real)
            stencils.append(D * (n / length) ** 2)
            points.append(lower + length * s), frees.append(free), weights.append(w * length / n)
        self.grid, self.free = grid, functools.reduce(np.kron, frees).astype(bool)
        self.x = np.array([c.ravel() for c in np.meshgrid(*points, indexing="ij")])
        self.weights = functools.reduce(np.kron, weights)
        self.A, self.D = self.kronecker_sum(exacts), self.kronecker_sum(stencils)

    @staticmethod
    def kronecker_sum(parts):
        eyes = [np.eye(len(part)) for part in parts]
        terms = ([*eyes[:k], part, *eyes[k + 1 :]] for k, part in enumerate(parts))
        return sum(functools.reduce(np.kron, term) for term in terms)

    def lift(self, g):
        h, free = g * ~self.free, self.free
        if not free.all():
            h[free] = np.linalg.solve(self.D[np.ix_(free, free)], -(self.D @ h)[free])
        return h

    def solve(self, r, g, theta=1.0):
        z, system = self.lift(g), np.eye(len(self.A)) + theta * TAU * KAPPA * self.A
        z[self.free] += np.linalg.solve(system, (r - z)[self.free])
        return z

    def places(self, V):
        x, places = V.tabulate_dof_coordinates().T, 0
        for k, (ends, n) in enumerate(self.grid):
            size = n + (ends != "PP")
            places = places * size + np.rint((x[k] - LOWER[k]) / LENGTHS[k] * n).astype(int) % size
        return places


def tamed_cubic(z, tau):
    return (z - z**3) / np.sqrt(1 + (tau * (1 - 3 * z * z)) ** 2)


def strang(grid, z, dW, g, t):
    gamma, F = 1 - 0.5**0.5, functools.partial(tamed_cubic, tau=TAU / 2)

    def H(z, span=TAU / 2):
        return z + span / 2 * (F(z) + F(z + span * F(z)))

    def S(r, share):
        return grid.solve(r, H(g(t + share * TAU), (0.5 - share) * TAU), gamma)

    Y = H(z)
    w = np.cos(Y) * dW
    Y1 = S(Y + gamma * w, gamma)
    return np.where(grid.free, H(S(Y + (1 - gamma) / gamma * (Y1 - Y) + gamma * w, 1)), g(t + TAU))


def euler(grid, z, dW, g, t):
    damping = (1 + (TAU * (1 - 3 * z * z)) ** 2) ** -0.25
    return grid.solve(z + TAU * tamed_cubic(z, TAU) + np.cos(z) * damping * dW, g(t + TAU))


@pytest.fixture(params=["dense", "scipy"])
def transforms(request, monkeypatch):
    if request.param == "scipy":
        monkeypatch.setattr(dense, "MAX_DENSE", dict.fromkeys((1, 2, 3), 0))


def check_steps(grid, kind, reference, value, g):
    equation = tamed.Equation("u - u**3", "cos(u)", kappa=KAPPA)
    problem, exact = problem_on(grid, equation, value=value), Collocation(grid)
    places, rng = exact.places(problem.V), np.random.default_rng(0)
    dW, g = fem.Function(problem.V), functools.partial(g, exact.x[0])
    z = np.where(exact.free, np.cos(3 * exact.x[0]), g(0))
    with tamed.Stepper(problem, kind(TAU, "slope", assembly="spectral")) as path:
        for n in range(3):
            increment = 0.2 * rng.normal(size=len(z))
            dW.x.array[:] = increment[places]
            path.step(dW)
            z = reference(exact, z, increment, g, n * TAU)
        np.testing.assert_allclose(path.u.x.array, z[places], rtol=0, atol=1e-12)


@pytest.mark.parametrize("grid", GRIDS, ids=name)
def test_strang_equals_collocation(grid, transforms):
    check_steps(grid, tamed.TamedStrang, strang, 0, lambda x, t: 0 * x)


@pytest.mark.parametrize("grid", [GRIDS[k] for k in (1, 5, 14, 16)], ids=name)
@pytest.mark.parametrize("rate", [0, 4])
def test_dirichlet_values_are_lifted(grid, rate, transforms):
    for kind, reference in ((tamed.TamedStrang, strang), (tamed.TamedEuler, euler)):
        value = f"0.5 + sin(x + {rate}*t)"
        check_steps(grid, kind, reference, value, lambda x, t: 0.5 + np.sin(x + rate * t))


@dataclass(frozen=True)
class Chain(Scheme):
    """Solves that may be merged, with several θ, and one that may not."""

    method = "chain"

    def stages(self, taming, dW):
        a, b, c, d = sympy.symbols("a b c d")
        first = [Solve(a, u + dW, 0.3, 0.2), Solve(b, 2 * a, 0.5), Solve(c, 0.4 * u - 0.3 * b, 0.9)]
        return [*first, Solve(d, c + u / 4), AtNodes(u, (c + d) / 2)]


@pytest.mark.parametrize("grid", [GRIDS[k] for k in (3, 14)], ids=name)
@pytest.mark.parametrize("rate", [0, 4])
def test_a_users_own_stages(grid, rate):
    def chain(grid, z, dW, g, t):
        end = g(t + TAU)
        b = grid.solve(2 * grid.solve(z + dW, g(t + 0.2 * TAU), 0.3), end, 0.5)
        c = grid.solve(0.4 * z - 0.3 * b, end, 0.9)
        return (c + grid.solve(c + z / 4, end)) / 2

    check_steps(grid, Chain, chain, f"sin(x + {rate}*t)", lambda x, t: np.sin(x + rate * t))


def test_milstein_and_callables():
    grid, noise = [("NN", 5), ("PP", 6)], tamed.QWiener(1, "1")
    exact, variance = Collocation(grid), 1 / LENGTHS[:2].prod()  # of the one, constant mode
    walk = problem_on(grid, tamed.Equation(0, 1), noise, 0)
    dW = tamed.solve(walk, tamed.TamedEuler(TAU, assembly="lumped"), TAU).u.x.array[0]
    z = np.cos(3 * exact.x[0])
    z = exact.solve(z - TAU * np.sin(z) + z * dW + z * (dW**2 - TAU * variance) / 2, 0 * z)
    for f in ("-sin(u)", lambda u: -np.sin(u)):
        problem = problem_on(grid, tamed.Equation(f, "u", kappa=KAPPA), noise)
        path = tamed.solve(problem, tamed.TamedMilstein(TAU, "none", assembly="spectral"), TAU)
        np.testing.assert_allclose(path.u.x.array, z[exact.places(problem.V)], atol=1e-13)


@pytest.mark.parametrize("grid", [GRIDS[k] for k in (1, 12, 13, 14, 17)], ids=name)
@pytest.mark.parametrize("value", [0, "x*x + t"])
def test_the_observables(grid, value, transforms):
    problem = problem_on(grid, tamed.Equation("-u", kappa=KAPPA), None, "randn()", value)
    names = ["l2", "h1", "energy", "integral(u)", "min(u)", "max(u**2)"]
    path = tamed.solve(problem, tamed.TamedEuler(TAU, assembly="spectral"), TAU, observables=names)
    exact = Collocation(grid)
    z, w = np.zeros(len(exact.free)), exact.weights
    z[exact.places(problem.V)] = path.u.x.array
    h = exact.lift(z)
    v = (z - h)[exact.free]
    h1 = (w[exact.free] * v) @ exact.A @ v + (w * h) @ exact.D @ h
    l2 = w @ z**2
    expected = [l2**0.5, h1**0.5, (KAPPA * h1 + l2) / 2, w @ z, z.min(), (z * z).max()]
    np.testing.assert_allclose(list(path.observables.values()), expected, rtol=1e-10)


NOISES = [
    tamed.QWiener(9, "1 / (1 + lam)"),
    tamed.QWiener(basis="white"),
    tamed.QWiener(basis="matern", length=0.5, smoothness=1),
]


@pytest.mark.parametrize("noise", NOISES, ids=["modes", "white", "matern"])
@pytest.mark.filterwarnings("ignore:With white noise")
def test_one_path_equals_its_batch(noise, monkeypatch):
    equation = tamed.Equation("u - u**3", "0.1 * cos(u)")
    problem = problem_on([("DN", 8), ("NN", 6)], equation, noise, value="sin(t + y)")
    scheme = tamed.TamedStrang(1e-3, assembly="spectral")
    run = {"seed": 3, "observables": ["h1", "at(0, 2.3)"]}
    many = tamed.ensemble(problem, scheme, 0.04, samples=19, **run)
    for sample, limit in ((5, 1000), (17, 1000), (17, 0)):
        monkeypatch.setattr(stepper, "MAX_NODES_IN_LANES", limit)
        one = tamed.solve(problem, scheme, 0.04, sample=sample, **run)
        for key, value in one.observables.items():
            assert many.values[key][sample] == pytest.approx(value, rel=1e-9)
    with tamed.Stepper(problem, scheme, seed=3, sample=17) as path:
        for _ in range(40):
            path.step()
        np.testing.assert_allclose(path.u.x.array, one.u.x.array, atol=1e-12)


@pytest.mark.parametrize("diagonal", ["left", "left_right"])
def test_mass_is_conserved_however_the_cells_are_cut(diagonal):
    corners, cut = [[-1, 2], [0.5, 2.7]], getattr(mesh.DiagonalType, diagonal)
    domain = mesh.create_rectangle(SELF, corners, [6, 5], diagonal=cut)
    domain.geometry.x[:, :2] += 1e-12 * np.sin(
        1e3 * domain.geometry.x[:, 1::-1]
    )  # as gmsh leaves it
    scheme, heat, start = tamed.TamedStrang(TAU, assembly="spectral"), tamed.Equation(0), "exp(x*y)"
    path = tamed.solve(
        tamed.Problem(domain, heat, None, start, boundary="neumann"),
        scheme,
        1,
        observables="mean(u)",
    )
    assert np.ptp(path.series["mean(u)"]) < 1e-14
    same = tamed.solve(problem_on([("NN", 6), ("NN", 5)], heat, None, start), scheme, 1)
    np.testing.assert_allclose(by_position(path.u), by_position(same.u), atol=1e-10)


@pytest.mark.parametrize("boundary", ["neumann", 300])
def test_a_faint_signal_on_300_kelvin_in_nanometres(boundary, transforms):
    domain = box(12, 9, lower=[5e-8, 0], upper=[9e-8, 3e-8])
    wave = "cos" if boundary == "neumann" else "sin"
    start = f"300 + 1e-5 * {wave}(pi*(x - 5e-8)/4e-8) * {wave}(2*pi*y/3e-8)"
    problem = tamed.Problem(domain, tamed.Equation(0, kappa=1e-20), None, start, boundary=boundary)
    path = tamed.solve(problem, tamed.TamedEuler(3.6, assembly="spectral"), 3600, observables="h1")
    lam = (np.pi / 4e-8) ** 2 + (2 * np.pi / 3e-8) ** 2
    h1 = 1e-5 * np.sqrt(lam * 12e-16 / 4) / (1 + 3.6e-20 * lam) ** 1000
    assert path.observables["h1"] == pytest.approx(h1, rel=1e-6)


def test_a_failure_is_explained():
    problem = problem_on([("NN", 8)], tamed.Equation("-sqrt(u)"), None, "0.1 + 0*x")
    scheme = tamed.TamedStrang(0.05, assembly="spectral")
    for study in (tamed.solve, functools.partial(tamed.ensemble, samples=3)):
        with pytest.raises(tamed.NumericalError, match="root of a negative"):
            study(problem, scheme, 2, observables="l2")


def test_what_cannot_be_done_is_refused():
    heat, scheme = tamed.Equation(0), tamed.TamedEuler(0.1, assembly="spectral")
    crossed = mesh.create_unit_square(SELF, 3, 3, diagonal=mesh.DiagonalType.crossed)
    triangle = from_arrays([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
    for domain, text in ((triangle, "a box"), (distorted(4, 4), "evenly"), (crossed, "one node")):
        with pytest.raises(tamed.InputError, match=text):
            tamed.solve(tamed.Problem(domain, heat, boundary="neumann"), scheme, 1)
    square = box(4, 4)
    half = mesh.locate_entities_boundary(square, 1, lambda x: (x[0] == 0) & (x[1] < 0.6))
    tags = mesh.meshtags(square, 1, half, 7)
    with pytest.raises(tamed.InputError, match="one condition on each face"):
        tamed.check(tamed.Problem(square, heat, boundary={7: "neumann"}, facet_tags=tags), scheme)
    with pytest.raises(tamed.InputError, match="degree = 2"):
        tamed.solve(tamed.Problem(square, heat, degree=2), scheme, 1)
    with pytest.raises(tamed.InputError, match="cannot run backward-euler"):
        tamed.solve(tamed.Problem(square, heat), tamed.BackwardEuler(0.1, assembly="spectral"), 1)
    with pytest.raises(tamed.InputError, match="petsc_options"):
        tamed.TamedEuler(0.1, assembly="spectral", petsc_options={"ksp_rtol": 1e-9})
