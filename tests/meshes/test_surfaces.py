"""The sphere, and surfaces from files."""

import itertools
import math
import struct

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import dolfinx_tamed as tamed
from dolfinx_tamed.meshes.clean import clean
from dolfinx_tamed.meshes.readers import stl
from dolfinx_tamed.meshes.readers.raw import Fault, RawMesh
from dolfinx_tamed.noise.build import noise_of
from dolfinx_tamed.space.points import point_weights
from dolfinx_tamed.space.sampler import Sampler

COMM = MPI.COMM_WORLD
HEAT = tamed.Equation(0)
# The last four faces are the upper half.
OCTAHEDRON = np.array([np.diag(s[::-1]) for s in itertools.product((-1.0, 1.0), repeat=3)])


@pytest.fixture(scope="module")
def sphere():
    made = {}

    def sphere(degree=1, refine=0):
        if (key := (degree, refine)) not in made:
            made[key] = tamed.create_shape("sphere", size=0.3, degree=degree, refine=refine)
        return made[key]

    return sphere


def as_text(triangles, name="part"):
    loops = ("".join(f"  vertex {x:e} {y:e} {z:e}\n" for x, y, z in t) for t in triangles)
    body = "".join(f"facet normal 0 0 0\n outer loop\n{loop} endloop\nendfacet\n" for loop in loops)
    return f"solid {name}\n{body}endsolid {name}\n".encode()


def as_binary(triangles):
    rows = (struct.pack("<12fH", 0, 0, 0, *triangle.ravel(), 0) for triangle in triangles)
    return b"solid, but binary".ljust(80) + struct.pack("<I", len(triangles)) + b"".join(rows)


def value_at(problem, values, point):
    row = point_weights(problem.nodes, point)
    return None if row is None else COMM.allreduce((row @ values).item())


def test_the_sphere_has_the_spectrum_of_laplace_and_beltrami(sphere):
    problem = tamed.Problem(sphere(3), HEAT, tamed.QWiener(modes=16, spectrum="1"), degree=3)
    noise, exact = (
        noise_of(problem.first),
        [n * (n + 1) for n in range(4) for _ in range(2 * n + 1)],
    )
    assert noise.eigenvalues == pytest.approx(exact, rel=1e-4, abs=1e-8)
    # By the addition theorem, whole shells have the same variance everywhere.
    assert noise.variance() == pytest.approx(16 / (4 * math.pi), rel=1e-2)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_area_and_the_decay_of_a_harmonic_converge(sphere, degree):
    errors = []
    for refine in (0, 1):
        problem = tamed.Problem(sphere(degree, refine), HEAT, None, "x*y", degree=degree)
        assert np.linalg.norm(problem.nodes.x, axis=0) == pytest.approx(1, abs=1e-14)
        assert problem.nodes.total_free == problem.nodes.total
        result = tamed.solve(problem, tamed.TamedStrang(dt=2.5e-4), 0.05, observables=["l2"])
        norm = math.exp(-6 * 0.05) * math.sqrt(4 * math.pi / 15)
        errors.append([problem.matrices.measure - 4 * math.pi, result.series["l2"][-1] - norm])
    assert np.log2(np.divide(*errors)) == pytest.approx(2 * degree, abs=0.2)


@pytest.mark.mpi
def test_a_path_on_the_sphere_is_the_same_in_both_steppers_and_on_any_ranks(sphere):
    alone = tamed.create_shape("sphere", MPI.COMM_SELF, size=0.3, degree=2, refine=1)
    noise, values = tamed.QWiener(basis="matern", length=0.8), []
    for domain, stepper in ((alone, "batched"), (sphere(2, 1), "distributed")):
        problem = tamed.Problem(domain, HEAT, noise, "rand()", degree=2)
        scheme = tamed.TamedEuler(dt=0.01, stepper=stepper)
        result = tamed.solve(problem, scheme, 0.01, observables={"p": "at(0.6, 0, 0.8)"})
        values.append(result.series["p"])
    assert values[0] == pytest.approx(values[1], rel=1e-7)


@pytest.mark.parametrize(("degree", "error"), [(1, 0.04), (2, 1e-3)])
def test_a_point_of_the_true_sphere_is_found(sphere, degree, error):
    coarse = tamed.Problem(sphere(degree), HEAT, degree=degree)
    points = np.random.default_rng(0).normal(size=(8, 3))
    for problem in (coarse, coarse.refined().refined()):
        for point in points / np.linalg.norm(points, axis=1, keepdims=True):
            assert value_at(problem, problem.nodes.x[0], point) == pytest.approx(
                point[0], abs=error
            )
        assert value_at(problem, problem.nodes.x[2], (0, 0, 1)) == pytest.approx(1, abs=1e-12)
        for point in [(0, 0, 0), (0, 0.8, 0), (1.2, 0, 0)]:
            assert value_at(problem, problem.nodes.x[0], point) is None


