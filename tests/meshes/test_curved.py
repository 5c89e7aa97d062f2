from mpi4py import MPI

import basix
import meshio
import numpy as np
import pytest

from dolfinx_tamed.errors import InputError, TamedWarning
from dolfinx_tamed.meshes import create_shape, read_mesh


def jacobians(domain, points):
    """For each cell and reference point, with the sign of the straight cell taken out."""
    dim, cell_map = domain.topology.dim, domain.ufl_domain().ufl_coordinate_element()
    x = domain.geometry.x[domain.geometry.dofmaps[0], :dim]
    slopes = cell_map.basix_element.tabulate(1, points)[1:, :, :, 0]
    straight = np.linalg.det(x[:, 1 : dim + 1] - x[:, :1])[:, None]
    return np.linalg.det(np.einsum("dpn,cnx->cpdx", slopes, x)) * np.sign(straight), abs(straight)


def measure(domain):
    points, weights = basix.make_quadrature(domain.basix_cell(), 6)
    return domain.comm.allreduce((jacobians(domain, points)[0] @ weights).sum())


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize(("shape", "exact"), [("disk", np.pi), ("ball", 4 * np.pi / 3)])
def test_round_shapes_have_valid_cells_and_a_measure_of_order_four(shape, exact, degree):
    meshes = [create_shape(shape, size=size, degree=degree) for size in (5, 0.17)]
    for domain in meshes:
        lattice = basix.create_lattice(domain.basix_cell(), 5, basix.LatticeType.equispaced, True)
        curved, straight = jacobians(domain, lattice)
        assert (curved / straight).min() > 0.5
    coarse, fine = (abs(measure(domain) - exact) for domain in meshes)
    sizes = 0.2 * np.sqrt(meshes[0].topology.dim) / 0.17  # gmsh's cap is a tenth of the diagonal
    assert np.log(coarse / fine) / np.log(sizes) > 3.6


@pytest.mark.mpi
def test_curved_cells_keep_the_vertices_and_do_not_depend_on_the_partition():
    def points(domain):
        geometry = domain.geometry
        rows = np.column_stack([geometry.input_global_indices, geometry.x])
        return np.unique(np.vstack(domain.comm.allgather(rows)), axis=0)

    straight = points(create_shape("ball", size=1))
    shared = create_shape("ball", size=1, degree=3)
    alone = create_shape("ball", MPI.COMM_SELF, size=1, degree=3)
    assert np.array_equal(points(shared), points(alone))
    assert np.array_equal(points(shared)[: len(straight)], straight)
    assert measure(shared) == pytest.approx(measure(alone), rel=1e-13)


def test_other_shapes_stay_straight():
    assert create_shape("lshape", size=1, degree=3).geometry.cmaps[0].degree == 1
    assert create_shape("box", cells=1, degree=2).geometry.cmaps[0].degree == 1


@pytest.mark.parametrize("degree", [0, 4, 1.5, "2", True, None])
def test_a_wrong_degree(degree):
    with pytest.raises(InputError, match=r"mesh\.degree = .*1, 2 or 3"):
        create_shape("disk", size=1, degree=degree)


ROUND = """SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.4; Mesh.ElementOrder = {};
Mesh.ScalingFactor = 1e-9; {}"""
DISK = 'Disk(1) = {50, 0, 0, 1}; Physical Surface(1) = {1}; Physical Curve("rim") = {1};'
BALL = 'Sphere(1) = {50, 0, 0, 1}; Physical Volume(1) = {1}; Physical Surface("rim") = {1};'


@pytest.mark.parametrize(
    ("body", "exact", "order", "degree"),
    [
        pytest.param(DISK, np.pi * 1e-18, 2, 3, marks=pytest.mark.mpi),
        (DISK, np.pi * 1e-18, 3, 2),
        (BALL, 4e-27 * np.pi / 3, 2, 2),
        (BALL, 4e-27 * np.pi / 3, 3, 3),
    ],
    ids=["disk2", "disk3", "ball2", "ball3"],
)
def test_a_files_cells_stay_curved(write, body, exact, order, degree):
    domain = read_mesh(write("round.geo", ROUND.format(order, body)), degree=degree)
    assert domain.geometry.cmaps[0].degree == min(order, degree)
    assert measure(domain) / exact == pytest.approx(1, abs=5e-4)  # straight cells lack 2% to 6%
    rim = np.isin(domain.geometry.input_global_indices, domain.groups["rim"])
    radii = np.linalg.norm(1e9 * domain.geometry.x[rim] - [50, 0, 0], axis=1)
    np.testing.assert_allclose(radii, 1)


def quadratic_tetrahedron(path, bulge, **options):
    """In VTK's order, with the middle of the edge from (1, 0, 0) to (0, 0, 1) moved along x."""
    x = np.vstack([np.zeros(3), np.eye(3)])
    x = np.vstack([x, x[[[0, 1], [1, 2], [0, 2], [0, 3], [1, 3], [2, 3]]].mean(axis=1)])
    x[8, 0] += bulge
    meshio.write_points_cells(path, x, [("tetra10", [range(10)])], **options)
    return path


@pytest.mark.parametrize(("suffix", "form"), [("vtu", "vtu"), ("msh", "gmsh22")])
def test_each_formats_order_of_points(tmp_path, suffix, form):
    path = quadratic_tetrahedron(tmp_path / f"cell.{suffix}", 0.1, file_format=form)
    # The map is x + 0.4 x z, whose Jacobian 1 + 0.4 z has the mean 1.1.
    assert measure(read_mesh(path, degree=2)) == pytest.approx(1.1 / 6)


def test_straight_and_folded_cells_of_order_two(tmp_path):
    path = quadratic_tetrahedron(tmp_path / "cell.vtu", 0)
    assert read_mesh(path, degree=2).geometry.cmaps[0].degree == 1
    with pytest.raises(InputError, match=r"fold over themselves \(1 of 1\).*HighOrderOptimize"):
        read_mesh(quadratic_tetrahedron(path, -0.3), degree=2)
    with pytest.warns(TamedWarning, match="curved sides are lost"):
        assert measure(read_mesh(path)) == pytest.approx(1 / 6)
