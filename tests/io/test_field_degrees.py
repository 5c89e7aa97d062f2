"""Field files above degree 1, read back and interpolated by VTK."""

import json
import sys
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
from dolfinx import fem
from vtkmodules.vtkCommonCore import reference

import dolfinx_tamed as tamed
from dolfinx_tamed.io.fields import FieldFile
from support import box, distorted, from_arrays, run

WORLD = MPI.COMM_WORLD


def polynomial(x, degree):
    return (0.3 + x[0] - 2 * x[1] + 1.5 * x[2]) ** degree + x[0] * x[1]


def function(domain, degree, values):
    u = fem.Function(fem.functionspace(domain, ("Lagrange", degree)), name="u")
    u.interpolate(values)
    return u


def write(path, u):
    file = FieldFile(path, u)
    file.write(0)
    file.close()
    u.function_space.mesh.comm.barrier()


def read_vtk(path, step=0):
    reader = pyvista.get_reader(path)
    reader.reader.UpdateInformation()
    reader.reader.SetStep(step)
    return reader.read()


def read_xdmf(path):
    root = ElementTree.parse(path)
    items = [root.find(f".//{tag}/DataItem") for tag in ("Topology", "Geometry", "Attribute")]
    # h5py cannot be imported beside PETSc.
    code = "import h5py, sys; print([h5py.File('u.h5')[k][:].tolist() for k in sys.argv[1:]])"
    done = run(
        [sys.executable, "-c", code, *(i.text.split(":")[1] for i in items)], cwd=path.parent
    )
    cells, points, values = map(np.array, json.loads(done.stdout))
    return cells, np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), values.ravel()


def samples(grid):
    """Points and values: the file's own, and one inside each cell."""
    x, values = list(grid.points), list(grid["u"])
    for k in range(grid.n_cells):
        cell, point = grid.GetCell(k), [0.0] * 3
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.13, 0.22, 0.41], point, weights)
        x.append(point)
        values.append(grid["u"][[cell.GetPointId(i) for i in range(len(weights))]] @ weights)
    return np.transpose(x), np.array(values)


@pytest.mark.mpi
@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_vtkhdf_holds_the_polynomial(folder, dim, degree):
    u = function(distorted(*[2] * dim, comm=WORLD), degree, lambda x: polynomial(x, degree))
    write(folder / "u.vtkhdf", u)
    grid = read_vtk(folder / "u.vtkhdf")
    x, values = samples(grid)
    assert grid.n_points == (2 * degree + 1) ** dim
    np.testing.assert_allclose(values, polynomial(x, degree), atol=1e-12)


@pytest.mark.parametrize(("cells", "degree"), [(2, 2), (2, 3), (3, 2), (3, 3)])
def test_vtkhdf_on_a_disk_in_nanometres(tmp_path, cells, degree):
    domain = tamed.create_shape("disk", size=1, degree=cells)
    u = function(domain, degree, lambda x: 300 + 1e-5 * polynomial(x, degree))
    plain = domain.geometry.x.copy()
    domain.geometry.x[:, :2] = 1e-9 * (plain[:, :2] + 1000)
    write(tmp_path / "u.vtkhdf", u)
    domain.geometry.x[:] = plain
    grid = read_vtk(tmp_path / "u.vtkhdf")
    x, values = samples(grid)
    x[:2], inside = 1e9 * x[:2] - 1000, slice(grid.n_points, None)
    expected = u.eval(x.T[inside], np.arange(grid.n_cells)).ravel()
    np.testing.assert_allclose(values[inside], expected, rtol=0, atol=1e-11)
    assert np.sum(abs(np.hypot(*x[:2]) - 1) < 1e-4) >= 23 * max(cells, degree)


@pytest.mark.mpi
@pytest.mark.parametrize(("dim", "degree"), [(1, 3), (2, 2), (2, 3), (3, 3)])
def test_xdmf_holds_every_node(folder, dim, degree):
    u = function(distorted(*[2] * dim, comm=WORLD), degree, lambda x: np.exp(polynomial(x, 1)))
    write(folder / "u.xdmf", u)
    if WORLD.rank:
        return
    cells, x, values = read_xdmf(folder / "u.xdmf")
    assert len(np.unique(cells)) == len(x) == (2 * degree + 1) ** dim
    np.testing.assert_allclose(values, np.exp(polynomial(x.T, 1)), rtol=1e-13)
    edges = x[cells[:, 1 : dim + 1], :dim] - x[cells[:, :1], :dim]
    assert abs(np.linalg.det(edges)).sum() == pytest.approx([1, 2, 6][dim - 1])


@pytest.mark.mpi
@pytest.mark.parametrize("suffix", [".xdmf", ".bp"])
def test_cubic_cells_that_all_lie_on_one_rank(folder, suffix):
    domain = from_arrays([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [3, 2, 1]], WORLD)
    equation, start = tamed.Equation(1, kappa=0), lambda x: polynomial(x, 3)
    problem = tamed.Problem(domain, equation, None, start, boundary="neumann", degree=3)
    writer = tamed.FieldWriter(folder / f"u{suffix}")
    tamed.solve(problem, tamed.TamedEuler(0.5, assembly="nodal"), 1, observers=[writer])
    WORLD.barrier()
    x, values = samples(read_vtk(folder / "last.vtkhdf"))
    np.testing.assert_allclose(values, polynomial(x, 3) + 1, atol=1e-7)


def test_a_saved_variance_is_not_negative_between_the_nodes(tmp_path):
    equation = tamed.Equation(0, g="where(abs(x - 0.5) < 0.01, 1, 0)", kappa=0)
    problem = tamed.Problem(box(4), equation, tamed.QWiener(basis=["1"], spectrum=1), 0, degree=3)
    tamed.save(tamed.ensemble(problem, tamed.TamedEuler(1, assembly="nodal"), 1, 8), tmp_path)
    variance = read_vtk(tmp_path / "variance.vtkhdf")["u"]
    assert variance.min() == 0 < variance.max()
