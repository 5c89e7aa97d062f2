import json
import sys
from xml.etree import ElementTree

from mpi4py import MPI

import basix
import numpy as np
import pytest
import pyvista
from dolfinx import fem
from vtkmodules.vtkCommonCore import reference

import dolfinx_tamed as tamed
from support import box, from_arrays, run

pytestmark = pytest.mark.mpi
CASES = [
    (1, 4, "gll_warped"),
    (2, 2, "equispaced"),
    (2, 3, "equispaced"),
    (2, 3, "gll_warped"),
    (2, 5, "gll_isaac"),
    (3, 3, "gll_centroid"),
    (3, 4, "equispaced"),
    (3, 5, "gll_warped"),
]


def write_bent(path, domain, degree, variant):
    """u = x + 2y + 3z + t, on a mesh whose x is then moved by x² + y² + z² over 5."""
    cell_map = fem.coordinate_element(
        domain.topology.cell_type, degree, int(basix.LagrangeVariant[variant])
    )
    domain = fem.interpolate_geometry(domain, cell_map)
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    u.interpolate(lambda x: x[0] + 2 * x[1] + 3 * x[2])
    domain.geometry.x[:, 0] += (domain.geometry.x**2).sum(axis=1) / 5
    problem = tamed.Problem(domain, tamed.Equation(1, kappa=0), None, u, boundary="neumann")
    scheme = tamed.TamedEuler(0.5, assembly="lumped")
    tamed.solve(problem, scheme, 1, observers=[tamed.FieldWriter(path)])
    domain.comm.barrier()


def exact(points, t):
    bent, y, z = np.transpose(points)
    return 2.5 * (np.sqrt(1 + 0.8 * (bent - (y**2 + z**2) / 5)) - 1) + 2 * y + 3 * z + t


def assert_exact_in_vtk(path, step, t):
    """At the points, and inside the cells as VTK interpolates them."""
    reader = pyvista.get_reader(path)
    reader.reader.UpdateInformation()
    reader.reader.SetStep(step)
    grid = reader.read()
    np.testing.assert_allclose(grid["u"], exact(grid.points, t), atol=1e-11)
    for k in range(grid.n_cells):
        cell, x = grid.GetCell(k), [0.0] * 3
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.13, 0.22, 0.41], x, weights)
        values = grid["u"][[cell.GetPointId(i) for i in range(len(weights))]]
        assert values @ weights == pytest.approx(exact(x, t), abs=1e-11)


@pytest.mark.parametrize(("dim", "degree", "variant"), CASES)
def test_vtkhdf_on_curved_cells(folder, dim, degree, variant):
    write_bent(folder / "u.vtkhdf", box(*[2] * dim, comm=MPI.COMM_WORLD), degree, variant)
    assert_exact_in_vtk(folder / "u.vtkhdf", 0, 0)
    assert_exact_in_vtk(folder / "u.vtkhdf", 2, 1)


@pytest.mark.parametrize("suffix", [".xdmf", ".bp"])
@pytest.mark.parametrize("dim", [2, 3])
def test_curved_cells_that_all_lie_on_one_rank(folder, dim, suffix):
    points = [np.zeros(dim), *np.eye(dim), np.ones(dim)]
    cells = [list(range(dim + 1)), list(range(dim + 1, 0, -1))]
    write_bent(folder / f"u{suffix}", from_arrays(points, cells, MPI.COMM_WORLD), 4, "gll_warped")
    assert_exact_in_vtk(folder / "last.vtkhdf", 0, 1)


@pytest.mark.parametrize(("dim", "degree", "variant"), CASES[::2])
def test_xdmf_on_curved_cells(folder, dim, degree, variant):
    write_bent(folder / "u.xdmf", box(*[2] * dim, comm=MPI.COMM_WORLD), degree, variant)
    root = ElementTree.parse(folder / "u.xdmf")
    assert root.find(".//Topology").get("TopologyType") in (
        "Edge_3",
        "Triangle_6",
        "Tetrahedron_10",
    )
    items = root.find(".//Geometry/DataItem"), root.findall(".//Attribute/DataItem")[-1]
    # h5py cannot be imported beside PETSc.
    code = "import h5py, sys; print([h5py.File('u.h5')[k][:].tolist() for k in sys.argv[1:]])"
    done = run([sys.executable, "-c", code, *(i.text.split(":")[1] for i in items)], cwd=folder)
    points, values = map(np.array, json.loads(done.stdout))
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    np.testing.assert_allclose(values.ravel(), exact(points, 1), atol=1e-11)
