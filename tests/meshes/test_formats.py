import os
import subprocess
import sys
from contextlib import nullcontext
from copy import deepcopy
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import fem, io, mesh

from dolfinx_tamed.errors import InputError, TamedWarning
from dolfinx_tamed.meshes import read_mesh

pytestmark = pytest.mark.filterwarnings("error::dolfinx_tamed.errors.TamedWarning")

POINTS = [[0.0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0], [9, 9, 9]]
CELLS = [("line", [[0, 1], [1, 2]]), ("triangle", [[0, 1, 2], [0, 3, 2]])]
TAGS = {"tags": [[3, 4], [1, 1]]}
XML = {"data_format": "XML"}


def assert_rectangle(whole):
    assert whole.summary == (2, 4, 2, 2)
    assert whole.group("3") == (1, [0, 0], [2, 0])
    assert whole.group("4") == (1, [2, 0], [2, 1])


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.vtu", {}), ("a.vtk", {"binary": False}), ("a.xdmf", XML), ("a.meshb", {})],
)
def test_what_meshio_writes(folder, gather, name, options):
    meshio.Mesh(POINTS, CELLS, cell_data=deepcopy(TAGS)).write(folder / name, **options)
    assert_rectangle(gather(read_mesh(folder / name)))


def test_meshios_hdf5_after_petsc_is_imported(folder, gather):
    import dolfinx.fem.petsc  # noqa: F401

    code = f"import meshio; meshio.Mesh({POINTS}, {CELLS}, cell_data={TAGS}).write('a.xdmf')"
    subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)
    assert_rectangle(gather(read_mesh(folder / "a.xdmf")))
    (folder / "a.h5").write_bytes((folder / "a.h5").read_bytes()[:1000])
    with pytest.raises(InputError, match=r"a\.h5 is damaged or truncated"):
        read_mesh(folder / "a.xdmf")
    (folder / "a.h5").unlink()
    with pytest.raises(InputError, match=r"a\.h5, which is missing"):
        read_mesh(folder / "a.xdmf")


