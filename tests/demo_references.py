"""What the small demos should give, by NumPy and SciPy. Each check restates its demo's problem."""

import math
import re

import numpy as np
import pytest
import pyvista
import scipy.sparse as sp
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

import dolfinx_tamed as tamed
from support import SELF, box


def figure(pattern, printed):
    return float(re.search(pattern, printed)[1])


class Replay:
    """A demo's path again, from its first frame, by an untamed semi-implicit Euler scheme.

    Only the Brownian increments come from the package.
    """

    def __init__(self, folder, names, period=math.inf):
        reader = pyvista.get_reader(folder / "u.vtkhdf")
        first = reader.read().copy()
        reader.reader.SetStep(reader.reader.GetNumberOfSteps() - 1)
        last, x = reader.read(), np.array(first.points)
        places = np.where(x > period * (1 - 1e-9), 0, x).round(9)
        _, kept, node = np.unique(places, axis=0, return_index=True, return_inverse=True)
        self.names, self.x = names, x[kept]
        self.start, self.end = (np.array([at[n][kept] for n in names]) for at in (first, last))

        (cells,) = first.cells_dict.values()
        d, edges = cells.shape[1] - 1, x[cells[:, 1:]] - x[cells[:, :1]]
        metric, slopes = edges @ edges.mT, np.vstack([-np.ones(d), np.eye(d)])
        volumes = np.sqrt(np.linalg.det(metric))[:, None, None] / math.factorial(d)
        where = np.repeat(node[cells], d + 1, axis=1).ravel(), np.tile(node[cells], d + 1).ravel()
        self.M, self.K = (
            sp.csc_array(((volumes * local).ravel(), where))
            for local in (
                (1 + np.eye(d + 1)) / ((d + 1) * (d + 2)),
                slopes @ np.linalg.inv(metric) @ slopes.T,
            )
        )

    def increments(self, domain, noise, boundary, dt, steps):
        system = tamed.System({name: tamed.Field(0, g=1, kappa=0) for name in self.names})
        problem, kept = tamed.Problem(domain, system, noise, boundary=boundary), []
        _, order = KDTree(problem.V.tabulate_dof_coordinates()).query(self.x)

        def keep(t, dW):
            functions = dW.values() if isinstance(dW, dict) else [dW]
            kept.append([function.x.array[order] for function in functions])

        observer = tamed.Observer(keep, dt, increments=True)
        tamed.solve(
            problem, tamed.TamedEuler(dt, assembly="lumped"), steps * dt, observers=[observer]
        )
        return np.array(kept[1:])

    def error(self, f, g, increments, dt, kappas=None, parts=1, free=slice(None)):
        """The largest relative error of a field in the last frame. A step is taken in `parts`."""
        u, dt = self.start.copy(), dt / parts
        kappas = kappas or [1] * len(u)
        solvers = {k: splu((self.M + dt * k * self.K)[free][:, free]) for k in set(kappas)}
        for dW in np.repeat(increments / parts, parts, axis=0):
            r = u + dt * np.array(f(*u)) + g(*u) * dW
            for field, kappa, side in zip(u, kappas, r, strict=True):
                field[free] = solvers[kappa].solve((self.M @ side)[free]) if kappa else side
        return max(np.linalg.norm(self.end - u, axis=1) / np.linalg.norm(u, axis=1))


def allen_cahn(epsilon):
    return lambda u: u * (1 - u**2) / epsilon**2


def large_3d(printed, folder):
    path, dt = Replay(folder, ["u"]), 0.125**2 / 50
    noise = tamed.QWiener([4] * 3, "10 / (1 + lam)")
    dW = path.increments(box(12, 12, 12), noise, "neumann", dt, 100)
    assert path.error(allen_cahn(0.125), lambda u: np.sqrt(1 + u**2), dW, dt) < 1e-3


def phase_separation(printed, folder):
    path, dt = Replay(folder, ["u"]), 0.15**2 / 100
    domain = tamed.create_shape("lshape", SELF, size=0.1)
    dW = path.increments(domain, tamed.QWiener(20, "0.1"), 0, dt, 500)
    surface = pyvista.read(folder / "u.vtkhdf").extract_surface(algorithm=None)
    rim = surface.extract_feature_edges(feature_edges=False, manifold_edges=False).points
    inner = np.flatnonzero(KDTree(rim).query(path.x)[0] > 1e-6)
    assert path.error(allen_cahn(0.15), lambda u: np.sqrt(1 + u**2), dW, dt, free=inner) < 1e-3