def test_a_function_is_sampled_in_the_cell_that_holds_the_point(sphere):
    coarse = tamed.Problem(sphere(), HEAT)
    u, x = fem.Function(coarse.V), coarse.refined().refined().nodes.x
    u.interpolate(lambda x: x[0])
    assert Sampler(u)(*x) == pytest.approx(x[0], abs=1e-12)


def test_matern_noise_has_the_variance_of_its_series(sphere):
    problem = tamed.Problem(sphere(2), HEAT, tamed.QWiener(basis="matern", length=0.8), degree=2)
    noise, n, b = noise_of(problem.first), np.arange(2000), 0.8**2 / 2
    variance = (noise.fields(np.eye(len(noise.indices))) ** 2).sum(axis=0)
    assert variance.mean() == pytest.approx(
        b * np.sum((2 * n + 1) / (1 + b * n * (n + 1)) ** 2), rel=0.03
    )


@pytest.mark.parametrize("written", [as_text, pytest.param(as_binary, marks=pytest.mark.mpi)])
def test_an_stl_is_one_closed_surface(write, written):
    rounded = OCTAHEDRON + 1e-9 * np.random.default_rng(0).normal(size=OCTAHEDRON.shape)
    needle = OCTAHEDRON[:1, [0, 0, 1]]
    path = write("a.STL", written(3e-9 * np.vstack([rounded, needle])))
    problem = tamed.Problem(tamed.read_mesh(path, surface=True), HEAT)
    assert problem.nodes.total_free == problem.nodes.total == 6
    assert problem.matrices.measure / 9e-18 == pytest.approx(4 * math.sqrt(3), rel=1e-6)


def test_solids_are_regions_and_a_surface_must_be_asked_for(write):
    path = write("a.stl", as_text(OCTAHEDRON[:4], "south") + as_text(OCTAHEDRON[4:], "north"))
    geometry = tamed.Problem(tamed.read_mesh(path, surface=True, refine=1), HEAT).geometry
    assert np.array_equal(geometry.regions["north"], geometry.x[geometry.cells, 2].sum(axis=1) > 0)
    with pytest.raises(Fault, match=r"set mesh\.surface = true"):
        clean(stl.read(path))


def test_an_open_curved_surface_has_its_rim(write):
    script = """SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1, 0, Pi/2}; Delete{Volume{1};}
    Delete{Surface{2};} Mesh.ElementOrder = 2; Mesh.MeshSizeMax = 0.3;"""
    cap = tamed.read_mesh(write("cap.geo", script), surface=True, degree=2)
    problem = tamed.Problem(cap, HEAT, tamed.QWiener(modes=3, spectrum="1"), degree=2)
    assert problem.matrices.measure == pytest.approx(2 * math.pi, rel=1e-4)
    assert noise_of(problem.first).eigenvalues == pytest.approx([2, 6, 6], rel=1e-3)  # z, xz and yz


def test_the_quadrilaterals_of_a_cube_are_split():
    raw = RawMesh(np.array(list(itertools.product((0.0, 1.0), repeat=3))))
    faces = [[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]]
    raw.add("quadrilateral", faces)
    assert len(clean(raw, surface=True).cells) == 12
    raw.add("tetrahedron", [[0, 1, 2, 4]])
    with pytest.raises(Fault, match=r"mesh\.surface = true needs triangles"):
        clean(raw, surface=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (as_text([*OCTAHEDRON, np.diag([1, 1, 0])]), r"no manifold.* edge at \(0.5, 0.5, 0\)"),
        (as_text([*OCTAHEDRON, *(OCTAHEDRON + np.eye(3)[0] * 2)]), r"no manifold.* \(1, 0, 0\)"),
        (as_text([*OCTAHEDRON, np.outer([2, 3, 4], [1, 1, 1])]), "no volume"),
        (as_text(OCTAHEDRON * np.nan), "not finite"),
        (as_text([]), "no cells"),
        (as_text(OCTAHEDRON)[:-40], "truncated"),
        (as_binary(OCTAHEDRON)[:-50], "truncated"),
        (as_binary(OCTAHEDRON) + 50 * b"a", "more than the 8"),
    ],
    ids=range(8),
)
def test_a_bad_stl_is_refused(write, content, message):
    with pytest.raises(Fault, match=message):
        clean(stl.read(write("a.stl", content)), surface=True)
