"""A file that we did not write is never deleted or replaced."""

import itertools
import json
import os
import shutil

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from small_runs import run, solve

import dolfinx_tamed as tamed
from dolfinx_tamed.io import ownership
from dolfinx_tamed.io.output import clear
from dolfinx_tamed.parallel import on_root
from dolfinx_tamed.reading.record import RECORD
from field_files import SUFFIXES
from support import ROOT, frames_of, result_of

WORLD, DATA = MPI.COMM_WORLD, ROOT / "tests/data"
pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_tamed.TamedWarning")

NAMES = """result.json series.csv spread.csv samples.csv chains.csv levels.csv survival.csv
repeats.csv reach.csv transitions.csv correlation.csv structure.csv convergence.csv convergence.txt
convergence.tex u.vtkhdf u.xdmf u.h5 u.bp/data.0 u.bp/notes.txt dW.vtkhdf last.vtkhdf mean.vtkhdf
variance.h5 mean.png series.png series.pdf field.svg field.gif .series.csv.draft .u.vtkhdf.draft
.dolfinx-tamed.lock checkpoint/weights.bin checkpoint/mine.npz checkpoint/frames.bin
checkpoint/run.npz checkpoint/.run.npz.draft checkpoint/run.0123456789abcdef.bin
checkpoint/ensemble.previous.npz""".split()  # noqa: SIM905


def plant(folder, *names):
    for path in (folder / name for name in names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != RECORD)
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def mine(folder):
    return {name for name, data in contents(folder).items() if data == b"mine"}


@settings(max_examples=20)
@given(
    names=st.sets(st.sampled_from(NAMES), min_size=1, max_size=12),
    command=st.sampled_from(["run", "ensemble", "convergence", "check"]),
    kind=st.sampled_from(["vtkhdf", "xdmf", "vtx"]),
    flag=st.sampled_from([{}, {"resume": True}, {"overwrite": True}]),
    correlation=st.booleans(),
)
def test_a_command_keeps_any_files_or_refuses_with_advice_that_works(
    tmp_path_factory, names, command, kind, flag, correlation
):
    plant(out := tmp_path_factory.mktemp("out"), *names)
    keys, work = {"output.format": kind, "output.correlation": correlation}, []
    for _ in range(3):
        try:
            run(out, keys, command, progress=lambda *_: work.append(1), **flag)
            break
        except tamed.InputError as error:
            assert (set(contents(out)), mine(out), work) == (names, names, [])
            named = str(error).split(": ")[1].partition(" would be replaced")[0].split(", ")
            names = names - {os.path.relpath(path, out) for path in named}
            for path in named:
                os.unlink(path)
    assert (result_of(out)["command"], mine(out)) == (command, names)
    clear(out)
    assert set(contents(out)) == names


@pytest.mark.mpi
@pytest.mark.parametrize("flag", ["resume", "overwrite"])
def test_files_that_the_command_does_not_write_stay(folder, flag):
    names = set(NAMES) - {"result.json", "series.csv", "u.vtkhdf"}
    names -= {"checkpoint/run.npz", "checkpoint/.run.npz.draft"}
    on_root(WORLD, lambda: plant(folder, *names))
    for t_end in (0.08, 0.16):
        run(folder, {"run.t_end": t_end}, **{flag: True})
    assert on_root(WORLD, lambda: mine(folder)) == names
    on_root(WORLD, lambda: plant(folder, "series.csv"))
    with pytest.raises(tamed.InputError, match=r"series\.csv would be replaced"):
        run(folder, **{flag: True})
    if WORLD.rank == 0:
        assert frames_of(folder / "u.vtkhdf")[0] == [0, 0.08, 0.16]


@pytest.mark.parametrize(
    ("method", "name"), [("direct", "survival.csv"), ("splitting", "reach.csv")]
)
def test_a_passage_is_refused_before_its_work(method, name, tmp_path):
    plant(tmp_path, name)
    with pytest.raises(tamed.InputError, match=f"{name} would be replaced"):
        tamed.run_case("passage", DATA / f"format2/passage/{method}/case.toml", tmp_path)
    assert contents(tmp_path) == {name: b"mine"}


