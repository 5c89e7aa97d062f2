"""VTK, on which ParaView stands, integrates every kind of field file to what the run measured."""

import shutil
from importlib.util import find_spec
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

import dolfinx_tamed as tamed
from dolfinx_tamed.parallel import on_root
from field_files import ask
from support import ROOT, SELF, bent, box, from_arrays, table_of

WORLD = MPI.COMM_WORLD
CODE = Path(ROOT, "tests/integrating.py").read_text(encoding="utf-8")
READERS = {
    ".vtkhdf": ["vtkhdf"],
    ".xdmf": [f"xdmf{k}" for k in (2, 3) if find_spec(f"vtkmodules.vtkIOXdmf{k}")],
    ".bp": ["vtx"],
}
SUFFIXES = [suffix for suffix, readers in READERS.items() if readers]


def affine(x):
    return 3 + x[0] - 0.5 * x[1] + 0.7 * x[2]


def assert_integrals(path, expected, rel=1e-10, tetrahedralize=False):
    """`expected` has a list over the frames for each name."""
    WORLD.Barrier()
    for reader in READERS[path.suffix] if WORLD.rank == 0 else ():
        frames = ask(CODE, str(path), reader, tetrahedralize)
        for name, values in expected.items():
            found = [frame[name] for frame in frames]
            np.testing.assert_allclose(found, values, rel, err_msg=f"{name} by {reader}")
    WORLD.Barrier()


def run_and_compare(folder, domain, degree, rel=1e-10, start=affine, boundary="neumann"):
    """Under f = 1 without diffusion, an affine start stays affine, which VTK integrates exactly."""
    equation = tamed.Equation(1, kappa=0)
    problem = tamed.Problem(domain, equation, None, start, boundary=boundary, degree=degree)
    writers = [tamed.FieldWriter(folder / f"u{suffix}") for suffix in READERS]
    observables = {"size": "integral(1)", "u": "integral(u)"}
    scheme = tamed.TamedEuler(0.5, assembly="nodal")
    result = tamed.solve(problem, scheme, 1, observables=observables, observers=writers)
    expected = {name: result.series[name] for name in observables} | {"t": [0, 0.5, 1]}
    # VTK 9.7 skips parts of any line of three or more points. The manual gives this remedy.
    tetrahedralize = domain.topology.dim == 1 and degree > 1
    for suffix in SUFFIXES:
        assert_integrals(folder / f"u{suffix}", expected, rel, tetrahedralize)
    return expected


def shuffled(dim, comm, seed, unit=1.0):
    """A box with its inner vertices moved, whose cells list their vertices at random."""
    rng, whole = np.random.default_rng(seed), box(*[3] * dim).geometry
    x = whole.x[:, :dim]
    x = x + rng.uniform(-0.05, 0.05, x.shape) * (abs(x - 0.5) < 0.4)
    return from_arrays(unit * x, rng.permuted(whole.dofmaps[0], axis=1), comm)


@pytest.mark.mpi
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_cells_of_mixed_orientation(folder, dim, degree):
    found = run_and_compare(folder, shuffled(dim, WORLD, seed=degree), degree)
    assert found["size"][0] == pytest.approx(1)


def test_a_mesh_in_nanometres_far_from_the_origin(folder):
    domain = shuffled(3, SELF, 0, unit=1e-9)
    domain.geometry.x[:] += 1e-6
    run_and_compare(folder, domain, 2, rel=1e-8, start="300 + 1e9*(x - 1e-6)")


SHAPES = {
    "box": lambda: box(3, 2, 2, comm=WORLD),
    "refined box": lambda: tamed.create_shape("box", WORLD, cells=1, refine=1),
    "refined ball": lambda: tamed.create_shape("ball", WORLD, size=0.8, refine=1),
    "refined disk": lambda: tamed.create_shape("disk", WORLD, size=0.8, refine=1),
    "refined sphere": lambda: tamed.create_shape("sphere", WORLD, size=0.8, refine=1),
    "loop": lambda: from_arrays([[1, 0], [0, 1], [-1, 0]], [[0, 1], [2, 1], [2, 0]], WORLD),
    "ghosted cube": lambda: mesh.create_unit_cube(WORLD, 3, 3, 3),
}


