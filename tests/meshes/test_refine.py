"""`mesh.refine`, and the large boxes that are built without DOLFINx's search for neighbours."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_tamed as tamed
from dolfinx_tamed.meshes import shapes
from dolfinx_tamed.meshes.partition import partitioned
from dolfinx_tamed.meshes.refine import refined
from dolfinx_tamed.space.grouped import GroupedMesh
from support import SELF, distorted

HEAT = tamed.Equation(0)
ENDS = [("cold", 0), ("hot", 1)]


def cells_of(domain):
    """All cells by their numbers: the sorted numbers of their vertices, and their points' sum."""
    shape, count = domain.geometry, domain.topology.index_map(domain.topology.dim).size_local
    points = shape.dofmaps[0][:count]
    vertices = np.sort(shape.input_global_indices[points[:, : domain.topology.dim + 1]])
    sums = np.sort(shape.x[points], axis=1).sum(axis=1)
    table = np.c_[domain.topology.original_cell_index[:count], vertices, sums]
    table = np.vstack(domain.comm.allgather(table))
    return table[np.argsort(table[:, 0])]


def integral(domain, measure):
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(1 * measure(domain))))


@pytest.mark.mpi
@pytest.mark.parametrize(("shape", "degree"), [("ball", 1), ("ball", 3), ("disk", 2)])
def test_no_partition_changes_a_refined_mesh(shape, degree, comm):
    whole, split = (
        tamed.create_shape(shape, ranks, size=0.5, refine=1, degree=degree)
        for ranks in (SELF, comm)
    )
    np.testing.assert_array_equal(cells_of(split), cells_of(whole))
    counts = comm.allgather(split.topology.index_map(split.topology.dim).size_local)
    assert max(counts) < 1.1 * np.mean(counts)


@pytest.mark.parametrize(
    ("shape", "degree", "order"), [("disk", 1, 2), ("ball", 1, 2), ("disk", 3, 4), ("ball", 2, 4)]
)
def test_the_measure_tends_to_that_of_the_round_shape(shape, degree, order):
    exact = {"disk": math.pi, "ball": 4 * math.pi / 3}[shape]
    coarse = tamed.create_shape(shape, SELF, size=0.5)
    problems = [tamed.Problem(refined(coarse, k, degree), HEAT) for k in (1, 2)]
    errors = [abs(problem.matrices.measure - exact) for problem in problems]
    assert math.log2(errors[0] / errors[1]) > order - 0.1
    geometry = problems[1].geometry
    np.testing.assert_allclose(np.linalg.norm(geometry.x[geometry.facets], axis=2), 1, atol=1e-14)
    if degree == 1:  # by the divergence theorem, which a cell that is inside out would break
        x, n = ufl.SpatialCoordinate(geometry.mesh), ufl.FacetNormal(geometry.mesh)
        enclosed = fem.assemble_scalar(fem.form(x[0] * n[0] * ufl.ds))
        assert enclosed == pytest.approx(problems[1].matrices.measure, rel=1e-12)


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [(1,), (1, 1), (2, 1, 1)])
def test_groups_follow_and_few_cells_are_shared_out(cells, comm):
    coarse = distorted(*cells)
    numbers, x = coarse.geometry.input_global_indices, coarse.geometry.x
    facets = tamed.Problem(coarse, HEAT, boundary="neumann").geometry.facets
    points = np.zeros(len(x), int)
    points[fem.functionspace(coarse, ("Lagrange", 1)).dofmap.list] = coarse.geometry.dofmaps[0]
    facets = points[facets]
    groups = {name: numbers[facets[np.all(x[facets, 0] == at, axis=1)]] for name, at in ENDS}
    mine = slice(None if comm.rank == 0 else 0)
    split = partitioned(
        comm,
        numbers[coarse.geometry.dofmaps[0]][mine],
        coarse.ufl_domain().ufl_coordinate_element(),
        x[np.argsort(numbers), : len(cells)][mine],
    )
    fine = refined(GroupedMesh(split, groups), 3)
    boundary = {"default": "neumann", "cold": 280, "hot": 300}
    u = tamed.solve(tamed.Problem(fine, HEAT, boundary=boundary), tamed.TamedEuler(1e12), 1e12).u
    np.testing.assert_allclose(
        u.x.array, 280 + 20 * u.function_space.tabulate_dof_coordinates()[:, 0]
    )
    assert min(comm.allgather(fine.topology.index_map(len(cells)).size_local)) > 0


def test_a_group_inside_the_domain_is_still_refused():
    fine = refined(
        GroupedMesh(
            tamed.create_shape("rectangle", SELF, cells=1), {"cut": np.array([[0, 3], [0, 1]])}
        ),
        2,
    )
    with pytest.raises(tamed.InputError, match="inside the domain"):
        tamed.Problem(fine, HEAT, boundary={"cut": 1})


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [(5, 3), (4, 3, 5), (1, 1, 1)])
def test_a_large_box_is_that_of_dolfinx_and_serves_its_functions(cells, comm, monkeypatch):
    shape, ends = ["rectangle", "box"][len(cells) - 2], {"lower": -3e-9, "upper": 4e-9}
    theirs = tamed.create_shape(shape, comm, cells=cells, **ends)
    monkeypatch.setattr(shapes, "_LARGE", 0)
    ours = tamed.create_shape(shape, comm, cells=cells, **ends)
    np.testing.assert_array_equal(cells_of(ours), cells_of(theirs))
    dim = len(cells)
    assert integral(ours, ufl.ds) == pytest.approx(2 * dim * 7e-9 ** (dim - 1), rel=1e-12)
    cubic = [fem.functionspace(m, ("Lagrange", 3)).dofmap.index_map for m in (ours, theirs)]
    assert cubic[0].size_global == cubic[1].size_global


@pytest.mark.mpi
@pytest.mark.parametrize("degree", [1, 2])
def test_a_submesh_with_ghost_cells_is_refined(degree, comm):
    square = mesh.create_unit_square(comm, 6, 6, ghost_mode=mesh.GhostMode.shared_facet)
    half = mesh.create_submesh(square, 2, mesh.locate_entities(square, 2, lambda x: x[0] < 0.51))
    coarse = tamed.Problem(half[0], HEAT, degree=degree)
    fine = coarse.refined().refined()
    assert fine.nodes.total == (12 * degree + 1) * (24 * degree + 1)
    assert fine.matrices.measure == pytest.approx(0.5)
    given, exact = (([1, 2, 3] @ level.nodes.x) ** degree for level in (coarse, fine))
    np.testing.assert_allclose(fine.prolong(coarse, given), exact, atol=1e-13)


def test_a_refined_grid_is_the_finer_grid():
    fine = tamed.create_shape("box", SELF, cells=[1, 2, 1], refine=1)
    halved = refined(tamed.create_shape("box", SELF, cells=[1, 2, 1]), 1)
    centres = [np.unique(cells_of(domain)[:, -3:], axis=0) for domain in (fine, halved)]
    np.testing.assert_array_equal(*centres)


@pytest.mark.parametrize("times", [-1, 1.5, "2", True, 41])
def test_a_wrong_count_is_refused(times):
    with pytest.raises(tamed.InputError, match=r"mesh\.refine = .*whole number"):
        tamed.create_shape("disk", SELF, size=0.5, refine=times)


def test_too_many_refinements_are_refused_at_once(case, cli, folder):
    status, message = cli("run", case, "-o", folder / "out", settings=["mesh.refine=39"])
    assert status == 2 and "mesh.refine = 39" in message
