from contextlib import chdir

import numpy as np
import pytest

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.meshes import read_mesh
from dolfinx_tamed.meshes.clean import clean
from dolfinx_tamed.meshes.geometry import signed_volumes
from dolfinx_tamed.meshes.readers import abaqus
from dolfinx_tamed.meshes.readers.raw import Fault

NODES = "*Node\n1, 0., 0.\n2, 1., 0.\n3, 2., 0.\n4, 0., 1.\n5, 1., 1.\n6, 2., 1.\n"
CELLS = "1, 1, 2, 5\n2, 1, 5, 4\n3, 2, 3, 6\n4, 2, 6, 5\n"
STRIP = f"{NODES}*Element, type=CPS3, elset=all\n{CELLS}"
PART = f"*Part, name=P\n{STRIP}*Nset, nset=Set-1, generate\n1, 6, 1\n*End Part\n"
ANALYSIS = """*Preprint, echo=NO
*Parameter
k = 3.
*Orientation, name=O
1., 0., 0., 0., 1., 0.
*Solid Section, elset=all, material=M
,
*Section Controls, name=C
*Material, name=M
*Conductivity
<k>,
*Density
1.,
*Specific Heat
1.,
*Latent Heat
*Elastic
*Hyperelastic, neo hooke
*Plastic
*Damage Initiation, criterion=DUCTILE
*Expansion
*Diffusivity
*User Material, constants=1
*Depvar
*Physical Constants, absolute zero=0.
*Amplitude, name=A, input=missing.txt
*Surface, type=SEGMENTS, name=tool
START, 0., 0.
*Rigid Body, ref node=1
*Surface Interaction, name=I
*Friction
*Gap Conductance
*Transform, nset=N
*Equation
*Initial Conditions, type=TEMPERATURE
*Boundary
*Step, name=S
*Heat Transfer, end=PERIOD
*Sfilm
*Controls, reset
*Restart, write, frequency=0
*Output, field
*Node Output
NT,
*Element Output, directions=YES
*Node Print
*End Step
"""


@pytest.fixture
def read(tmp_path):
    def read(deck, **others):
        for name, text in (others | {"a": deck}).items():
            (tmp_path / f"{name}.inp").write_text(text)
        with chdir("/"):
            return clean(abaqus.read(str(tmp_path / "a.inp")))

    return read


def measure(mesh):
    return pytest.approx(abs(signed_volumes(mesh.points, mesh.cells)).sum(), rel=1e-12, abs=0)


def box(mesh, group=None):
    points = (mesh.points if group is None else mesh.points[mesh.groups[group].ravel()]).round(9)
    return points.min(axis=0).tolist(), points.max(axis=0).tolist()


def assembly(*instances, rest=""):
    placed = (f"*Instance, name=I{k}, part=p\n{t}*End Instance\n" for k, t in enumerate(instances))
    return f"{PART}*Assembly, name=A\n{''.join(placed)}{rest}*End Assembly\n"


@pytest.mark.parametrize(
    "deck",
    [
        STRIP + ANALYSIS,
        STRIP.replace("*Element, type=CPS3, elset=all", "*Element, elset=all,\n type=CPS3"),
        STRIP.replace("*Element, type", "\t* ELE MENT,\n** why\n  Ty pe ").replace(
            "*Node", "*node,"
        ),
        STRIP.replace("2.,", "2.0D0,").replace("1.\n", "10.-1\n").replace("1.,", ".1d+1,"),
        STRIP.replace(" 0.,", ","),
        STRIP.replace("1, 1, 2, 5", "1, 1,\n2, 5,"),
        "*System\n*Node\n6, 9., 9.\n" + STRIP,
        "*Node, input=nodes.inp\n*Element, type=CPS3, input=cells.inp\n",
        f'{NODES}*Element, type=CPS3\n*INCLUDE,\nINPUT="cells.inp"\n',
        PART,
        f"*Part, name=unused\n{NODES}*Element, type=CPS3\n1, 1, 3, 6\n*End Part\n" + assembly(""),
        assembly(STRIP).replace(PART, "*Part, name=P\n*End Part\n"),
    ],
    ids=range(12),
)
def test_ways_to_write_one_mesh(read, deck):
    mesh = read(deck, nodes=NODES.removeprefix("*Node\n"), cells=CELLS)
    assert (len(mesh.cells), measure(mesh), box(mesh)) == (4, 2, ([0, 0], [2, 1]))
    assert mesh.notes == []