def sphere(printed, folder):
    path, dt = Replay(folder, ["u"]), 0.2**2 / 20
    domain = tamed.create_shape("sphere", SELF, size=0.15)
    dW = path.increments(domain, tamed.QWiener(25, "0.1 * (lam > 0)"), "neumann", dt, 800)
    areas, pull = path.M.sum(axis=0), allen_cahn(0.2)

    def f(u):
        return pull(u) - np.average(pull(u), weights=areas)

    assert path.error(f, lambda u: 1, dW, dt, parts=4) < 0.01


def grains(printed, folder):
    path = Replay(folder, ["η1", "η2", "η3"], period=12.5)
    path.M = sp.diags_array(path.M.sum(axis=0), format="csc")
    domain, periodic = box(10, 10, 10, upper=12.5), {"periodic": ["x", "y", "z"]}
    dW = path.increments(domain, tamed.QWiener([5] * 3, 1), periodic, 0.025, 800)

    def f(*etas):  # from the free energy of Fan and Chen, with γ = 3/2
        return [a - a**3 - 3 * a * sum(b**2 for b in etas if b is not a) for a in etas]

    assert path.error(f, lambda *_: 0.02, dW, 0.025) < 0.02
    share = np.mean((path.end**2).sum(axis=0) < 0.8)
    assert figure(r"boundaries +(\S+)", printed) == pytest.approx(share)


def ginzburg_landau(printed, folder):
    path = Replay(folder, ["a", "b"], period=16)
    domain, periodic = box(32, 32, upper=16), {"periodic": ["x", "y"]}
    dW = path.increments(domain, tamed.QWiener([9, 9], 1), periodic, 0.02, 1000)

    def f(a, b):
        A = a + 1j * b
        return (rate := A - (1 + 1j) * abs(A) ** 2 * A).real, rate.imag

    assert path.error(f, lambda *_: 0.02, dW, 0.02, parts=8) < 0.05


def spirals(printed, folder):
    path = Replay(folder, ["v", "w", "n"])
    noise = tamed.QWiener([20, 20], 150**2 / 400)
    dW = path.increments(box(48, 48, upper=150), noise, "neumann", 0.1, 400)

    def f(v, w, n):
        return v - v**3 / 3 - w + n, 0.08 * (v + 0.7 - w / 2), -n / 5

    g = np.array([[0], [0], [0.05 * math.sqrt(2 / 5)]])
    assert path.error(f, lambda *_: g, dW, 0.1, kappas=[1, 0, 0], parts=8) < 0.05


def line(cells, spectrum, dt, lumped):
    """On (0, 1) with fixed ends: the inner nodes, their noise's modes, and a step of diffusion."""
    x, m = np.arange(1, cells) / cells, np.arange(1, len(spectrum) + 1)[:, None]
    second = 2 * np.eye(cells - 1) - np.eye(cells - 1, k=1) - np.eye(cells - 1, k=-1)
    M = np.eye(cells - 1) - (0 if lumped else second / 6)
    modes = np.sqrt(2 * spectrum[:, None]) * np.sin(np.pi * m * x)
    return x, modes, np.linalg.solve(M + dt * cells**2 * second, M).T


def blow_up(printed, folder):
    dt, spectrum = 1e-3, 10 / (np.pi * np.arange(1, 17)) ** 2
    x, modes, diffuse = line(32, spectrum, dt, lumped=False)
    u, normals = np.tile(12 * np.sin(np.pi * x), (400, 1)), np.random.default_rng(1).standard_normal
    sizes = []
    for _ in range(29):
        drift = allen_cahn(0.2)(u) / np.sqrt(1 + dt * (u * u) ** 2)
        u = (u + dt * drift + math.sqrt(dt) * normals((400, 16)) @ modes) @ diffuse
        sizes.append(abs(u).max(axis=1))
    for pattern, each in ((r"(\S+) after one step", sizes[0]), (r"(\S+) at the end", sizes[-1])):
        assert abs(figure(pattern, printed) - each.mean()) < 3 * each.std()