@pytest.mark.parametrize("record", ["kept", "lost", "damaged", "outside"])
@pytest.mark.parametrize("kind", ["xdmf", "vtx"])
def test_a_copied_folder_is_cleared_but_for_what_was_edited(kind, record, tmp_path):
    run(tmp_path / "first", {"output.format": kind, "output.correlation": True}, "ensemble")
    out = shutil.copytree(tmp_path / "first", tmp_path / "out", copy_function=shutil.copyfile)
    plant(tmp_path, "victim", "out/mean.bp/notes.txt")
    shutil.copy(out / "checkpoint/ensemble.npz", out / "checkpoint/ensemble_best.npz")
    shutil.copy(out / "series.csv", out / "chains.csv")
    (out / "spread.csv").write_text((out / "spread.csv").read_text() + "# looks good\n")
    (out / "samples.csv").write_text("sample,square\n0,0.5\n")
    if record == "lost":
        (out / RECORD).unlink()
    elif record == "damaged":
        (out / RECORD).write_bytes((out / RECORD).read_bytes()[:100])
    elif record == "outside":
        document, entry = json.loads((out / RECORD).read_text()), {"stage": "whole"}
        entry |= {"digests": ownership.digests_of(tmp_path / "victim"), "is_result": True}
        document["files"] |= dict.fromkeys(["../victim", str(tmp_path / "victim")], entry)
        (out / RECORD).write_text(json.dumps(document))
    for _ in range(2):
        run(out, command="check", overwrite=True)
    kept = "mean.bp/notes.txt checkpoint/ensemble_best.npz chains.csv spread.csv samples.csv"
    assert set(contents(out)) == {"result.json", *kept.split()}
    assert (tmp_path / "victim").read_text() == "mine"


@pytest.mark.parametrize(
    "stored",
    [
        *(f"format1/{k}" for k in ("run", "ensemble", "ergodic", "convergence", "mlmc")),
        *("format1/finished", "format2/system/run", "format2/ensemble", "format2/recorded"),
    ],
)
def test_a_stored_folder_is_overwritten(stored, tmp_path):
    out = shutil.copytree(DATA / stored, tmp_path / "out")
    others = {name for name in NAMES if not (out / name).exists()} - {"result.json"}
    plant(out, *others)
    with pytest.raises(tamed.InputError, match="already holds results"):
        run(out, command="check")
    run(out, command="check", overwrite=True)
    assert (mine(out), set(contents(out))) == (others, {"result.json", *others})


def test_a_table_like_ours_is_not_ours(tmp_path):
    (tmp_path / "series.csv").write_text("t,square\n0.0,1.0\n0.16,0.5\n")
    plant(tmp_path, "checkpoint/weights.bin")
    with pytest.raises(tamed.InputError, match=r"series\.csv would be replaced"):
        run(tmp_path, overwrite=True)


@pytest.mark.parametrize("name", ["series.csv", "u.h5", "u.bp", "last.vtkhdf", "gone"])
@pytest.mark.parametrize("flag", ["resume", "overwrite"])
def test_a_link_is_neither_followed_nor_replaced(name, flag, tmp_path):
    keys, out = {"output.format": "vtx" if name == "u.bp" else "xdmf"}, tmp_path / "out"
    run(out, keys)
    link = out / (name if name != "gone" else "result.json")
    link.rename(tmp_path / link.name)
    link.symlink_to(tmp_path / name)
    before = contents(tmp_path)
    with pytest.raises(tamed.InputError, match=r"\(a link\) would be replaced"):
        run(out, keys | {"run.t_end": 0.24}, **{flag: True})
    assert link.is_symlink() and contents(tmp_path) == before


@pytest.mark.parametrize(("kind", "name"), [("vtkhdf", "u.vtkhdf"), ("xdmf", "u.xdmf")])
def test_an_edited_series_stops_an_overwrite_and_is_copied_by_a_resume(kind, name, tmp_path):
    run(tmp_path, keys := {"output.format": kind})
    (tmp_path / name).write_bytes(edited := (tmp_path / name).read_bytes() + b"<!-- mine -->")
    with pytest.raises(tamed.InputError, match=f"{name} would be replaced"):
        run(tmp_path, keys, overwrite=True)
    with pytest.warns(tamed.TamedWarning, match=f"a copy is kept as .*u.old1.{kind}"):
        run(tmp_path, keys | {"run.t_end": 0.24}, resume=True)
    run(tmp_path, resume=True, keys={"run.t_end": 0.24})
    assert frames_of(tmp_path / "u.vtkhdf")[0] == [0, 0.08, 0.16, 0.24]
    run(tmp_path, overwrite=True)
    assert (tmp_path / f"u.old1.{kind}").read_bytes() == edited