def test_cylindrical_nodes(read):
    rows = (f"{3 * i + j + 1}, {i + 1}., {45 * j}.\n" for i in range(2) for j in range(3))
    mesh = read(f"*Node, SYSTEM=C\n{''.join(rows)}*Element, type=CPS3\n{CELLS}")
    assert measure(mesh) == 3 / np.sqrt(2)


@pytest.mark.parametrize(
    ("deck", "expected"),
    [
        (f"*System\n5., 7., 0.\n{STRIP}", ([5, 7], [7, 8])),
        (f"*System\n5., 7., 0., 5., 9., 4.\n{STRIP}", ([4, 7], [5, 9])),
        (f"*System\n0., 0., 0., 0., 3., 0.\n1., 1., 0.\n{STRIP}", ([0, 0], [1, 2])),
        (f"*System\n5., 7., 0.\n*System\n{STRIP}", ([0, 0], [2, 1])),
        (assembly("3., 4., 0.\n"), ([3, 4], [5, 5])),
        (assembly("3., 0., 0.\n1., 0., 0., 1., 0., 2., 90.\n"), ([0, 2], [1, 4])),
        (assembly("0, 5e6, 0\n0, 5e6, 0, 1, 5e6, 0, 90.\n"), ([0, 0], [2, 1])),
    ],
    ids=range(7),
)
def test_moved_nodes(read, deck, expected):
    mesh = read(deck)
    assert (measure(mesh), box(mesh)) == (2, expected)


@pytest.mark.mpi
def test_a_part_and_the_assembly_use_one_name(write, gather):
    deck = assembly("", rest="*Nset, nset=SET-1, instance=I0\n1, 4\n")
    whole = gather(read_mesh(write("a.inp", deck)))
    assert {name: len(rows) for name, rows in whole.groups.items()} == {"SET-1": 1, "I0.Set-1": 6}


def test_sets_of_several_instances(read):
    rest = """*Node
1, 9., 9.
*Element, type=MASS, elset=point
1, 1
*Nset, nset=ends, instance=i0
1, 4
*Nset, nset=Ends
I1.3, A.I1.6
*Nset, nset="top, left", instance=I1, gen
4, 5
*Nset, nset=nested
ENDS, "top, left"
*Elset, elset=last, instance=I1
3, 4
*Nset, nset=square, elset=last
"""
    mesh = read(assembly("", "5., 0., 0.\n", rest=rest))
    assert (measure(mesh), mesh.notes) == (4, [])
    assert {name: (len(rows), *box(mesh, name)) for name, rows in mesh.groups.items()} == {
        "I0.Set-1": (6, [0, 0], [2, 1]),
        "I1.Set-1": (6, [5, 0], [7, 1]),
        "ends": (2, [0, 0], [7, 1]),
        "top, left": (1, [5, 1], [6, 1]),
        "nested": (4, [0, 0], [7, 1]),
        "square": (3, [6, 0], [7, 1]),
    }


