"""OBJ, PLY and OFF files."""

import itertools
import struct

import numpy as np
import pytest

import dolfinx_tamed as tamed
from support import SELF

RADIUS = 1 + 1e-9  # which single precision would lose
POINTS = RADIUS * np.kron(np.eye(3), [[1], [-1]])
FACES = np.array(list(itertools.product((0, 1), (2, 3), (4, 5))))


def lines(pattern, rows):
    return "".join(pattern.format(*row) + "\n" for row in np.asarray(rows).tolist())


def ply(kind, number="double"):
    axes = "".join(f"property {number} {axis}\n" for axis in "xyz")
    faces = "element face 8\nproperty list uchar int vertex_indices\n"
    return f"ply\nformat {kind} 1.0\ncomment a\nelement vertex 6\n{axes}{faces}end_header\n"


def binary(kind, order):
    faces = b"".join(struct.pack(f"{order}B3i", 3, *face) for face in FACES)
    return ply(f"binary_{kind}_endian").encode() + POINTS.astype(f"{order}f8").tobytes() + faces


BODY = lines("{} {} {}", POINTS) + lines("3 {} {} {}", FACES)
VERTICES = lines("v {} {} {}", POINTS)
OCTAHEDRA = {
    "plain.obj": VERTICES + lines("f {} {} {}", FACES + 1),
    "textured.obj": f"# Blender\nmtllib a.mtl\no Gem\n{VERTICES}vt 0 0\nvn 0 0 1\nusemtl a\ns off\n"
    + lines("f {}/1/1 {}/1/1 {}/1/1\r", FACES + 1),
    "loose.obj": "".join(lines("v {} {} {} 1 0 0", POINTS[f]) + "f -3 -2 -1\n" for f in FACES),
    "plain.off": "OFF\n6 8 0\n" + BODY,
    "coloured.off": "# a\nCOFF 6 8 12\n\n"
    + lines("{} {} {} 9 9 9 255", POINTS)
    + lines("3 {} {} {} 255 0 0", FACES),
    "text.ply": ply("ascii", "float") + BODY,
    "windows.ply": (ply("ascii") + BODY + "\n").replace("\n", "\r\n"),
    "little.ply": binary("little", "<"),
    "big.ply": binary("big", ">"),
}


def area(mesh):
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    return np.linalg.norm(normals, axis=1).sum() / 2


@pytest.mark.parametrize("name", OCTAHEDRA)
def test_an_octahedron(write, name):
    mesh = tamed.read_mesh(write(name, OCTAHEDRA[name]), SELF, surface=True)
    assert len(mesh.geometry.x) == 6
    assert area(mesh) == pytest.approx(4 * 3**0.5 * RADIUS**2, rel=1e-13)


def test_a_face_that_is_not_convex(write):
    corners = lines("v {} {} 0", [(2, 1), (1, 1), (1, 2), (0, 2), (0, 0), (2, 0)])
    with pytest.warns(tamed.TamedWarning, match="over four sides"):
        mesh = tamed.read_mesh(write("l.obj", corners + "f 1 2 3 4 5 6\n"), SELF)
    assert area(mesh) == pytest.approx(3)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.obj", VERTICES + "f 1 2 9\n"),
        ("a.off", OCTAHEDRA["plain.off"][:-8]),
        ("a.ply", OCTAHEDRA["text.ply"][:-8]),
        ("b.ply", OCTAHEDRA["little.ply"][:-13]),
        ("c.ply", OCTAHEDRA["little.ply"][:-3]),
    ],
    ids=range(5),
)
def test_a_damaged_file_is_refused(write, name, content):
    with pytest.raises(tamed.InputError, match="Copy or export it again"):
        tamed.read_mesh(write(name, content), SELF, surface=True)
