"""Boundaries, points and refinement, against DOLFINx's own answers."""

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_tamed as tamed
from dolfinx_tamed.space.geometry import Geometry
from support import SELF, box, by_position, distorted, from_arrays

HEAT = tamed.Equation(0)


@pytest.mark.mpi
def test_the_boundary_of_an_interval_is_its_ends(comm):
    """DOLFINx 0.11 also lists the point where two ranks meet."""
    geometry = Geometry(box(9, comm=comm))
    assert sorted(np.concatenate(comm.allgather(geometry.x[geometry.facets[:, 0], 0]))) == [0, 1]


@pytest.mark.mpi
@pytest.mark.parametrize("shape", ["lshape", "ball"])
def test_boundary_facets_are_those_of_dolfinx(shape, comm):
    domain = tamed.create_shape(shape, comm, size=0.25)
    geometry, dim = Geometry(domain), domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    facets = mesh.entities_to_geometry(
        domain, dim - 1, mesh.exterior_facet_indices(domain.topology)
    )
    found = (geometry.numbers[geometry.facets], domain.geometry.input_global_indices[facets])
    ours, theirs = (sorted(map(sorted, np.vstack(comm.allgather(rows)).tolist())) for rows in found)
    assert ours == theirs
    assert not geometry.fills_box


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [(5,), (3, 4), (2, 3, 2)])
def test_a_refined_box_is_the_box_with_twice_the_cells(cells, comm):
    def end(problem):
        return by_position(tamed.solve(problem, tamed.TamedEuler(0.01), 0.02).u)

    def on(counts, comm):
        boundary = {"default": "neumann", "xmin": 1}
        return tamed.Problem(
            box(*counts, comm=comm), tamed.allen_cahn(), None, "exp(x)", boundary=boundary
        )

    refined = on(cells, comm).refined().refined()
    np.testing.assert_allclose(end(refined), end(on([4 * n for n in cells], SELF)), atol=1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [(5,), (3, 4), (3, 3, 3)])
def test_prolongation_is_exact_and_free_of_the_partition(cells, comm):
    stiffness = []
    for ranks in (comm, SELF):
        coarse = tamed.Problem(distorted(*cells, comm=ranks), HEAT)
        fine = coarse.refined().refined()
        linear = fine.prolong(coarse, np.array([1, 2, 3]) @ coarse.nodes.x)
        np.testing.assert_allclose(linear, np.array([1, 2, 3]) @ fine.nodes.x, atol=1e-13)
        assert fine.matrices.measure == pytest.approx(1)
        stiffness.append(ranks.allreduce(np.sum(fine.matrices.stiffness.data**2)))
    assert stiffness[0] == pytest.approx(stiffness[1], rel=1e-12)


@pytest.mark.mpi
def test_tagged_facets_take_values_and_survive_refinement(comm):
    domain = box(4, 4, comm=comm)
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 0))
    tags = mesh.meshtags(domain, 1, np.sort(facets), 7)
    boundary = {"default": "neumann", 7: 2, "ymax": 5}
    problem = tamed.Problem(domain, HEAT, boundary=boundary, facet_tags=tags)
    for level in (problem, problem.refined()):
        path = tamed.solve(level, tamed.TamedEuler(1e3), 5e3, observables={"p": "at(0.3, 0.4)"})
        assert path.observables["p"] == pytest.approx(2 + 3 * 0.4)


def test_both_sides_of_a_slit_are_boundary():
    points = [[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [1, 0]]
    slit = from_arrays(points, [[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 5]])
    assert len(Geometry(slit).facets) == 6
    with pytest.raises(tamed.InputError, match="no free node"):
        tamed.Problem(slit, HEAT)
    problem = tamed.Problem(slit, HEAT, tamed.QWiener(1, "1", "sine"), boundary="neumann").refined()
    ends = [
        tamed.solve(problem, tamed.TamedEuler(0.1, stepper=s), 0.2).u.x.array
        for s in ("batched", "distributed")
    ]
    np.testing.assert_allclose(*ends, atol=1e-13)


def test_a_flat_mesh_may_have_three_coordinates():
    flat = box(6, 6)
    ends = []
    for width in (2, 3):
        domain = from_arrays(flat.geometry.x[:, :width], flat.geometry.dofmaps[0])
        problem = tamed.Problem(domain, tamed.allen_cahn(), tamed.QWiener([3, 2], "9/lam"))
        ends.append(tamed.solve(problem, tamed.TamedEuler(0.01), 0.1, observables=["at(0.4, 0.3)"]))
    assert ends[0].observables == pytest.approx(ends[1].observables)


def test_curved_cells(tmp_path):
    flat = box(8, 8)
    space = fem.functionspace(flat, ("Lagrange", 2))
    x = space.tabulate_dof_coordinates()[:, :2]
    x[:, 1] *= 1 + x[:, 0] * (1 - x[:, 0])
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    curved = mesh.create_mesh(SELF, space.dofmap.list.astype(np.int64), ufl.Mesh(element), x)
    problem = tamed.Problem(curved, tamed.Equation(1), initial=2, boundary="neumann")
    observables = {"area": "integral(1)", "u": "at(0.5625, 1.245)"}
    scheme, writer = (
        tamed.TamedEuler(0.1, assembly="quadrature"),
        tamed.FieldWriter(tmp_path / "u.vtkhdf"),
    )
    path = tamed.solve(problem, scheme, 0.3, observables=observables, observers=[writer])
    assert path.observables == pytest.approx({"area": 7 / 6, "u": 2.3})


@pytest.mark.parametrize(
    ("domain", "boundary", "message"),
    [
        (
            lambda: mesh.create_unit_square(SELF, 2, 2, mesh.CellType.quadrilateral),
            0,
            "quadrilateral",
        ),
        (lambda: mesh.create_unit_square(SELF, 2, 2, dtype=np.float32), 0, "float64"),
        (lambda: distorted(4, 4), {"periodic": "x"}, "do not match"),
        (lambda: box(4, 4), {"periodic": "x", "xmin": 1}, "periodic face"),
        (lambda: box(4, 4), {"periodic": "z"}, "along these axes"),
        (lambda: box(4, 4), {"ymx": 1}, "Did you mean ymax"),
        (lambda: box(4), {"xmax": "y"}, "mesh is 1D"),
    ],
)
def test_unusable_meshes_and_boundaries_are_named(domain, boundary, message):
    with pytest.raises(tamed.InputError, match=message):
        tamed.Problem(domain(), HEAT, boundary=boundary)