@pytest.mark.mpi
@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_straight_cells(folder, shape, degree):
    run_and_compare(folder, SHAPES[shape](), degree)


@pytest.mark.mpi
@pytest.mark.parametrize(("order", "degree"), [(2, 1), (2, 2), (2, 3), (3, 2), (3, 3)])
@pytest.mark.parametrize("shape", ["disk", "ball", "sphere"])
def test_curved_cells(folder, shape, order, degree):
    """VTK cuts them into flat pieces. Chords of length 0.2 miss 0.2²/4 of a unit ball's volume."""
    domain = tamed.create_shape(shape, WORLD, size=0.8, degree=order, refine=1)
    run_and_compare(folder, domain, degree, rel=0.02)


@pytest.mark.mpi
@pytest.mark.parametrize("dim", [2, 3])
def test_a_users_curved_cells_of_mixed_orientation(folder, dim):
    """Flat pieces of side h = 1/6 miss up to h²/12 times the faces' curvature, which is 1.6."""
    run_and_compare(folder, bent(dim, WORLD, order=3), 3, rel=1.6 / 6**2 / 12)


@pytest.mark.mpi
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_periodic_box_is_whole(folder, dim):
    start, boundary = "2 + cos(2*pi*x + 1)**3", {"periodic": list("xyz"[:dim])}
    run_and_compare(folder, box(*[3] * dim, comm=WORLD), 1, start=start, boundary=boundary)


def test_two_tetrahedra_of_a_file_that_are_turned_apart(folder):
    nodes = "1, 0, 0, 0\n2, 1, 0, 0\n3, 0, 1, 0\n4, 0, 0, 1\n5, 1, 1, 1"
    cells = "1, 1, 2, 3, 4\n2, 2, 4, 3, 5"
    (folder / "a.inp").write_text(f"*Node\n{nodes}\n*Element, type=C3D4\n{cells}\n")
    found = run_and_compare(folder, tamed.read_mesh(folder / "a.inp"), 1)
    assert found["size"][0] == pytest.approx(0.5)


SYSTEM = """
[mesh]
shape = "box"
cells = 2
refine = 1
[boundary]
default = "neumann"
[fields.a]
f = "φ - a**3"
g = 1
initial = "2 + x"
[fields."φ"]
f = "-a"
g = 0
initial = "3 + y*y"
[noise]
functions = ["1", "x"]
spectrum = 1
[scheme]
dt = 0.0078125
[run]
t_end = 0.015625
[observables]
size = "integral(1)"
A = "integral(a)"
B = "integral(φ)"
"""
FORMATS = [("vtx" if suffix == ".bp" else suffix[1:], suffix) for suffix in SUFFIXES]


def written(folder, case):
    if WORLD.rank == 0:
        (folder / "case.toml").write_text(case, encoding="utf-8")
    WORLD.Barrier()
    return folder / "case.toml"


@pytest.mark.mpi
@pytest.mark.parametrize(("kind", "suffix"), FORMATS)
def test_a_system_that_is_resumed(folder, cli, kind, suffix):
    system = written(folder, SYSTEM)
    out, settings = folder / "out", [f"output.format={kind}", "output.fields_every=0.0078125"]
    assert cli("run", system, "-o", out, settings=settings) == (0, "")
    settings.append("run.t_end=0.03125")
    assert cli("run", system, "-o", out, "--resume", settings=settings) == (0, "")
    t, size, a, b = table_of(out / "series.csv").T
    assert len(t) == 5
    assert_integrals(out / f"u{suffix}", {"t": t, "size": size, "a": a, "φ": b})
    if kind != "vtkhdf":
        assert_integrals(out / "last.vtkhdf", {"size": size[-1:], "a": a[-1:], "φ": b[-1:]})


