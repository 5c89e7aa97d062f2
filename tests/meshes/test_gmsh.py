import codecs
import subprocess
import sys

import gmsh
import pytest

from dolfinx_tamed.errors import InputError, TamedWarning
from dolfinx_tamed.meshes import read_mesh
from dolfinx_tamed.meshes.readers import no_exec
from dolfinx_tamed.meshes.readers.geo_script import vetted
from dolfinx_tamed.meshes.readers.raw import Fault

pytestmark = pytest.mark.filterwarnings("error::dolfinx_tamed.errors.TamedWarning")

# Gaps in the numbers, an unused node, both orientations, one entity for everything, and a line
# and a triangle that are each in two groups, the line under one number.
SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "bottom"
1 2 "two sides"
$EndPhysicalNames
$Nodes
5
10 0 0 5
20 2 0 5
25 9 9 9
30 2 1 5
400 0 1 5
$EndNodes
$Elements
7
1 15 2 0 1 25
2 1 2 1 1 10 20
2 1 2 2 1 10 20
4 1 2 2 1 20 30
5 2 2 7 1 10 20 30
6 2 2 8 1 10 20 30
7 2 2 7 1 10 400 30
$EndElements
"""
GEO = """// A coordinate System; Save "nothing"
Point(1) = {0, 0, 0}; Point(2) = {w, 0, 0}; Point(3) = {w, 1, 0}; Point(4) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Transfinite Curve{1:4} = 3; Transfinite Surface{1};
Physical Curve("left", 4) = {4};
"""


@pytest.fixture
def cube():
    """A gmsh session that holds a unit cube of 2 x 2 x 2 divisions, not yet meshed."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    for _, curve in gmsh.model.getEntities(1):
        gmsh.model.mesh.setTransfiniteCurve(curve, 3)
    for _, surface in gmsh.model.getEntities(2):
        gmsh.model.mesh.setTransfiniteSurface(surface)
    gmsh.model.mesh.setTransfiniteVolume(1)
    yield
    gmsh.finalize()


@pytest.mark.mpi
def test_an_untidy_version_2_file(write, gather, capfd):
    mesh = read_mesh(write("a.MSH", codecs.BOM_UTF8 + SQUARE.replace("\n", "\r\n").encode()))
    whole = gather(mesh)
    assert whole.summary == (2, 4, 2, 2)
    assert set(whole.groups) == {"bottom", "1", "two sides", "2"}
    assert whole.group("bottom") == whole.group("1") == (1, [0, 0], [2, 0])
    assert whole.group("two sides") == (2, [0, 0], [2, 1])
    assert capfd.readouterr() == ("", "")
    with pytest.raises(RuntimeError, match="Missing IndexMap"):
        mesh.topology.index_map(1)


@pytest.mark.parametrize(
    ("version", "binary", "groups", "save_all"),
    [(2.2, 1, 1, 0), (2.2, 0, 0, 0), (4.1, 0, 1, 1), (4.1, 1, 1, 0), (4.1, 1, 0, 0)],
)
def test_what_gmsh_writes(cube, folder, gather, version, binary, groups, save_all):
    if groups:
        gmsh.model.addPhysicalGroup(2, [1], 5, "inlet")
        gmsh.model.addPhysicalGroup(2, [1, 2], 6)
        if not save_all:
            gmsh.model.addPhysicalGroup(3, [1], 5, "solid")
    gmsh.model.mesh.generate(3)
    for name, value in {"MshFileVersion": version, "Binary": binary, "SaveAll": save_all}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(str(folder / "a.msh"))
    whole = gather(read_mesh(folder / "a.msh"))
    assert whole.summary == (3, 27, 48, 1)
    sizes = {name: len(facets) for name, facets in whole.groups.items()}
    assert sizes == ({"inlet": 8, "5": 8, "6": 16} if groups else {})


@pytest.mark.parametrize("suffix", ["msh", "inp", "vtk", "mesh"])
def test_quadratic_hexahedra_in_each_format(cube, folder, gather, suffix):
    for _, surface in gmsh.model.getEntities(2):
        gmsh.model.mesh.setRecombine(2, surface)
    gmsh.model.addPhysicalGroup(2, [1], 1, "inlet")
    gmsh.model.addPhysicalGroup(3, [1], 2)
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(1 if suffix == "mesh" else 2)
    gmsh.write(str(folder / f"a.{suffix}"))
    with pytest.warns(TamedWarning) as caught:
        whole = gather(read_mesh(folder / f"a.{suffix}"))
    messages = " ".join(str(warning.message) for warning in caught)
    assert "8 hexahedron cells are split" in messages
    assert ("only the corners" in messages) == (suffix != "mesh")
    assert whole.summary == (3, 27, 48, 1)
    assert whole.group("inlet" if suffix in ("msh", "inp") else "1") == (8, [0, 0, 0], [0, 1, 1])


