from mpi4py import MPI

import basix
import numpy as np
import pytest

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.meshes import create_shape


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
