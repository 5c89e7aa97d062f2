"""Files that gmsh 5.0 wrote are read alike by any gmsh. Their folder has the script."""

import numpy as np
import pytest

from dolfinx_tamed import InputError, TamedWarning, read_mesh
from support import ROOT

STORED = ROOT / "tests/data/gmsh5"


def triangles(whole):
    return sorted(sorted(map(tuple, corners)) for corners in whole.points[whole.cells].round(9))


@pytest.mark.parametrize("name", ["text", "partitioned"])
def test_revision_4_2_is_the_mesh_that_4_1_is(gather, name):
    domain = read_mesh(STORED / f"{name}.msh")
    new, old = gather(domain), gather(read_mesh(STORED / "old.msh"))
    assert new.summary[3] == 2
    np.testing.assert_array_equal(triangles(new), triangles(old))
    assert new.group("left") == (2, [0, 0], [0, 1])
    assert "body" in domain.regions.members


@pytest.mark.parametrize("name", ["piece_2", "old_piece_2"])
def test_a_partition_with_ghost_cells_is_not_taken_for_the_whole(name):
    with pytest.warns(TamedWarning, match="one partition of a larger mesh"):
        read_mesh(STORED / f"{name}.msh")


def test_a_count_that_is_too_large_is_damage(write):
    text = (STORED / "text.msh").read_text().replace("$Entities\n", "$Entities\n9")
    with pytest.raises(InputError, match=r"damaged|truncated"):
        read_mesh(write("a.msh", text))