def test_what_took_the_place_of_a_checkpoint_is_set_aside(tmp_path):
    run(tmp_path)
    plant(tmp_path, "checkpoint/run.npz")
    with pytest.raises(tamed.InputError, match="Start again with --overwrite"):
        run(tmp_path, resume=True)
    with pytest.warns(tamed.TamedWarning, match=r"kept as run\.old1\.npz"):
        run(tmp_path, overwrite=True)
    assert mine(tmp_path) == {"checkpoint/run.old1.npz"}


def test_files_that_come_during_the_run_stay_and_so_does_its_result(tmp_path):
    def meddle(done, total):
        if done == 0:
            plant(tmp_path, "series.csv", "u.xdmf")

    keys = {"output.checkpoint_every": 0.04, "output.format": "xdmf"}
    with pytest.raises(tamed.InputError, match=r"saved in .*result\.new1"):
        run(tmp_path, keys, progress=meddle)
    assert mine(tmp_path) == {"series.csv", "u.old1.xdmf"}
    assert result_of(tmp_path / "result.new1")["t"] == 0.16


@pytest.mark.parametrize("source", ["out/u.xdmf", "copy.xdmf", "link.xdmf"])
def test_the_mesh_may_not_be_among_the_results(source, tmp_path):
    run(out := tmp_path / "out", {"output.format": "xdmf"})
    (tmp_path / "copy.xdmf").write_text((out / "u.xdmf").read_text().replace("u.h5", "out/u.h5"))
    (tmp_path / "link.xdmf").symlink_to(out / "u.xdmf")
    rest = '[equation]\nf = "0"\n[scheme]\ndt = 1\n[run]\nt_end = 1\n'
    (case := tmp_path / "case.toml").write_text(f'[mesh]\nfile = "{source}"\n{rest}')
    before = contents(out)
    for command in ("run", "check"):
        with pytest.raises(tamed.InputError, match="The mesh comes from"):
            tamed.run_case(command, case, out, overwrite=True)
    assert contents(out) == before


def test_a_start_of_the_users_may_have_the_name_of_a_result(tmp_path):
    (start := tmp_path / "samples.csv").write_text("x,u\n0,0\n0.5,1\n1,0\n")
    for _ in range(2):
        run(tmp_path, {"equation.initial": {"file": str(start)}}, overwrite=True)
    assert start.read_text() == "x,u\n0,0\n0.5,1\n1,0\n"


def test_a_kill_at_any_change_of_a_name_leaves_a_folder_to_resume_or_clear(tmp_path, monkeypatch):
    """A kill leaves the files as they are, so they are copied before each such call."""
    run(out := tmp_path / "out", {"output.format": "xdmf"})
    (out / RECORD).unlink()
    plant(out, "levels.csv")
    numbers = itertools.count()

    def noting(call):
        def noted(path, *arguments, **options):
            if str(path).startswith(str(out)) and os.path.exists(path):
                shutil.copytree(out, tmp_path / "stages" / str(next(numbers)))
            return call(path, *arguments, **options)

        return noted

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", noting(os.replace))
        patch.setattr(os, "unlink", noting(os.unlink))
        run(out, {"output.format": "vtx", "output.checkpoint_every": 0.08}, overwrite=True)
    assert next(numbers) > 30
    for stage in (tmp_path / "stages").iterdir():
        resumed = shutil.copytree(stage, tmp_path / "resumed" / stage.name)
        run(resumed, {"output.format": "vtx"}, resume=True)
        assert (resumed / "series.csv").read_bytes() == (out / "series.csv").read_bytes()
        assert (resumed / "u.bp/data.0").stat().st_size == (out / "u.bp/data.0").stat().st_size
        clear(stage)
        assert [name for name in contents(stage) if "dolfinx-tamed" not in name] == ["levels.csv"]


def test_plot_replaces_only_its_own_pictures(tmp_path):
    run(tmp_path)
    plant(tmp_path, "samples.csv", "mean.vtkhdf")
    drawn = tamed.plot(tmp_path)
    before = contents(tmp_path)
    (tmp_path / RECORD).unlink()  # as the last release left it
    assert tamed.plot(tmp_path) == drawn
    for kind, name in ("pdf", "series.pdf"), ("svg", "space_time.svg"), ("png", "field.gif"):
        plant(tmp_path, name)
        with pytest.raises(tamed.InputError, match=f"{name} would be replaced"):
            tamed.plot(tmp_path, format=kind)
        assert contents(tmp_path).keys() == (before := before | {name: b"mine"}).keys()
    with Image.open(tmp_path / "field.png") as picture:
        picture.rotate(90).save(tmp_path / "field.png")
    run(tmp_path, overwrite=True)
    assert [path.name for path in tmp_path.glob("*.png")] == ["field.png"]
    assert len(mine(tmp_path)) == 5


