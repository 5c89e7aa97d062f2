"""A study that is stopped and resumed ends as an undisturbed one does."""

import errno
import io
import os
import shutil
import signal

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from dolfinx import mesh

import dolfinx_tamed as tamed
from dolfinx_tamed.io import checkpoints
from dolfinx_tamed.io.folder import locked
from support import ROOT, SELF, frames_of, result_of, table_of


def assert_same_results(a, b, tolerance=1e-12):
    names = sorted(path.name for path in a.iterdir())
    assert names == sorted(path.name for path in b.iterdir())
    for name in names:
        if name.endswith(".csv"):
            np.testing.assert_allclose(table_of(a / name), table_of(b / name), tolerance, tolerance)
        if name.endswith(".vtkhdf"):
            (times, frames), (other_times, others) = frames_of(a / name), frames_of(b / name)
            assert times == other_times
            np.testing.assert_allclose(frames, others, tolerance, tolerance)
    for name, value in result_of(a).get("observables", {}).items():
        other = result_of(b)["observables"][name]
        if isinstance(value, dict) and "bias" in value:
            assert value.pop("bias") == pytest.approx(other.pop("bias"), rel=1e-9)
        assert value == pytest.approx(other, rel=1e-9)


@pytest.mark.parametrize(
    ("command", "first", "then"),
    [
        ("run", [], []),
        ("run", ["run.t_end=3*2**-10"], ["run.t_end=0.75"]),  # the default strides grow
        ("run", ["output.every=5*2**-10"], ["output.every=5*2**-10", "run.t_end=0.0625"]),
        ("ensemble", [], ["ensemble.samples=700"]),
        ("ensemble", ["ensemble.samples=700"], ["ensemble.samples=1200"]),
        ("ensemble", ["ensemble.bias=true"], ["ensemble.bias=true", "run.t_end=0.25"]),
        ("ensemble", ["ensemble.samples=300"], ["ensemble.samples=300", "run.t_end=0.0625"]),
        ("ergodic", ["run.t_end=2563*2**-10"], ["run.t_end=6", "ergodic.chains=7"]),
        ("convergence", [], ["convergence.samples=40"]),
    ],
)
def test_a_finished_study_can_be_extended(command, first, then, case, cli):
    whole, parts = case.parent / "whole", case.parent / "parts"
    assert cli(command, case, "-o", whole, settings=then)[0] == 0
    assert cli(command, case, "-o", parts, settings=first)[0] == 0
    assert cli(command, case, "-o", parts, "--resume", settings=then)[0] == 0
    assert_same_results(parts, whole)


@pytest.mark.parametrize(
    ("command", "settings", "pauses"),
    [
        ("run", [], 4),
        ("ensemble", ["ensemble.samples=600", "ensemble.bias=true"], 4),
        ("ergodic", ["ergodic.bias=true", "run.t_end=0.5"], 3),
        ("convergence", ["convergence.samples=60"], 5),
        ("mlmc", ["run.t_end=2**-8", "mlmc.rmse=0.003"], 9),
    ],
)
@pytest.mark.filterwarnings(
    "ignore:.*holds no checkpoint yet",
    "ignore:The chains have not",
    "ignore:The average of",
    "ignore:The step's bias",
)
def test_a_study_can_be_stopped_again_and_again(command, settings, pauses, case):
    whole, parts = case.parent / "whole", case.parent / "parts"
    tamed.run_case(command, case, whole, settings)
    for stops in range(50):
        left = iter(range(pauses, -1000, -1))

        def progress(done, total, left=left):
            if next(left) == 1:
                signal.raise_signal(signal.SIGUSR1)

        try:
            tamed.run_case(command, case, parts, settings, resume=True, progress=progress)
            break
        except tamed.Interrupted:
            assert stops < 49
    assert stops > 0
    assert_same_results(parts, whole)


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("parameters.eps=0.4", "parameters.eps was 0.5 and is now 0.4"),
        ("mesh.cells=9", "mesh was"),
        ("scheme.dt=2**-11", "scheme.dt"),
        ("run.seed=1", "run.seed"),
        ("equation.g=u", "equation.g"),
        ("noise.modes=[3,4]", "noise.modes"),
        ("boundary.xmin=1", "boundary.xmin"),
        ("observables.more=h1", "observables.more"),
        ("run.t_end=2**-6", "already at"),
    ],
)
def test_a_changed_problem_is_refused(setting, cause, case, cli):
    out = case.parent / "out"
    cli("run", case, "-o", out)
    before = result_of(out)
    status, message = cli("run", case, "-o", out, "--resume", settings=[setting])
    assert (status, cause in message, result_of(out)) == (2, True, before)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"f": lambda u: -(u**3) - 0.1 * (u > 2)}, r"equation\.f was"),
        ({"source": lambda x, t: 2.0 * (t < 0.05)}, r"equation\.source was"),
        ({"mode": lambda x: 1 - x[0]}, "noise's functions"),
        ({"diagonal": mesh.DiagonalType.left}, "mesh's cells"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*holds no checkpoint yet")
def test_changes_from_python_are_refused(change, cause, tmp_path):
    def solve(f, source, mode, diagonal):
        domain, noise = (
            mesh.create_unit_square(SELF, 4, 4, diagonal=diagonal),
            tamed.QWiener(1, "1", [mode]),
        )
        problem = tamed.Problem(domain, tamed.Equation(f, source=source), noise, lambda x: x[0])
        store = tamed.Checkpoints(tmp_path, resume=True)
        return tamed.solve(problem, tamed.TamedEuler(0.1), 1, checkpoints=store).observables

    same = {"f": lambda u: -(u**3), "source": lambda x, t: 1.0 * (t < 0.05), "mode": lambda x: x[0]}
    same["diagonal"] = mesh.DiagonalType.right
    assert solve(**same) == solve(**same)
    with pytest.raises(tamed.InputError, match=cause):
        solve(**same | change)


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-40], lambda b: b[:3000] + b"\xff" * 8 + b[3008:], lambda b: b""]
)
def test_a_damaged_checkpoint_falls_back_on_the_one_before(damage, case, cli):
    whole, out = case.parent / "whole", case.parent / "out"
    cli("run", case, "-o", whole, settings=["output.checkpoint_every=2**-7"])
    shutil.copytree(whole, out)
    last = out / "checkpoint/run.npz"
    last.write_bytes(damage(last.read_bytes()))
    status, message = cli("run", case, "-o", out, "--resume")
    assert (status, "is damaged" in message) == (0, True)
    assert result_of(out)["timing"]["path_steps"] == 8
    assert_same_results(out, whole)
    for path in last.parent.glob("*.npz"):
        path.write_bytes(b"?")
    assert cli("run", case, "-o", out, "--resume")[0] == 2