def test_surfaces(read):
    surfaces = """*Elset, elset=_low, internal, generate
1, 3, 2
*Surface, type=ELEMENT, name=bottom
_low, S1
*Nset, nset=side
1, 4
*Surface, name=side
3, s2
*Surface, type=NODE, name=nodes
side, 1.
*Surface, name=free
2,
*Surface, name=outside
,
"""
    mesh = read(STRIP + surfaces)
    assert {name: (len(rows), *box(mesh, name)) for name, rows in mesh.groups.items()} == {
        "bottom": (2, [0, 0], [2, 0]),
        "side": (1, [0, 0], [0, 1]),
        "surface:side": (1, [2, 0], [2, 1]),
        "nodes": (1, [0, 0], [0, 1]),
        "free": (2, [0, 0], [1, 1]),
        "outside": (6, [0, 0], [2, 1]),
    }


@pytest.mark.parametrize(
    ("element", "planes"),
    [
        ("C3D8\n1, 1, 2, 3, 4, 5, 6, 7, 8", ["z", "z-1", "y", "x-1", "y-1", "x"]),
        ("C3D6\n1, 1, 2, 4, 5, 6, 8", ["z", "z-1", "y", "x+y-1", "x"]),
        ("C3D4\n1, 1, 2, 4, 5", ["z", "y", "x+y+z-1", "x"]),
    ],
)
def test_the_faces_of_solids(read, element, planes):
    cube = [(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]]
    nodes = "".join(f"{k}, {x}, {y}, {z}\n" for k, (x, y, z) in enumerate(cube, 1))
    faces = "".join(f"*Surface, name={plane}\n1, S{k}\n" for k, plane in enumerate(planes, 1))
    mesh = read(f"*Node\n{nodes}*Element, type={element}\n{faces}")
    for plane in planes:
        normal = [axis in plane for axis in "xyz"]
        assert np.all(mesh.points[mesh.groups[plane]] @ normal == plane.endswith("-1"))


def test_beams_with_a_node_for_their_orientation(read):
    assert measure(read(f"{NODES}*Element, type=B31\n1, 1, 2, 5\n2, 2, 3, 5\n3, 1, 2, 5\n")) == 2


def test_a_tie_is_not_passed_over_in_silence(read):
    assert "*Tie is not applied" in read(f"{STRIP}*Tie, name=T\na, b\n").notes[0]


@pytest.mark.parametrize(
    ("text", "named"),
    [
        *(
            (f"*{keyword}\n1, 2, 1, 1\n", rf"\*{keyword} ")
            for keyword in ["Elgen", "ELCOPY", "ngen", "Nfill", "Ncopy", "Nmap", "Imperfection"]
        ),
        ("*Step\n*Imperfection\n", r"\*Imperfection"),
        ("*Parameter Shape Variation, parameter=a\n", r"\*Parameter Shape Variation"),
        ("*Symmetric Model Generation, revolve\n", r"\*Symmetric Model Generation"),
        ("*Nodes\n7, 1., 1.\n", r"\*Nodes is unknown"),
        ("*Parameter\nw = 3.\n*Node\n3, <w>, 0.\n", r"<w>, a value from \*Parameter"),
        ("*Node, system=S\n7, 1., 1., 1.\n", "SYSTEM=S"),
        ("*Element, type=CPS3, offset=3\n5, 1, 2, 5\n", "OFFSET"),
        ("*Element, type=CPS3\n5, 1, 2, 5, 4, 1, 2, 5\n", "has 3 nodes"),
        ("*Surface, name=s, combine=UNION\na, b\n", "COMBINE"),
        ("*Surface, name=s\n1, S4\n", "S4"),
        ("*Nset, nset=a\nb\n", "the set b"),
        ("*Nset, nset=a, instance=J\n1\n", "the instance J"),
        ("*Include, input=a.inp\n", "includes itself"),
    ],
)
def test_what_is_not_read_is_named(read, text, named):
    with pytest.raises(Fault, match=named):
        read(STRIP + text)


@pytest.mark.mpi
def test_every_rank_refuses(write):
    with pytest.raises(InputError, match=r"a\.inp: \*Elgen makes or moves"):
        read_mesh(write("a.inp", f"{STRIP}*Elgen\n1, 2, 1, 1\n"))