@pytest.mark.filterwarnings("error::dolfinx_tamed.TamedWarning")
def test_a_figure_replaces_only_a_figure_of_ours(tmp_path):
    figure = (result := solve()).plot()
    figure.savefig(tmp_path / "a.png")  # as the last release did
    (tmp_path / "a.jpg").touch()
    for path in (tmp_path / "a.png", tmp_path / "a.jpg"):
        result.plot(path)
        result.plot(path)
        plant(tmp_path, path.name)
        with pytest.raises(tamed.InputError, match="would be replaced"):
            result.plot(path)
    figure.savefig(tmp_path / "a.pdf")
    drawn = (tmp_path / "a.pdf").read_bytes()
    with pytest.warns(tamed.TamedWarning, match=r"kept as a\.old1\.pdf"):
        result.plot(tmp_path / "a.pdf")
    assert (mine(tmp_path), contents(tmp_path)["a.old1.pdf"]) == ({"a.png", "a.jpg"}, drawn)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("recorded", [True, False])
def test_a_script_runs_again_over_its_own_output(suffix, recorded, tmp_path):
    for t_end in (0.01, 0.02):
        solve(t_end, observers=[tamed.FieldWriter(tmp_path / f"warm{suffix}")])
        store = tamed.Checkpoints(tmp_path, overwrite=True)
        writer = tamed.FieldWriter(tmp_path / f"run{t_end}{suffix}")
        tamed.save(solve(t_end, observers=[writer], checkpoints=store), tmp_path)
        tamed.save(run(None, command="ensemble"), tmp_path)
        tamed.save(run(None, command="convergence"), tmp_path)
        if not recorded:
            (tmp_path / RECORD).unlink()
    assert (tmp_path / f"run0.01{suffix}").exists()
    assert len(np.loadtxt(tmp_path / "spread.csv", delimiter=",", skiprows=1)) == 17


@pytest.mark.parametrize(
    ("path", "name"),
    [("a.vtkhdf", "a.vtkhdf"), ("a.xdmf", "a.h5"), ("a.bp", "a.bp"), ("a.bp", "last.vtkhdf")],
)
def test_a_field_writer_refuses_before_the_first_step(path, name, tmp_path):
    writer = tamed.FieldWriter(tmp_path / path)
    plant(tmp_path, name)
    for attempt in (lambda: tamed.FieldWriter(tmp_path / path), lambda: solve(observers=[writer])):
        with pytest.raises(tamed.InputError, match=f"{name} would be replaced"):
            attempt()
    assert contents(tmp_path) == {name: b"mine"}


def test_a_file_with_a_journals_name_is_no_journal(tmp_path):
    plant(tmp_path, "u.vtkhdf.frames")
    for t_end in (0.01, 0.02):
        store = tamed.Checkpoints(tmp_path, resume=True)
        solve(t_end, observers=[tamed.FieldWriter(tmp_path / "u.vtkhdf")], checkpoints=store)
    assert (mine(tmp_path), len(frames_of(tmp_path / "u.vtkhdf")[0])) == ({"u.vtkhdf.frames"}, 3)


@pytest.mark.mpi
def test_save_loses_neither_the_users_file_nor_the_result(folder):
    on_root(WORLD, lambda: plant(folder, "variance.vtkhdf"))
    with pytest.raises(tamed.InputError, match=r"variance\.vtkhdf would .* in .*result\.new1"):
        tamed.save(run(None, command="ensemble"), folder)
    assert sorted(os.listdir(folder)) == ["result.new1", "variance.vtkhdf"]
    assert (mine(folder), result_of(folder / "result.new1")["samples"]) == ({"variance.vtkhdf"}, 3)


def test_a_large_file_is_known_by_its_ends_and_by_pieces_between(tmp_path):
    (path := tmp_path / "large.h5").write_bytes(b"")
    os.truncate(path, size := 2**27)
    seen = {ownership.digests_of(path)}
    with path.open("r+b", buffering=0) as stream:
        for place, count in (0, 1), (size - 1, 1), (size // 3, size // 200), (size, 1):
            os.pwrite(stream.fileno(), b"x" * count, place)
            seen.add(ownership.digests_of(path))
    assert len(seen) == 5