def test_results_are_replaced_only_on_request(case, cli):
    out = case.parent / "out"
    cli("run", case, "-o", out)
    (out / "notes.txt").write_text("mine")
    for arguments, cause in [
        (["run"], "--overwrite"),
        (["ensemble", "--resume"], "no checkpoint of ensemble"),
    ]:
        status, message = cli(*arguments, case, "-o", out)
        assert (status, cause in message) == (2, True)
    assert cli("run", case, "-o", out, "--overwrite", settings=["observables.a=at(2, 2)"])[0] == 2
    assert result_of(out)["command"] == "run"
    assert cli("convergence", case, "-o", out, "--overwrite")[0] == 0
    assert not (out / "u.vtkhdf").exists()
    assert (out / "notes.txt").read_text() == "mine"


def test_an_unwritable_or_busy_folder_is_named(case, cli):
    status, message = cli("run", case, "-o", case / "out")
    assert (status, "Cannot write" in message) == (2, True)
    with (
        locked(case.parent),
        pytest.raises(tamed.InputError, match="Another job"),
        locked(case.parent, 0),
    ):
        pass


@pytest.mark.parametrize("when", ["checkpoint", "frame"])
def test_a_full_disk_leaves_the_last_checkpoint_whole(when, case, cli, monkeypatch):
    whole, out, later = case.parent / "whole", case.parent / "out", ["run.t_end=0.046875"]
    cli("run", case, "-o", whole, settings=later)
    cli("run", case, "-o", out)

    def run_out(stream, contents):
        stream.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        if when == "checkpoint":
            patch.setattr(checkpoints, "write_archive", run_out)
        else:
            patch.setattr(os, "pwrite", lambda *_: run_out(io.BytesIO(), None))
        status, message = cli("run", case, "-o", out, "--resume", settings=later)
    assert (status, "No space left" in message) == (2, True)
    assert cli("run", case, "-o", out, "--resume", settings=later) == (0, "")
    assert result_of(out)["timing"]["path_steps"] == 16
    assert_same_results(out, whole)


@pytest.mark.parametrize("command", ["run", "ensemble", "ergodic", "convergence", "mlmc"])
def test_what_format_1_stored_still_opens_and_gives_the_same_path(command, tmp_path, cli):
    """The folder was written by release 0.1.0. Never write it again: add one for a new format."""
    stored = ROOT / "tests/data/format1"
    shutil.copytree(stored / command, out := tmp_path / "out")
    before = result_of(out)
    assert tamed.plot(out)
    assert cli(command, stored / "case.toml", "-o", out, "--resume")[0] == 0
    assert result_of(out)["timing"]["path_steps"] == 0
    fresh = tmp_path / "fresh"
    assert cli(command, stored / "case.toml", "-o", fresh)[0] == 0
    if command == "mlmc":  # on finer levels that release gave rand() another law
        assert result_of(fresh)["levels"][0]["mean"] == pytest.approx(
            before["levels"][0]["mean"], 1e-10
        )
    else:
        assert_same_results(out, fresh, 1e-10)
    assert result_of(out).get("observables") == before.get("observables")


def test_a_checkpoint_resumes_with_the_taming_that_made_it(tmp_path):
    """Release 0.1.0 wrote the folder, with the paper's taming where "auto" is now "slope"."""
    stored, later = ROOT / "tests/data/format1/kelvin", ["run.t_end=0.2"]
    shutil.copytree(stored / "run", tmp_path / "out")
    for overrides in (later, ["run.t_end=0.3"]):  # from its checkpoint, and then from ours
        with pytest.warns(tamed.TamedWarning, match="removed 100% of the reaction"):
            path = tamed.run_case(
                "run", stored / "case.toml", tmp_path / "out", overrides, resume=True
            )
    u = 400.0
    for _ in range(30):
        u -= 0.01 * 1e-8 * (u**4 - 300**4) / (1 + 0.01 * u**6) ** 0.5
    assert (path.taming, path.observables["T"]) == ("drift", pytest.approx(u, abs=1e-10))
    assert tamed.run_case("run", stored / "case.toml", None, later).taming == "slope"
