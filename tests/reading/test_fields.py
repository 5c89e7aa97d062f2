"""Initial data from mesh files and earlier runs, and what studies and checkpoints make of files."""

import json
import shutil
import sys

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_tamed as tamed
from dolfinx_tamed.reading import transfer
from dolfinx_tamed.reading.source import Source, rows_of
from support import ROOT, bent, box, run

STILL = tamed.Equation(0, 0)
CASE = """
[mesh]
shape = "interval"
cells = 4
[equation]
f = "-u"
initial = {file = "%s"}
[boundary]
default = "neumann"
[scheme]
dt = 0.125
[run]
t_end = 0.25
[observables]
m = "mean(u)"
"""


def problem_of(domain, initial, **options):
    return tamed.Problem(domain, STILL, None, initial, boundary="neumann", **options)


def first(problem, assembly="nodal"):
    with tamed.Stepper(problem, tamed.TamedEuler(0.1, assembly=assembly)) as stepper:
        return problem.V.tabulate_dof_coordinates().T, stepper.u.x.array.copy()


def write(path, problem):
    writer = tamed.FieldWriter(path)
    writer.start(problem)
    with tamed.Stepper(problem, tamed.TamedEuler(0.1)) as stepper:
        writer.handle(0.0, stepper.u)
    writer.finish()
    return path


@pytest.mark.mpi
def test_an_earlier_run_is_exact_on_any_ranks(folder):
    comm = MPI.COMM_WORLD
    array = np.random.default_rng(0).normal(size=(6, 5))
    path = tamed.solve(
        problem_of(box(5, 4, comm=comm), array),
        tamed.TamedEuler(0.01),
        0.02,
        observers=[tamed.FieldWriter(folder / "u.vtkhdf")],
    )
    tamed.save(path, folder)
    x = path.u.function_space.tabulate_dof_coordinates()
    for part in comm.allgather((np.rint(x[:, :2] * [5, 4]).astype(int), path.u.x.array)):
        array[tuple(part[0].T)] = part[1]
    x, values = first(problem_of(box(5, 4, comm=comm), folder), "quadrature")
    index = np.rint(x[:2].T * [5, 4]).astype(int)
    np.testing.assert_array_equal(values, array[tuple(index.T)])


def test_a_cubic_field_goes_to_other_meshes_and_their_refinements(tmp_path):
    path = write(tmp_path / "u.vtkhdf", problem_of(box(2, 2, 1), "x**3 - x*y*z + z", degree=3))
    problem = problem_of(box(3, 1, 2, upper=[0.9, 1, 0.7]), path)
    (x, y, z), values = first(problem.refined())
    np.testing.assert_allclose(values, x**3 - x * y * z + z, atol=1e-13)
    write(path, problem_of(box(2, 2, 1), 1))
    with pytest.raises(tamed.InputError, match="has changed"):
        problem.refined()


def test_curved_cells_give_their_nodes_back(tmp_path):
    domain = bent(2, order=2)
    earlier = problem_of(domain, "sin(9*x*y)", degree=3)
    later = problem_of(domain, write(tmp_path / "u.vtkhdf", earlier), degree=3)
    np.testing.assert_allclose(first(later)[1], first(earlier)[1], atol=1e-13)


def test_chunks_change_nothing_and_only_near_points_are_taken_in(monkeypatch):
    monkeypatch.setattr(transfer, "CHUNK", 7)
    shape, rng = box(5, 5).geometry, np.random.default_rng(0)
    points, frame = rows_of(shape.x[:, :2]), rows_of(1 + 2 * shape.x[:, 0])
    source = Source(2, points, rows_of(shape.dofmaps[0]), {}, None)
    x = np.vstack([rng.random((50, 2)), [[1.01, 0.5], [1.1, 0.5]]])
    values, outside = transfer.transfer(source, points, frame, x, 1e-12)
    assert np.flatnonzero(outside).tolist() == [51]
    np.testing.assert_allclose(values[:50], 1 + 2 * x[:50, 0], atol=1e-14)
    assert values[50] == pytest.approx(3, abs=0.03)


WRITE = """
import sys, meshio, numpy as np
x = np.array([[i, 5, j] for j in (0, 1) for i in (0, 1, 2)], float)
fields = {"T": 1 + x[:, 0] - 3 * x[:, 2], "c": x[:, 1]}
mesh = meshio.Mesh(x, [("quad", [[0, 1, 4, 3], [1, 2, 5, 4]])], fields)
for name, kind in ("m.vtu", "vtu"), ("m.xdmf", "xdmf"), ("m.msh", "gmsh22"):
    mesh.write(f"{sys.argv[1]}/{name}", kind)
"""


