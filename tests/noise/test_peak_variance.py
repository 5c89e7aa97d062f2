"""s² decides the taming and the step's limit, so it must be neither too low nor far too high."""

import functools

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_tamed as tamed
from dolfinx_tamed.noise.build import noise_of
from released_cases import DATA
from support import SELF, box, from_arrays

pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_tamed.TamedWarning")
W = tamed.QWiener


def curve(comm, turns):
    count = 60
    angle = 2 * np.pi * turns * np.arange(count) / count
    points = np.column_stack([np.cos(angle), np.sin(angle), 0.3 * np.sin(2 * angle)])
    ends = np.arange(count - (turns < 1))
    return from_arrays(points, np.column_stack([ends, (ends + 1) % count]), comm)


def mapped(comm, cells, place):
    """A box with each vertex moved, in three dimensions if `place` gives a third coordinate."""
    flat = box(*cells)
    points = np.column_stack(place(*flat.geometry.x.T[: len(cells)]))
    return from_arrays(points, flat.geometry.dofmaps[0], comm)


def moved(cells, place):
    return functools.partial(mapped, cells=cells, place=place)


SHAPES = {
    "sphere": lambda comm: tamed.read_mesh(DATA / "sphere.msh", comm, surface=True),
    "cone": lambda comm: tamed.read_mesh(DATA / "body.msh", comm),
    "saddle": moved((9, 8), lambda x, y: (x, y, x * x - y * y)),
    "loop": lambda comm: curve(comm, 1),
    "arc": lambda comm: curve(comm, 0.7),
    "tilted strip": moved((40, 2), lambda x, y: (x - y / 100, x + y / 100)),
    "wedge": moved((20, 4), lambda x, y: (x, y * (0.02 + x) / 3)),
    "neck": moved((24, 4), lambda x, y: (x, (y - 0.5) * (0.01 + (2 * x - 1) ** 2))),
    "graded": moved((10, 9), lambda x, y: (x**2.5, y**2)),
    "plate": lambda comm: box(6, 5, 1, comm=comm, upper=[1, 1, 0.01]),
    "cube": lambda comm: box(4, 5, 4, comm=comm),
    "square": lambda comm: box(12, 10, comm=comm),
    "line": lambda comm: box(40, comm=comm),
}
WALLS = [(name, "neumann") for name in SHAPES] + [
    ("cone", 0),
    ("square", {"periodic": ["x"], "default": 0}),
    ("square", {"periodic": ["x", "y"]}),
    ("cube", {"periodic": ["x", "y", "z"]}),
]


@functools.cache
def shape(name):
    return SHAPES[name](SELF)


def noise_on(domain, spec, **options):
    problem = tamed.Problem(domain, tamed.Equation(0), spec, **options)
    return problem, noise_of(problem.first)


def excess(domain, spec, **options):
    """Over the dense value, which is exact since the noise is linear in its normals."""
    _problem, noise = noise_on(domain, spec, **options)
    return noise.peak_variance() / (noise.fields(np.eye(len(noise.indices))) ** 2).sum(axis=0).max()


@pytest.mark.parametrize(("name", "boundary"), WALLS, ids=str)
def test_correlated_noise_from_a_cell_to_beyond_the_domain(name, boundary):
    for length in (0.05, 0.4, 5):
        for spec in W(basis="matern", length=length), W(basis="white", cutoff=length):
            assert 1 <= excess(shape(name), spec, boundary=boundary) < 1.2001


@pytest.mark.parametrize(("name", "boundary"), WALLS, ids=str)
def test_white_noise_has_a_bound(name, boundary):
    assert 1 <= excess(shape(name), W(basis="white"), boundary=boundary) < 2


@pytest.mark.parametrize("name", ["sphere", "wedge", "line"])
def test_modes_have_the_exact_value(name):
    for spec in W(5, "1 / (1 + lam)"), W(5, basis="kernel", covariance="exp(-r**2)"):
        assert excess(shape(name), spec, boundary="neumann") == pytest.approx(1)


@pytest.mark.parametrize(("size", "degree"), [(1e-9, 1), (1, 2), (1e4, 3)])
def test_any_units_degree_and_stretch(size, degree):
    domain = box(9 // degree, 6 // degree, lower=100 * size, upper=[103 * size, 101 * size])
    spec = W(basis="matern", length=[size / 2, 3 * size], smoothness=1.5, variance=size**2)
    assert 1 <= excess(domain, spec, degree=degree) < 1.2001


def test_no_variance_has_no_peak():
    _problem, noise = noise_on(shape("wedge"), W(basis="matern", length=0.3, variance=0))
    assert noise.peak_variance() == 0


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["sphere", "cone", "neck", "cube", "square"])
def test_no_partition_changes_it(name):
    spec, peaks = W(basis="matern", length=0.2), []
    for comm in SELF, MPI.COMM_WORLD:
        _problem, noise = noise_on(SHAPES[name](comm), spec, boundary="neumann")
        peaks.append(noise.peak_variance())
    assert peaks[0] == pytest.approx(peaks[1], rel=1e-7)