@pytest.mark.mpi
@pytest.mark.parametrize(("kind", "suffix"), FORMATS)
def test_resuming_turns_the_cells_of_format_2_upright(folder, cli, kind, suffix):
    """The folder has all three formats, each with a volume of −1/6. Never write it again."""
    stored, out = ROOT / "tests/data/format2/inverted", folder / "out"
    others = {"u.vtkhdf", "u.xdmf", "u.bp"} - {f"u{suffix}"} | (
        {"u.h5"} if kind != "xdmf" else set()
    )
    ignore = shutil.ignore_patterns(*others)
    on_root(WORLD, lambda: shutil.copytree(stored / "run", out, ignore=ignore))
    settings = [f"output.format={kind}", "run.t_end=1.5"]
    assert cli("run", stored / "case.toml", "-o", out, "--resume", settings=settings) == (0, "")
    t = np.arange(4) / 2
    assert_integrals(out / f"u{suffix}", {"t": t, "size": [0.5] * 4, "u": (2 + 5 / 12 + t) / 2})


@pytest.mark.mpi
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_increments_of_the_noise_in_nanoseconds(folder, suffix):
    """Without drift or diffusion, they add up to u."""
    noise = tamed.QWiener(spectrum=1e9, basis=["1", "x"])
    equation = tamed.Equation(0, 1, kappa=0)
    problem = tamed.Problem(shuffled(3, WORLD, 0), equation, noise, 0, boundary="neumann")
    writer = tamed.FieldWriter(folder / f"dW{suffix}", 1e-9, increments=True)
    scheme, observables = tamed.TamedEuler(1e-9, assembly="nodal"), {"u": "integral(u)"}
    u = tamed.solve(problem, scheme, 3e-9, observables=observables, observers=[writer]).series["u"]
    assert_integrals(writer.path, {"t": 1e-9 * np.arange(4), "dW": np.diff(u, prepend=0)})


ENSEMBLE = """
mesh = {shape = "box", cells = 1, refine = 1, upper = [1, 1, 2], degree = 3}
boundary = {default = "neumann"}
equation = {f = 0, g = 1, kappa = 0, initial = "x"}
noise = {functions = ["1"], spectrum = 1}
scheme = {dt = 1, assembly = "nodal"}
run = {t_end = 1}
observables = {W = "mean(u - x)"}
ensemble = {samples = 8}
"""


@pytest.mark.mpi
@pytest.mark.parametrize(("kind", "suffix"), FORMATS)
def test_the_mean_and_variance_of_an_ensemble(folder, cli, kind, suffix):
    """Each path is x + W, where W is the same everywhere."""
    case, out = written(folder, ENSEMBLE), folder / "out"
    assert cli("ensemble", case, "-o", out, settings=[f"output.format={kind}"]) == (0, "")
    W = table_of(out / "samples.csv")[:, -1]
    assert_integrals(out / f"mean{suffix}", {"size": [2], "u": [1 + 2 * W.mean()]})
    assert_integrals(out / f"variance{suffix}", {"size": [2], "u": [2 * W.var(ddof=1)]})


@pytest.mark.parametrize(("dim", "kind"), [(1, 3), (2, 5), (3, 10)])
def test_degree_1_has_plain_cells(folder, dim, kind):
    run_and_compare(folder, box(*[2] * dim), 1)
    for suffix in SUFFIXES:
        for reader in set(READERS[suffix]) & {"vtkhdf", "vtx"}:
            frames = ask(CODE, str(folder / f"u{suffix}"), reader)
            assert [frame["kinds"] for frame in frames] == [[kind]] * 3


@pytest.mark.parametrize("degree", [1, 2])
def test_an_xdmf_series_serves_as_a_mesh_file(folder, degree):
    run_and_compare(folder, shuffled(3, SELF, 0), degree)
    domain = tamed.read_mesh(folder / "u.xdmf", degree=degree)
    assert domain.topology.index_map(3).size_global == 6 * 27
