"""The matrices of compiled forms, against the formulas for linear elements."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh

import dolfinx_tamed as tamed
from dolfinx_tamed.space.forms import compile_form
from dolfinx_tamed.space.quadrature import ALL, Quadrature
from support import box, distorted, from_arrays


def moved(cells, move, comm):
    geometry = distorted(*cells).geometry
    return from_arrays(move(geometry.x), geometry.dofmaps[0], comm)


CASES = {
    "interval": (lambda comm: box(7, comm=comm), []),
    "one period in a cell": (lambda comm: box(1, 2, 3, comm=comm), ["x", "y"]),
    "nanometres": (lambda comm: moved((4, 3, 3), lambda x: 1e-9 * x + 1e-8, comm), []),
    "thin": (lambda comm: moved((5, 4), lambda x: x[:, :2] * [1, 1e-7], comm), []),
    "tilted": (lambda comm: moved((5, 4), lambda x: x + 0.5 * x[:, ::-1], comm), []),
}


def by_formulas(nodes):
    """M and K, dense and whole."""
    geometry, both = nodes.geometry, np.zeros((2, nodes.total, nodes.total))
    for cell in geometry.cells:
        edges, n = geometry.x[cell[1:]] - geometry.x[cell[0]], len(cell)
        volume = np.prod(np.linalg.svdvals(edges)) / math.factorial(n - 1)
        slopes = np.linalg.pinv(edges).T
        slopes = np.vstack([-slopes.sum(axis=0), slopes])
        numbers = nodes.index_map.local_to_global(nodes.of_dof[cell])
        np.add.at(both[0], np.ix_(numbers, numbers), volume * (1 + np.eye(n)) / (n * (n + 1)))
        np.add.at(both[1], np.ix_(numbers, numbers), volume * slopes @ slopes.T)
    return nodes.comm.allreduce(both)


@pytest.mark.mpi
@pytest.mark.parametrize("name", CASES)
def test_the_matrices_are_those_of_the_formulas(name, comm):
    make, periodic = CASES[name]
    boundary = {"default": "neumann", "periodic": periodic}
    matrices = tamed.Problem(make(comm), tamed.Equation(0), boundary=boundary).matrices
    nodes, columns = matrices.nodes, matrices.layout.column_map
    numbers = np.r_[np.arange(*columns.local_range), columns.ghosts]
    pairs = zip((matrices.consistent_mass, matrices.stiffness), by_formulas(nodes), strict=True)
    for ours, exact in pairs:
        shape = nodes.count, nodes.total
        dense = sp.csr_array((ours.data, numbers[ours.indices], ours.indptr), shape).toarray()
        assert np.all(abs(dense - exact[slice(*columns.local_range)]) <= 1e-13 * abs(exact).max())
        assert all(np.all(np.diff(row) > 0) for row in np.split(ours.indices, ours.indptr))


@pytest.mark.mpi
def test_only_a_form_with_no_data_is_remembered(comm):
    problem = tamed.Problem(box(4, 3, comm=comm, upper=[1, 2]), tamed.Equation(0))
    matrices, domain, space = problem.matrices, problem.mesh, problem.nodes.space
    u, v, c = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Constant(domain, 1.0)
    assert matrices.assemble(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx) is matrices.stiffness
    compiled = compile_form(c * u * v * ufl.ds, comm)
    for axis, side in ((0, 2), (1, 1)):
        c.value = side
        facets = mesh.locate_entities_boundary(domain, 1, lambda x, axis=axis: x[axis] < 1e-9)
        ds = ufl.ds(1, subdomain_data=mesh.meshtags(domain, 1, np.sort(facets), 1))
        forms = u * v * ds, c * u * v * ufl.dx, compiled
        totals = [comm.allreduce(matrices.assemble(form).sum()) for form in forms]
        assert totals == pytest.approx([side, 2 * side, 6 * side], rel=1e-13)


@pytest.mark.mpi
def test_a_matrix_by_quadrature_fits_the_pattern(comm):
    ours = tamed.Problem(distorted(5, 4, 4, comm=comm), tamed.Equation(0)).matrices
    rule = Quadrature(ours, 2)
    mass = rule.matrices.rows_of(rule.own_mass([(ALL, np.ones(rule.size))]))
    np.testing.assert_array_equal(mass.indices, ours.consistent_mass.indices)
    np.testing.assert_allclose(mass.data, ours.consistent_mass.data, rtol=1e-12)


def test_a_cell_of_no_volume_is_refused():
    points = np.array([[0.0, 0], [1, 0], [2, 0], [0, 1]])
    domain = from_arrays(points, np.array([[0, 1, 2], [0, 1, 3]]))
    with pytest.raises(tamed.InputError, match="no volume"):
        tamed.Problem(domain, tamed.Equation(0), boundary="neumann").matrices  # noqa: B018
