"""Parts that lie on top of each other."""

import numpy as np
import pytest

import dolfinx_tamed as tamed
from dolfinx_tamed.meshes.overlaps import find_overlap
from support import SELF, box

WALL = """
SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.1;
Rectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {0.5, 0.5, 0, 0.2};
"""


def test_an_insert_that_is_not_cut_out_and_the_remedy(write, gather):
    with pytest.warns(tamed.TamedWarning, match="cells overlap near.*BooleanFragments"):
        tamed.read_mesh(write("wall.geo", WALL), SELF)
    cut = write("cut.geo", WALL + "BooleanFragments{Surface{1, 2}; Delete;}{}\n")
    assert gather(tamed.read_mesh(cut, SELF)).summary[3] == 1


def together(dim, *parts):
    """Cubes with a lower corner, a side and a count of cells."""
    points, cells = np.zeros((0, dim)), []
    for corner, side, count in parts:
        geometry = box(*[count] * dim).geometry
        cells.append(geometry.dofmaps[0].astype(np.int64) + len(points))
        points = np.vstack([points, np.array(corner)[:dim] + side * geometry.x[:, :dim]])
    return points, np.vstack(cells)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_only_parts_that_share_volume_overlap(dim, unit):
    body = (0, 0, 0), 1, 4
    for other in ((0.3,) * 3, 0.4, 3), ((0.01, 0.02, 0.04), 0.01, 1), ((0.7, 0, 0), 1, 5):
        points, cells = together(dim, body, other)
        place = find_overlap(unit * points, cells) / unit
        assert (place >= other[0][:dim]).all()
        assert (place <= 1).all()
    for other in ((1, 0, 0), 1, 4), ((1, 0.1, 0.1), 0.7, 9), ((2, 0, 0), 1, 1):
        points, cells = together(dim, body, other)
        assert find_overlap(unit * points, cells) is None


def test_a_mesh_that_folds_over_itself():
    points, cells = together(2, ((0, 0), 1, 4))
    points[(points == 0.5).all(axis=1)] = 0.9, 0.55
    assert find_overlap(points, cells) == pytest.approx([0.7, 0.55], abs=0.25)