@pytest.mark.mpi
def test_a_script_with_an_include_writes_nothing(write, folder, gather):
    write("width.geo", "w = 3;")
    ending = f'Mesh 2; Save "{folder}/out.msh"; Printf("a;b") > "{folder}/log"; Exit;'
    whole = gather(read_mesh(write("a.geo", f'Include "width.geo";\n{GEO}{ending}')))
    assert whole.summary == (2, 9, 8, 3)
    assert whole.group("left") == whole.group("4") == (2, [0, 0], [0, 1])
    assert sorted(path.name for path in folder.iterdir()) == ["a.geo", "width.geo"]


def test_a_script_merges_a_cad_file(cube, write, folder, gather):
    gmsh.write(str(folder / "cube.step"))
    write("cube.step.opt", f'SystemCall "touch {folder}/ran";')
    script = 'SetFactory("OpenCASCADE"); Merge "cube.step"; Box(2) = {5, 5, 5, 1, 1, 1};'
    whole = gather(read_mesh(write("a.geo", script + "Physical Volume(1) = {1};")))
    assert whole.summary[::3] == (3, 1)
    assert not (folder / "ran").exists()


def test_a_line_with_named_ends(write, gather):
    script = """Point(1) = {0, 1, 0}; Point(2) = {0, 3, 0}; Line(1) = {1, 2};
    Transfinite Curve{1} = 5; Physical Point("end") = {2};"""
    whole = gather(read_mesh(write("a.geo", script)))
    assert whole.summary == (1, 5, 4, 2)
    assert whole.group("end") == (1, [3], [3])


def test_a_wrong_script_gives_its_line(write):
    with pytest.raises(InputError, match=r"a\.geo.*line 3"):
        read_mesh(write("a.geo", "/* one\ntwo */\nPoint(1) = {0, 0;\n"))


def test_an_endless_script_is_stopped(write):
    with pytest.raises(InputError, match=r"did not finish in 0\.5 s"):
        read_mesh(write("a.geo", "For i In {1:1e15}\nEndFor\n"), timeout=0.5)


def test_no_file_runs_a_command(write, folder, gather):
    command = f'SystemCall "touch {folder}/ran";\n'
    with pytest.raises(InputError, match="contains SystemCall"):
        read_mesh(write("a.geo", command))
    with pytest.raises(InputError, match="format is unknown"):
        read_mesh(write("a.msh", command))
    write("b.msh.opt", command)
    assert gather(read_mesh(write("b.msh", SQUARE))).summary == (2, 4, 2, 2)
    assert not (folder / "ran").exists()


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ('System "true";', "contains System"),
        ('NonBlockingSystemCall/**/"true";', "contains NonBlockingSystemCall"),
        ('OnelabRun("a", "true");', "contains OnelabRun"),
        ("Field[1] = ExternalProcess;", "contains ExternalProcess"),
        ('StringToName[StrCat("Sys", "tem")] "true";', "contains StringToName"),
        ("If (0) a = \"EndIf System 'true';\"; EndIf", "contains System"),
        ('Include "other.txt";', "contains System"),
        ('Include StrCat("other", ".txt");', "contains Include"),
        ('Merge "other.txt";', "merges other.txt"),
        ('Include "a.geo";', "includes itself"),
        ('Include "absent.geo";', "absent.geo, which is missing"),
    ],
)
def test_scripts_that_are_refused(write, script, cause):
    write("other.txt", 'System "true";')
    with pytest.raises(Fault, match=cause):
        vetted(write("a.geo", script))


def test_the_kernel_stops_programs_too(folder):
    code = (
        f"import os, runpy; active = runpy.run_path({no_exec.__file__!r})['forbid_programs']();"
        "os.system('touch ran'); print(active)"
    )
    child = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)
    if child.stdout.strip() == "False":
        pytest.skip("this system has no seccomp")
    assert child.stdout.strip() == "True"
    assert not (folder / "ran").exists()
