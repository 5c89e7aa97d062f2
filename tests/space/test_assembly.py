"""The kernel for linear elements, against DOLFINx's assembly."""

import numpy as np
import pytest
import scipy.sparse as sp

import dolfinx_tamed as tamed
from dolfinx_tamed.space import assembly, matrices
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


def by_global_columns(nodes, rows, values):
    numbers = np.r_[np.arange(*rows.column_map.local_range), rows.column_map.ghosts]
    shape = nodes.count, nodes.total
    return sp.csr_array((values, numbers[rows.columns], rows.starts), shape).toarray()


@pytest.mark.mpi
@pytest.mark.parametrize("name", CASES)
def test_the_kernel_gives_the_matrices_of_dolfinx(name, comm):
    make, periodic = CASES[name]
    boundary = {"default": "neumann", "periodic": periodic}
    nodes = tamed.Problem(make(comm), tamed.Equation(0), boundary=boundary).nodes
    ours, theirs = assembly.by_kernel(nodes), assembly.by_forms(nodes)
    for kind in ("mass", "stiffness"):
        a, b = (by_global_columns(nodes, rows, getattr(rows, kind)) for rows in (ours, theirs))
        assert np.all(abs(a - b) <= 1e-13 * abs(b).max(initial=0))
    assert all(np.all(np.diff(row) > 0) for row in np.split(ours.columns, ours.starts))


@pytest.mark.mpi
def test_a_matrix_of_dolfinx_fits_the_columns_of_the_kernel(comm, monkeypatch):
    monkeypatch.setattr(matrices, "_LARGE", 0)
    ours = tamed.Problem(distorted(5, 4, 4, comm=comm), tamed.Equation(0)).matrices
    rule = Quadrature(ours, 2)
    mass = rule.summed(rule.own_mass([(ALL, np.ones(rule.size))]))
    np.testing.assert_array_equal(mass.indices, ours.consistent_mass.indices)
    np.testing.assert_allclose(mass.data, ours.consistent_mass.data, rtol=1e-12)


def test_the_kernel_shows_a_cell_of_no_volume(monkeypatch):
    monkeypatch.setattr(matrices, "_LARGE", 0)
    points = np.array([[0.0, 0], [1, 0], [2, 0], [0, 1]])
    domain = from_arrays(points, np.array([[0, 1, 2], [0, 1, 3]]))
    with pytest.raises(tamed.InputError, match="no volume"):
        tamed.Problem(domain, tamed.Equation(0), boundary="neumann").matrices  # noqa: B018