def test_a_point_field_of_a_mesh_file(tmp_path):
    assert run([sys.executable, "-c", WRITE, tmp_path]).returncode == 0
    for name in ("m.vtu", "m.xdmf", "m.msh"):
        given = {"file": tmp_path / name, "field": "T"}
        (x, y, _), values = first(problem_of(box(3, 3, upper=[2, 1]), given))
        np.testing.assert_allclose(values, 1 + x - 3 * y, atol=1e-14)
    with pytest.raises(tamed.InputError, match=r'"T", "c"\. Choose one, as in field = "T"'):
        problem_of(box(2, 2), tmp_path / "m.xdmf")
    with pytest.raises(tamed.InputError, match=r"\(3, .\) is well outside.*\[0, 2\] × \[0, 1\]"):
        problem_of(box(1, 1, upper=[3, 1]), {"file": tmp_path / "m.xdmf", "field": "T"})


def test_a_run_of_the_first_release():
    folder = ROOT / "tests/data/format1/finished"
    x, values = first(problem_of(box(4), folder))
    saved = json.loads((folder / "result.json").read_text())["observables"]["quarter"]
    assert values[x[0] == 0.25] == pytest.approx([saved], rel=1e-14)


def test_a_case_finds_its_file_and_a_checkpoint_knows_the_values(tmp_path):
    (case := tmp_path / "case.toml").write_text(CASE % "out/u0.npy")
    (out := tmp_path / "out").mkdir()
    array = np.full(9, 300.0)
    np.save(out / "u0.npy", array)
    for again in (False, True):
        result = tamed.run_case("run", case, out, overwrite=again)
    assert result.observables["m"] == pytest.approx(300 * 0.875**2)
    written = json.loads((out / "result.json").read_text())["case"]["equation"]["initial"]
    assert written == {"file": "out/u0.npy"}
    shutil.copy(out / "u0.npy", tmp_path / "copy.npy")
    tamed.run_case("run", case, out, {"equation.initial.file": "copy.npy"}, resume=True)
    array[1] += 1e-9  # between the nodes
    np.save(out / "u0.npy", array)
    with pytest.raises(tamed.InputError, match=r"equation\.initial was"):
        tamed.run_case("run", case, out, resume=True)

    held = {path: path.read_bytes() for path in out.rglob("*.*")}
    case.write_text(CASE % "out")
    for flag in ("resume", "overwrite"):
        with pytest.raises(tamed.InputError, match="Choose another folder"):
            tamed.run_case("run", case, out, **{flag: True})
    problem, store = problem_of(box(4), out), tamed.Checkpoints(out, overwrite=True)
    with pytest.raises(tamed.InputError, match="Choose another folder"):
        tamed.solve(problem, tamed.TamedEuler(0.1), 0.1, checkpoints=store)
    assert held == {path: path.read_bytes() for path in out.rglob("*.*")}


def test_the_fields_of_a_system_take_their_own_names(tmp_path):
    (path := tmp_path / "u0.csv").write_text("x,w,v\n0,1,5\n1,3,5\n")
    system = tamed.System({"v": tamed.Field(0, 0), "w": tamed.Field(0, 0, initial=path)})
    scheme, wanted = tamed.TamedEuler(0.1), {"v": "mean(v)", "w": "mean(w)"}
    for initial, v in (0, 0), ({"file": path}, 5), ({"v": np.array([1, 2])}, 1.5):
        problem = tamed.Problem(box(4), system, None, initial, boundary="neumann").refined()
        result = tamed.solve(problem, scheme, 0.1, observables=wanted)
        assert result.observables == pytest.approx({"v": v, "w": 2})


@pytest.mark.filterwarnings("ignore::dolfinx_tamed.TamedWarning")  # the chains cannot mix
def test_the_starts_of_chains(tmp_path):
    (case := tmp_path / "case.toml").write_text(CASE % "a.npy")
    for name, value in ("a", 1), ("b", 2):
        np.save(tmp_path / name, [value, value])
    settings = {"ergodic.starts": [{"file": "b.npy"}, 3], "ergodic.chains": 2, "run.t_end": 4}
    result = tamed.run_case("ergodic", case, tmp_path / "out", settings)
    assert result.traces["m"][:, 0] == pytest.approx([2, 3])
    np.save(tmp_path / "b", [2, 2.1])
    with pytest.raises(tamed.InputError, match=r"ergodic\.starts"):
        tamed.run_case("ergodic", case, tmp_path / "out", settings, resume=True)


def test_a_system_goes_on_from_its_earlier_run(tmp_path):
    fields = {"v": tamed.Field("-w", 0, initial="x"), "w": tamed.Field("v", 0, initial="cos(x)")}
    problem, scheme = tamed.Problem(box(4), tamed.System(fields)), tamed.TamedEuler(0.01)
    whole = tamed.solve(problem, scheme, 0.04)
    writer = tamed.FieldWriter(tmp_path / "u.vtkhdf")
    tamed.save(tamed.solve(problem, scheme, 0.02, observers=[writer]), tmp_path)
    problem.initial = {"file": tmp_path}
    for name, u in tamed.solve(problem, scheme, 0.02).u.items():
        np.testing.assert_allclose(u.x.array, whole.u[name].x.array, atol=1e-15)
