import re

from mpi4py import MPI

import gmsh
import numpy as np
import pytest

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.meshes import create_shape, estimate_size


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("shape", "options", "expected"),
    [
        ("interval", {"cells": 2}, (1, 3, 2, 1)),
        ("interval", {"cells": [1], "lower": -1, "upper": [2]}, (1, 2, 1, 3)),
        ("Rectangle", {"cells": 1}, (2, 4, 2, 1)),
        ("rectangle", {"cells": np.array([2, 3]), "upper": (2, 4)}, (2, 12, 12, 8)),
        ("box", {"cells": 2.0, "lower": -1}, (3, 27, 48, 8)),
    ],
)
def test_grids(shape, options, expected, gather):
    assert gather(create_shape(shape, **options)).summary == expected
    assert estimate_size(shape, **options) == expected[:2]


@pytest.mark.mpi
def test_the_l_lacks_its_lower_right_quadrant_on_any_number_of_ranks(gather):
    whole = gather(create_shape("lshape", size=0.2))
    x, y = whole.points[whole.cells].mean(axis=1).T
    assert whole.summary[3] == 3
    assert not np.any((x > 0) & (y < 0))
    assert estimate_size("lshape", size=0.2) == (2, pytest.approx(len(whole.points), rel=0.1))
    alone = gather(create_shape("lshape", MPI.COMM_SELF, size=0.2))
    assert np.array_equal(alone.points, whole.points)


@pytest.mark.parametrize(("shape", "dim"), [("disk", 2), ("ball", 3)])
def test_round_shapes_are_gmshs_own_and_leave_its_session_alone(shape, dim, gather):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.add("mine")
        gmsh.model.occ.addSphere(0, 0, 0, 1) if dim == 3 else gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.2)
        gmsh.model.mesh.generate(dim)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 7)
        whole = gather(create_shape(shape, size=0.2))
        assert gmsh.model.getCurrent() == "mine"
        assert gmsh.option.getNumber("Mesh.MeshSizeMax") == 7
        numbers, x, _ = gmsh.model.mesh.getNodes()
    finally:
        gmsh.finalize()
    assert np.array_equal(whole.points, x.reshape(-1, 3)[np.argsort(numbers), :dim])
    assert estimate_size(shape, size=0.2) == (dim, pytest.approx(len(numbers), rel=0.1))


def test_absurd_sizes_are_estimated_without_overflow():
    assert estimate_size("ball", size=1e-300)[1] > 10**900
    assert estimate_size("box", cells=10**9)[1] == (10**9 + 1) ** 3


@pytest.mark.parametrize("function", [create_shape, estimate_size])
@pytest.mark.parametrize(
    ("shape", "options", "start"),
    [
        ("rectangle", {"cells": [0, 4]}, "mesh.cells = [0, 4]: each count must be at least 1."),
        ("disc", {}, 'mesh.shape = "disc": there is no such shape. Did you mean disk?'),
        ("box", {}, "mesh.cells is missing"),
        ("box", {"cells": [2, 2]}, "mesh.cells = [2, 2]: the box takes one number, or a list of 3"),
        ("box", {"cells": 2.5}, "mesh.cells = 2.5: each count must be a whole"),
        ("box", {"cells": True}, "mesh.cells = True"),
        ("box", {"cells": "2"}, 'mesh.cells = "2"'),
        ("box", {"cells": 2, "size": 0.1}, "mesh.size = 0.1: the box takes cells"),
        ("box", {"cells": 2, "lower": 1}, "mesh.upper = 1: it must exceed lower = 1"),
        ("box", {"cells": 2, "lower": np.nan}, "mesh.lower = nan"),
        ("box", {"cells": 2, "upper": 1e-20}, "mesh.upper = 1e-20"),
        ("ball", {}, "mesh.size is missing"),
        ("ball", {"size": 0}, "mesh.size = 0: the size must be a positive"),
        ("disk", {"size": 0.1, "upper": 2}, "mesh.upper = 2: the disk takes only size"),
    ],
)
def test_wrong_arguments_are_named(function, shape, options, start):
    with pytest.raises(InputError, match="^" + re.escape(start)):
        function(shape, **options)
