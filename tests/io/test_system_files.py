"""One file with an array for each field of a system."""

import pickle
import shutil

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_tamed as tamed
from dolfinx_tamed.parallel import on_root
from field_files import NAMES, SUFFIXES, exact_times, read, series
from support import ROOT, box, by_position

WORLD = MPI.COMM_WORLD
STORED = ROOT / "tests/data/format2/system"


def drifting(comm=WORLD, degree=1, names=NAMES, cells=2):
    """φ = x + t, and η1 = y − 2t."""
    parts = zip(names, (1, -2), "xy", strict=True)
    fields = {name: tamed.Field(f, 0, kappa=0, initial=start) for name, f, start in parts}
    domain = box(cells, cells, comm=comm)
    return tamed.Problem(domain, tamed.System(fields), boundary="neumann", degree=degree)


def drifted(path, only=None):
    """The times of a file of `drifting`, whose frames must all be right."""
    ((x, times, frames),) = read(path, names=NAMES)
    x, times = np.transpose(x), [only] if only else times  # VTK gives a lone frame no time
    np.testing.assert_allclose(frames, [[x[0] + t, x[1] - 2 * t] for t in times], atol=1e-8)
    return list(times)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_most_fields_with_the_longest_names(tmp_path, suffix):
    names = [f"{'𠮷' * 39}{chr(0x20000 + k)}" for k in range(32)]
    series(path := tmp_path / f"u{suffix}", names=names)[1](0, 1)
    file, add = series(path, names=names)
    assert file.reopen(lambda t: t > 0) == ([1], [])
    add(2)
    assert exact_times(path, names=names) == [[1, 2]]


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["vtkhdf", "xdmf", "vtx"])
def test_a_stored_run_of_a_system_goes_on(folder, cli, kind):
    """The folder has its frames in all three formats, by two ranks. Never write it again."""
    name = {"vtx": "u.bp"}.get(kind, f"u.{kind}")
    others = shutil.ignore_patterns(*{"u.vtkhdf", "u.xdmf", "u.bp"} - {name})
    on_root(WORLD, lambda: shutil.copytree(STORED / "run", folder / "out", ignore=others))
    settings = ["run.t_end=1.5", f"output.format={kind}"]
    assert cli(
        "run", STORED / "case.toml", "-o", folder / "out", "--resume", settings=settings
    ) == (0, "")
    assert on_root(WORLD, lambda: drifted(folder / "out" / name)) == [0, 0.5, 1, 1.5]
    if kind != "vtkhdf":
        assert on_root(WORLD, lambda: drifted(folder / "out/last.vtkhdf", 1.5)) == [1.5]


def test_damage_to_a_later_field_shows_and_other_names_are_not_adopted(tmp_path):
    series(path := tmp_path / "u.vtkhdf", names=NAMES)[1](0, 1)
    path.write_bytes(path.read_bytes()[:-8] + np.float64(7).tobytes())
    assert series(path, names=NAMES)[0].reopen(lambda t: True) == ([0], [1])
    for k, names in enumerate([NAMES[::-1], None], 1):
        file, add = series(path, names=names)
        with pytest.warns(tamed.TamedWarning, match=f"kept as u.old{k}"):
            assert file.reopen(lambda t: True) == ([], [])
        add(0)


@pytest.mark.mpi
@pytest.mark.parametrize("degree", [1, 3])
def test_results_are_saved_and_pickled(folder, degree):
    problem, scheme = drifting(degree=degree), tamed.TamedEuler(0.5)
    writer = tamed.FieldWriter(folder / "u.vtkhdf", 1)
    path = tamed.solve(
        problem, scheme, 1, observers=[writer], checkpoints=tamed.Checkpoints(folder)
    )
    tamed.save(many := tamed.ensemble(problem, scheme, 1, 2), folder)
    found = on_root(WORLD, lambda: [drifted(writer.path), drifted(folder / "mean.vtkhdf", 1)])
    assert found == [[0, 1], [1]]
    for result, key in (path, "u"), (many, "mean_field"), (many, "variance_field"):
        before, after = (getattr(r, key) for r in (result, pickle.loads(pickle.dumps(result))))
        assert [u.name for u in after.values()] == list(after) == list(NAMES)
        assert after["φ"].function_space is after["η1"].function_space
        for name in NAMES:
            np.testing.assert_array_equal(by_position(after[name]), by_position(before[name]))


def test_vtx_refuses_a_name_of_its_own_before_the_first_step(tmp_path):
    problem, writer = drifting(names=["v", "step"]), tamed.FieldWriter(tmp_path / "u.bp")
    with pytest.raises(tamed.InputError, match=r"fields\.step: a VTX file.*Rename"):
        tamed.solve(problem, tamed.TamedEuler(1), 1, observers=[writer])