@pytest.mark.parametrize(
    ("dim", "encoding", "expected", "facets"),
    [
        pytest.param(3, "HDF5", (3, 27, 48, 1), 8, marks=pytest.mark.mpi),
        (2, "ASCII", (2, 9, 8, 1), 2),
        (1, "HDF5", (1, 3, 2, 1), 1),
    ],
)
def test_what_dolfinx_writes(folder, gather, dim, encoding, expected, facets):
    create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[dim - 1]
    domain = create(MPI.COMM_WORLD, *[2] * dim)
    domain.topology.create_connectivity(dim - 1, dim)
    with io.XDMFFile(domain.comm, folder / "a.xdmf", "w", io.XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(domain)
        for name, x0 in [("first", 0), ("second", 1)]:
            side = mesh.locate_entities_boundary(domain, dim - 1, lambda x, x0=x0: x[0] == x0)
            tags = mesh.meshtags(domain, dim - 1, np.sort(side), np.full(len(side), 7, np.int32))
            tags.name = name
            file.write_meshtags(tags, domain.geometry)
        for t in (0, 1):
            file.write_function(fem.Function(fem.functionspace(domain, ("P", 1))), t)
    whole = gather(read_mesh(folder / "a.xdmf"))
    assert whole.summary == expected
    assert set(whole.groups) == {"7", "second:7"}
    assert whole.group("7") == (facets, [0] * dim, [0] + [1] * (dim - 1))
    assert whole.group("second:7") == (facets, [1] + [0] * (dim - 1), [1] * dim)


def test_a_structured_vtk_file(write, gather):
    text = (
        "# vtk DataFile Version 3.0\ngrid\nASCII\nDATASET STRUCTURED_POINTS\n"
        "DIMENSIONS 3 2 2\nORIGIN 0 0 0\nSPACING 1 1 2\n"
    )
    with pytest.warns(TamedWarning, match="2 hexahedron cells"):
        assert gather(read_mesh(write("a.vtk", text))).summary == (3, 12, 12, 4)


def test_medit_with_counts_inline_and_sections_that_meshio_refuses(write, gather):
    text = """MeshVersionFormatted
    1
    Dimension 2 # a Comment
    Vertices 6
    0 0 0   0.1 0 0   0 1 0   0.05 0 0   0.05 0.5 0   0 0.5 0
    RequiredEdges 1 1
    Edges 2   1 2 3   2 3 0
    TrianglesP2 1   1 2 3 4 5 6 1
    End"""
    with pytest.warns(TamedWarning, match="only the corners"):
        whole = gather(read_mesh(write("a.mesh", text)))
    assert whole.summary == (2, 3, 1, 0.05)
    assert set(whole.groups) == {"3"}


def test_medit_vertex_references_in_one_dimension(write, gather):
    text = "MeshVersionFormatted 2 Dimension 1 Vertices 3 0 1 1 0 3 2 Edges 2 1 2 0 2 3 0 End"
    whole = gather(read_mesh(write("a.mesh", text)))
    assert whole.summary == (1, 3, 2, 3)
    assert (whole.group("1"), whole.group("2")) == ((1, [0], [0]), (1, [3], [3]))


def test_an_abaqus_deck_with_sets_and_an_include(write, gather):
    write("nodes.inp", "*NODE\n30, 2., 1.,\n40, 0., 1.\n")
    deck = """*Heading
 Stück
*Part, name=P
*Node
10, 0., 0.
** a comment among the nodes
20, 2., 0.
*Include, input=nodes.inp
*Element, type=dc2d3, elset=ALL
1, 10, 20, 30
2, 10, 30, 40
*Element, type=T2D2, elset=4
3, 20, 30
*Nset, nset=3, generate
10, 20
*Nset, nset=diagonal
10, 30
*End Part
*Assembly, name=A
*Instance, name=I, part=P
*End Instance
*Node
10, 5., 5.
*Nset, nset="two sides", instance=I
I.diagonal, 20
*End Assembly
"""
    whole = gather(read_mesh(write("a.inp", deck.replace("\n", "\r\n").encode("cp1252"))))
    assert_rectangle(whole)
    assert set(whole.groups) == {"3", "4", "two sides"}
    assert whole.group("two sides") == (2, [0, 0], [2, 1])


@pytest.mark.parametrize(
    ("name", "options", "kept"),
    [
        ("a.msh", {"file_format": "gmsh22"}, 0.9),
        ("a.vtu", {}, 0.8),
        ("a.vtk", {"binary": False}, 0.7),
        ("a.xdmf", XML, 0.8),
        ("a.mesh", {}, 0.95),
        ("a.inp", {}, 0.98),
    ],
)
def test_truncated_files(folder, capfd, name, options, kept):
    path = folder / name
    meshio.Mesh(POINTS, CELLS[1:]).write(path, **options)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    capfd.readouterr()
    with pytest.raises(InputError, match=rf"{name}: .*truncated"):
        read_mesh(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.msh", None, "there is no such file"),
        ("a.msh", "\n", "the file is empty"),
        ("a.vtu", "version https://git-lfs.github.com/spec/v1\n", "this is a Git LFS pointer"),
        ("a.xyz", "v 0 0 0\n", "the format is unknown"),
        ("a.obj", "v 0 0 0\n", "it has no faces"),
        ("a.inp", "*Node\n1,0,0\n*Element,type=U1\n1,1\n", "cells of type U1 are not supported"),
    ],
)
def test_unusable_files_fail_on_every_rank(folder, write, name, content, cause):
    with pytest.raises(InputError, match=f"{name}: {cause}"):
        read_mesh(folder / name if content is None else write(name, content))


@pytest.mark.mpi
def test_every_rank_warns_and_holds_the_groups(write, gather):
    deck = "*Node,nset=all\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n*Element,type=CPE4R\n1,1,2,3,4\n"
    with pytest.warns(TamedWarning, match=r"a\.inp: its 1 quadrilateral cells are split"):
        whole = gather(read_mesh(write("a.inp", deck)))
    assert whole.summary == (2, 4, 2, 1)
    assert whole.group("all") == (4, [0, 0], [1, 1])


@pytest.mark.mpi
@pytest.mark.skipif("DOLFINX_TAMED_MESHES" not in os.environ, reason="no folder of public meshes")
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("scikit-fem/square.msh", (2, 109, 184, 1)),
        ("scikit-fem/annulus.msh", (2, 60, 98, 0.7352671039)),
        ("scikit-fem/cylinder_stokes.msh", (2, 171, 293, 48.45047094)),
        ("scikit-fem/box.msh", (3, 358, 1105, 1)),
        ("scikit-fem/quadratic_tri.msh", (2, 72, 119, 0.7756657171)),
        ("scikit-fem/mixedtriquad.msh", (2, 56, 88, 0.3864440765)),
        ("sfepy/unit_ball.mesh", (3, 362, 1110, 4.106633053)),
        ("sfepy/abaqus_tri.inp", (2, 34, 48, 4389.532265)),
        ("gridapgmsh/twoTetraeder.msh", (3, 5, 2, 2666666.667)),
        ("vtkio/ascii.vtu", (2, 18, 22, 1.035)),
    ],
)
def test_public_files(gather, name, expected):
    altered = "quad" in name
    with pytest.warns(TamedWarning) if altered else nullcontext():
        whole = gather(read_mesh(Path(os.environ["DOLFINX_TAMED_MESHES"], name)))
    assert whole.summary == expected
