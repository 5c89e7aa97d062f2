"""Regions come from every format, and stay with their cells."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

import dolfinx_tamed as tamed
from dolfinx_tamed.meshes import regions
from dolfinx_tamed.meshes.clean import clean
from dolfinx_tamed.meshes.readers.raw import RawMesh
from dolfinx_tamed.space.geometry import Geometry

COMM = MPI.COMM_WORLD
# The strip (0, 3) × (0, 1): two triangles for x > 1, listed around a square for x < 1.
POINTS = ["0 0 0", "1 0 0", "3 0 0", "0 1 0", "1 1 0", "3 1 0"]
LINES, NUMBERED = "\n".join(POINTS), [f"{k} {p}" for k, p in enumerate(POINTS, 1)]
FILES = {
    "a.msh": (
        '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n2 7 "steel"\n$EndPhysicalNames\n'
        "$Nodes\n6\n" + "\n".join(NUMBERED) + "\n$EndNodes\n$Elements\n4\n1 2 2 4 1 2 3 6\n"
        "2 3 2 7 1 1 2 5 4\n3 2 2 4 1 2 6 5\n4 1 2 9 1 1 4\n$EndElements\n",
        {"steel": "left", "7": "left", "4": "right"},
    ),
    "a.mesh": (
        "MeshVersionFormatted 2\nDimension 3\nVertices\n6\n" + " 0\n".join(POINTS) + " 0\n"
        "Triangles\n2\n2 3 6 0\n2 6 5 0\nQuadrilaterals\n1\n1 2 5 4 7\nEdges\n1\n1 4 9\nEnd\n",
        {"7": "left", "0": "right"},
    ),
    "a.inp": (
        "*Node\n" + "\n".join(NUMBERED).replace(" ", ",") + "\n*Element, type=CPS3\n30,2,3,6\n"
        "10,2,6,5\n*Element, type=CPS4, elset=Steel\n20,1,2,5,4\n*Elset, elset=air\n10,30\n"
        "*Elset, elset=all, generate\n1,40\n*Elset, elset=none\n",
        {"Steel": "left", "air": "right", "all": "both"},
    ),
    "a.vtk": (
        "# vtk DataFile Version 3.0\na\nASCII\nDATASET UNSTRUCTURED_GRID\n"
        f"POINTS 6 double\n{LINES}\n"
        "CELLS 3 13\n3 1 2 5\n4 0 1 4 3\n3 1 5 4\nCELL_TYPES 3\n5 9 5\nCELL_DATA 3\nFIELD f 3\n"
        "CellEntityIds 1 3 int\n4 7 4\nphase 1 3 int\n1 1 1\nheat 1 3 double\n1 2 3\n",
        {"7": "left", "4": "right", "phase:1": "both"},
    ),
    "a.xdmf": (
        '<Xdmf><Domain><Grid><Topology TopologyType="Mixed"><DataItem Dimensions="13">'
        '4 1 2 5 5 0 1 4 3 4 1 5 4</DataItem></Topology><Geometry GeometryType="XYZ">'
        f'<DataItem Dimensions="6 3" Precision="8">{LINES}</DataItem></Geometry>'
        '<Attribute Name="m" Center="Cell"><DataItem Dimensions="3">4 7 4</DataItem></Attribute>'
        '<Attribute Name="lost" Center="Cell"><DataItem Format="HDF" Dimensions="3">no.h5:/a'
        '</DataItem></Attribute><Set Name="steel" SetType="Cell"><DataItem Dimensions="1">1'
        "</DataItem></Set></Grid></Domain></Xdmf>",
        {"steel": "left", "7": "left", "4": "right"},
    ),
}


def check(geometry, expected):
    left = geometry.x[geometry.cells, 0].mean(axis=1) < 1
    sides = {"left": left, "right": ~left, "both": left | ~left}
    assert set(geometry.regions) == set(expected)
    for name, side in expected.items():
        assert np.array_equal(geometry.regions[name], sides[side]), name


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.mpi] * (n == "a.inp")) for n in FILES]
)
def test_regions_survive_splitting_and_both_refinements(write, name):
    text, expected = FILES[name]
    with pytest.warns(tamed.TamedWarning, match="split into triangles"):
        domain = tamed.read_mesh(write(name, text), refine=2)
    problem = tamed.Problem(domain, tamed.Equation(0))
    check(problem.geometry, expected)
    check(problem.refined().geometry, expected)


def test_curved_cells_keep_their_regions(write):
    script = """SetFactory("OpenCASCADE"); Disk(1) = {1, 0, 0, 1}; Rectangle(2) = {1, -1, 0, 1, 2};
    BooleanFragments{Surface{1, 2}; Delete;}{} Mesh.ElementOrder = 2; Mesh.MeshSizeMax = 0.5;
    Physical Surface("a", 1) = Surface In BoundingBox{-1, -2, -1, 1.01, 2, 1};
    Physical Surface(2) = Surface In BoundingBox{0.99, -2, -1, 3, 2, 1};"""
    geometry = Geometry(tamed.read_mesh(write("a.geo", script), degree=2, refine=1))
    assert geometry.is_curved
    check(geometry, {"a": "left", "1": "left", "2": "right"})


@pytest.mark.mpi
def test_cell_tags_are_regions_on_every_rank():
    domain = mesh.create_rectangle(COMM, [[0, 0], [3, 1]], [6, 2])  # with ghost cells
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] < 1.01)
    tags = mesh.meshtags(domain, 2, cells, 7)
    problem = tamed.Problem(domain, tamed.Equation(0), cell_tags=tags)
    check(problem.geometry, {"7": "left"})
    check(problem.refined().geometry, {"7": "left"})
    with pytest.raises(tamed.InputError, match="cell_tags belongs to another mesh"):
        Geometry(mesh.create_unit_square(COMM, 6, 2), None, tags)
    with pytest.raises(tamed.InputError, match="cell_tags has dimension 0"):
        Geometry(domain, None, mesh.meshtags(domain, 0, cells[:0], 7))


def test_an_array_that_numbers_the_cells_gives_no_regions(monkeypatch):
    monkeypatch.setattr(regions, "MOST_LABELS", 2)
    raw = RawMesh(np.arange(4.0)[:, None])
    arrays = {"id": np.arange(3), "grain": np.array([5, 6, 5])}
    raw.add_tagged("line", np.array([[0, 1], [1, 2], [2, 3]]), arrays)
    found = {name: cells.tolist() for name, cells in clean(raw).regions.items()}
    assert found == {"grain:5": [True, False, True], "grain:6": [False, True, False]}
