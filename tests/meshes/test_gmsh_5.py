"""Going between gmsh 4 and 5. The stored files are of 5.0, and their folder has the script."""

import gmsh
import numpy as np
import pytest

import dolfinx_tamed as tamed
from dolfinx_tamed import InputError, TamedWarning, read_mesh
from dolfinx_tamed.io import checkpoints
from support import ROOT, result_of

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


@pytest.mark.parametrize("kind", ["NodeData", "ElementData", "ElementNodeData"])
@pytest.mark.parametrize("name", ["views", "binary_views"])
def test_the_last_step_of_a_view_is_a_start(name, kind):
    """It is 1 + x, or the mean of that in each cell."""
    path = STORED / f"{name}.msh"
    start = {"file": path, "field": kind}
    equation, scheme = tamed.Equation(0, kappa=0), tamed.TamedEuler(1)
    problem = tamed.Problem(read_mesh(path), equation, None, start, boundary="neumann")
    observables = {"total": "integral(u)", "error": "integral(abs(u - 1 - x))"}
    found = tamed.solve(problem, scheme, 1, observables=observables).observables
    assert found["total"] == pytest.approx(4)
    assert found["error"] < (0.2 if kind == "ElementData" else 1e-12)


def test_a_count_that_is_too_large_is_damage(write):
    text = (STORED / "text.msh").read_text().replace("$Entities\n", "$Entities\n9")
    with pytest.raises(InputError, match=r"damaged|truncated"):
        read_mesh(write("a.msh", text))


CASE = """
mesh = {shape = "interval", cells = 4}
equation = {f = "-u", initial = "sin(pi*x)"}
scheme = {dt = 0.125}
run = {t_end = 0.25}
"""


@pytest.mark.parametrize(
    ("was", "change", "advice"),
    [
        ("4.15.2", "mesh.cells=5", "gmsh==4.15.2.*"),
        (None, "mesh.cells=5", "gmsh==4.*"),
        ("5.0.0", "mesh.cells=5", None),
        ("4.15.2", "equation.f=-2*u", None),
    ],
)
def test_another_gmsh_is_named_if_the_mesh_has_changed(
    write, folder, cli, monkeypatch, was, change, advice
):
    command = "run", write("case.toml", CASE), "-o", folder / "out"
    monkeypatch.setattr(checkpoints, "gmsh_version", lambda: was)
    assert cli(*command) == (0, "")
    assert result_of(folder / "out")["versions"]["gmsh"] == gmsh.__version__
    monkeypatch.setattr(checkpoints, "gmsh_version", lambda: "5.0.0")
    status, error = cli(*command, "--resume", settings=[change])
    assert status == 2
    assert advice in error if advice else "If gmsh" not in error
    assert cli(*command, "--resume") == (0, "")