def lyapunov(printed, folder):
    dt, paths = 2e-4, 64
    x, modes, diffuse = line(64, 2 / np.arange(1, 17) ** 2, dt, lumped=True)

    def mean(u):
        return u + dt * allen_cahn(0.25)(u) / np.sqrt(1 + dt * (u * u) ** 2)

    def spread(u):
        return math.sqrt(dt) * (1 + u**2) / np.sqrt(1 + math.sqrt(dt) * u**2)

    u, squares = np.tile(1e6 * np.sin(np.pi * x), (paths, 1)), []
    normals = np.random.default_rng(1).standard_normal
    for _ in range(10_000):
        u = (mean(u) + spread(u) * (normals((paths, 16)) @ modes)) @ diffuse
        squares.append((u**2).sum(axis=1) / 64)
    each = np.mean(squares[5000:], axis=0)
    stderr = each.std() * math.sqrt(1 / paths + 1 / 32)
    assert abs(figure(r"second half: (\S+)", printed) - each.mean()) < 3 * stderr

    # A step's mean square at a node is at most A v² + B, and then diffusion damps it.
    v, damping = np.geomspace(1e-3, 1e3, 20_000), (1 + dt * (128 * np.sin(np.pi / 128)) ** 2) ** 2
    square = mean(v) ** 2 + (modes**2).sum(axis=0).max() * spread(v) ** 2
    limit = minimize_scalar(
        lambda A: max(square - A * v**2) / (damping - A),
        bounds=(0.9, damping),
        options={"xatol": 1e-9},
    )
    assert figure(r"in the long run (\S+)", printed) == pytest.approx(limit.fun, rel=0.002)


def mlmc(printed, folder):
    dt, paths = 2**-10, 4000
    x, modes, diffuse = line(32, 100 / (np.pi * np.arange(1, 8)) ** 4, dt, lumped=True)
    u, normals = np.tile(np.sin(np.pi * x), (paths, 1)), np.random.default_rng(1).standard_normal
    for _ in range(256):
        dW = math.sqrt(dt) * normals((paths, 7)) @ modes
        u = (u + dt * allen_cahn(0.5)(u) + np.sqrt(1 + u**2) * dW) @ diffuse
    each = (u**2).sum(axis=1) / 32
    error = math.hypot(5e-3, each.std() / math.sqrt(paths))
    assert abs(figure(r"\nsquare +(\S+)", printed) - each.mean()) < 3 * error


def fisher(printed, folder):
    """By a stepping-stone model, with a population of h / (σ² dt) at each node."""
    h, dt, paths, random = 0.25, 0.02, 16, np.random.default_rng(1)
    for sigma in (0.1, 1):
        u, places = np.tile(1.0 * (np.arange(401) * h < 10), (paths, 1)), []
        for step in range(2000):
            size = math.floor(h / (sigma**2 * dt) + step % 2 / 2)  # 12.5 by turns
            sides = np.pad(u, [(0, 0), (1, 1)], "reflect")
            u = u + dt * ((sides[:, 2:] - 2 * u + sides[:, :-2]) / h**2 + u * (1 - u))
            mixed = (u > 0) & (u < 1)
            u[mixed] = random.binomial(size, u[mixed]) / size
            places.append(h * u.sum(axis=1))
        each = (places[-1] - places[999]) / 20
        speed, stderr = map(
            float, re.search(rf"σ = {sigma}: speed (\S+) ± (\S+)", printed).groups()
        )
        assert abs(speed - each.mean()) < 3 * math.hypot(stderr, each.std() / math.sqrt(paths))


def noises(printed, folder):
    """‖W(1)‖² is Σ q ξ² over the covariance's eigenvalues q, with standard normals ξ."""
    waves = (np.pi * np.arange(33)) ** 2
    lam = np.sort(np.add.outer(waves, waves).ravel())
    x = (np.arange(64) + 0.5) / 64
    kernel = np.linalg.eigvalsh(np.exp(-(np.subtract.outer(x, x) ** 2) / 0.02) / 64)
    spectra = {
        "cosine modes": 1 / (100 + lam[:300]),
        "white": np.ones(33**2),
        "white, with a cutoff": 1 / (1 + (2.5 / 32) ** 2 * lam) ** 2,
        "Matérn": 4 * np.pi / 200 / (1 + lam / 200) ** 2,
        "Gaussian kernel": np.outer(kernel, kernel),
    }
    for name, q in spectra.items():
        square = figure(rf"(?m)^{name}: ‖W\(1\)‖ = (\S+)", printed) ** 2
        assert abs(square - q.sum()) < 3 * math.sqrt(2 * (q**2).sum()), name
