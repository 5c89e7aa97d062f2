"""The field series is the only copy of the frames: kills, full disks, damage and resuming."""

import contextlib
import itertools
import json
import os
import shutil
import sys

from mpi4py import MPI

import dolfinx.io
import numpy as np
import pytest
from dolfinx import fem

import dolfinx_tamed as tamed
from dolfinx_tamed.io.fields import FieldFile
from dolfinx_tamed.io.layouts import Layout
from field_files import CONTENTS, NAMES, SUFFIXES, exact, exact_times, read, series, size
from support import ROOT, SELF, box, frames_of, run

WORLD = MPI.COMM_WORLD


@pytest.mark.mpi
@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_series_goes_on_with_other_ranks(folder, suffix, degree):
    path = folder / f"u{suffix}"
    for t, ranks in enumerate([WORLD.size, 1, min(2, WORLD.size)]):
        comm = WORLD.Split(WORLD.rank < ranks)
        if WORLD.rank < ranks:
            file, add = series(path, comm, degree)
            assert file.reopen(lambda t: t % 1 == 0) == (list(range(t)), [])
            add(t, t + 0.5)
            file.close()
        WORLD.Barrier()
    if WORLD.rank == 0:
        assert exact_times(path) == [[0, 1, 2, 2.5]]


def test_dolfinx_reads_the_mesh(tmp_path):
    for suffix in (".xdmf", ".vtkhdf"):
        series(tmp_path / f"u{suffix}")[1](0)
    with dolfinx.io.XDMFFile(SELF, tmp_path / "u.xdmf", "r") as file:
        meshes = file.read_mesh(), dolfinx.io.vtkhdf.read_mesh(SELF, f"{tmp_path}/u.vtkhdf")
    for domain in meshes:
        x = domain.geometry.x[domain.geometry.dofmaps[0], :2]
        np.testing.assert_allclose(abs(np.linalg.det(x[:, 1:] - x[:, :1])), [1 / 9] * 18)


@pytest.mark.skipif(not dolfinx.has_adios2, reason="DOLFINx has no ADIOS2")
@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (3, 2)])
def test_vtx_holds_what_dolfinx_writes(tmp_path, dim, degree):
    u = fem.Function(fem.functionspace(box(*[2] * dim), ("Lagrange", degree)), name="u")
    u.interpolate(lambda x: exact(x, 1))
    paths = tmp_path / "a.bp", tmp_path / "b.bp"
    for file in (FieldFile(paths[0], u), dolfinx.io.VTXWriter(SELF, paths[1], [u], "BP4")):
        file.write(0)
        file.write(1)
        file.close()
    done = run([sys.executable, "-c", CONTENTS, *paths])
    assert done.returncode == 0, done.stderr
    ours, theirs = map(json.loads, done.stdout.splitlines())
    if degree == 1:  # VTK's plain line, for its Lagrange curve
        assert (ours[2].pop(0), theirs[2].pop(0)) == ([3], [68])
    assert ours == theirs


BESIDE_ADIOS2 = """
import pathlib, sys
import {}
import {}
from dolfinx import fem, io

domain, path = dolfinx_tamed.create_shape("rectangle", cells=3), pathlib.Path(sys.argv[1])
u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name="u")
u.x.array[:] = 1.5
with io.VTXWriter(domain.comm, path / "start.bp", [u]) as writer:
    writer.write(0)
equation, scheme = dolfinx_tamed.Equation(1), dolfinx_tamed.TamedEuler(0.5)
problem = dolfinx_tamed.Problem(domain, equation, None, path / "start.bp", boundary="neumann")
dolfinx_tamed.solve(problem, scheme, 1, observers=[dolfinx_tamed.FieldWriter(path / "u.bp")])
with adios2.FileReader(str(path / "u.bp")) as file:
    print(file.read("u", step_selection=[2, 1]).mean())
"""


@pytest.mark.skipif(not dolfinx.has_adios2, reason="DOLFINx has no ADIOS2")
@pytest.mark.parametrize("order", [1, -1])
def test_pythons_adios2_and_dolfinxs_share_a_process(tmp_path, order):
    """They may be two releases of one library."""
    script = BESIDE_ADIOS2.format(*["adios2", "dolfinx_tamed"][::order])
    done = run([sys.executable, "-c", script, tmp_path])
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(2.5)


class Killed(BaseException):
    pass


def kill_at(moment, patch):
    """Die in the write or the renaming of that number."""
    pwrite, replace, left = os.pwrite, os.replace, itertools.count(moment, -1)

    def dying(handle, data, address):
        if next(left):
            return pwrite(handle, data, address)
        if address and len(data) > 8:  # the system writes a page, or a number, at once
            pwrite(handle, data[: len(data) // 2], address)
        raise Killed

    def dying_rename(source, target):
        if not next(left):
            raise Killed
        replace(source, target)

    patch.setattr(os, "pwrite", dying)
    patch.setattr(os, "replace", dying_rename)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_kill_while_format_2_is_renewed_loses_no_frame(tmp_path, suffix, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    for moment in itertools.count():
        out = shutil.copytree(ROOT / "tests/data/format2/frames", tmp_path / str(moment))
        path, kept = out / f"u{suffix}", None
        with monkeypatch.context() as patch, contextlib.suppress(Killed):
            kill_at(moment, patch)
            kept = series(path, degree=2)[0].reopen(lambda t: True)
        assert exact_times(path)[0] in ([[0, 1], [0]] if suffix == ".bp" else [[0, 1]])
        assert series(path, degree=2)[0].reopen(lambda t: True) == ([0, 1], [])
        assert exact_times(path) == [[0, 1]]
        if kept:
            break
    assert moment > 5


@pytest.mark.parametrize("names", [None, NAMES])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_kill_at_any_write_loses_no_finished_frame(tmp_path, suffix, names, monkeypatch):
    """A resume drops a frame and moves two, and then the table of frames outgrows its room."""
    monkeypatch.setattr(os, "fsync", lambda _: None)  # only a loss of power needs it
    for layout in Layout.__subclasses__():
        monkeypatch.setattr(layout, "rows", 4)
    series(tmp_path / "start" / f"u{suffix}", names=names)[1](0, 0.5, 1, 2)
    paths, finished = [], []
    for moment in itertools.count():
        out = shutil.copytree(tmp_path / "start", tmp_path / str(moment))
        file, add = series(out / f"u{suffix}", names=names)
        done = [0, 1, 2]
        with monkeypatch.context() as patch, contextlib.suppress(Killed):
            kill_at(moment, patch)
            file.reopen(lambda t: t != 0.5)
            for t in (3, 4):
                add(t)
                done.append(t)
        paths.append(shutil.copytree(out, tmp_path / f"seen{moment}") / f"u{suffix}")
        finished.append(done)
        assert series(out / f"u{suffix}", names=names)[0].reopen(done.__contains__) == (done, [])
        if 4 in done:
            break
    assert moment > 25
    for times, done in zip(exact_times(*paths, names=names), finished, strict=True):
        assert sorted({*times} - {0.5}) == done


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_damaged_frame_is_left_out_and_named(tmp_path, suffix):
    def solve(t_end):
        problem = tamed.Problem(
            box(3, 3),
            tamed.Equation(0, source="1 + x", kappa=0),
            None,
            "x - 3*y",
            boundary="neumann",
        )
        store, writer = tamed.Checkpoints(tmp_path, resume=t_end > 3), tamed.FieldWriter(path, 1)
        scheme = tamed.TamedEuler(1, assembly="lumped")
        tamed.solve(problem, scheme, t_end, observers=[writer], checkpoints=store)

    path = tmp_path / f"u{suffix}"
    solve(3)
    file = {".vtkhdf": path, ".xdmf": tmp_path / "u.h5", ".bp": path / "data.0"}[suffix]
    data = bytearray(file.read_bytes())
    data[data.rindex(np.array(read(path)[0][2][2]).tobytes()) + 40] ^= 1
    file.write_bytes(data)
    with pytest.warns(tamed.TamedWarning, match="1 earlier frame.* damaged, the first at t = 2"):
        solve(4)
    assert exact_times(path) == [[0, 1, 3, 4]]


def test_a_damaged_mesh_is_repaired_and_a_foreign_file_is_kept(tmp_path):
    series(path := tmp_path / "u.vtkhdf")[1](0, 1)
    sound = path.read_bytes()
    path.write_bytes(sound[:1000] + bytes(3500) + sound[4500:])
    assert series(path)[0].reopen(lambda t: True) == ([0, 1], [])
    assert exact_times(path) == [[0, 1]]
    with pytest.warns(tamed.TamedWarning, match="kept as u.old1.vtkhdf"):
        assert series(path, cells=4)[0].reopen(lambda t: True) == ([], [])
    assert exact_times(tmp_path / "u.old1.vtkhdf") == [[0, 1]]


def test_the_frames_of_a_run_without_checkpoints_are_not_adopted(tmp_path):
    def solve(start, t_end, store):
        problem = tamed.Problem(box(2), tamed.Equation(0), None, start, boundary="neumann")
        writer = tamed.FieldWriter(tmp_path / "a.vtkhdf", 1)
        tamed.solve(problem, tamed.TamedEuler(1), t_end, observers=[writer], checkpoints=store)

    solve(1, 1, tamed.Checkpoints(tmp_path))
    solve(7, 1, None)
    with pytest.warns(tamed.TamedWarning, match="not of this run|2 earlier frame"):
        solve(1, 2, tamed.Checkpoints(tmp_path, resume=True))
    assert frames_of(tmp_path / "a.vtkhdf")[1] == pytest.approx(np.ones((1, 3)))


def test_the_frames_follow_a_change_of_format(case, cli):
    whole, out, cubic = (
        case.parent / "whole",
        case.parent / "out",
        ["mesh.degree=3", "mesh.cells=2"],
    )
    assert cli("run", case, "-o", whole, settings=cubic)[0] == 0
    for kind in ("xdmf", "vtx", "vtkhdf"):
        settings = [*cubic, f"output.format={kind}"]
        assert cli("run", case, "-o", out, "--resume", settings=settings)[0] == 0
        if kind == "vtx":  # no step was taken, so it comes from the stored frames
            last = frames_of(out / "last.vtkhdf")[1][0]
    (times, frames), (exact_times, expected) = (frames_of(f / "u.vtkhdf") for f in (out, whole))
    assert (times, [path.name for path in out.glob("u.*")]) == (exact_times, ["u.vtkhdf"])
    np.testing.assert_allclose([*frames, last], [*expected, expected[-1]], atol=1e-13)


@pytest.fixture
def small_disk(folder):
    def mount():
        command = ["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", folder]
        return bool(shutil.which("mount")) and run(command).returncode == 0

    if not WORLD.bcast(WORLD.rank == 0 and mount()):
        pytest.skip("mounting a tmpfs is not allowed here")
    yield folder
    WORLD.Barrier()
    if WORLD.rank == 0:
        assert run(["umount", "-l", folder]).returncode == 0


@pytest.mark.mpi
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_really_full_disk_loses_no_frame(small_disk, suffix):
    path, done = small_disk / f"u{suffix}", []
    if WORLD.rank == 0:
        (small_disk / "other").write_bytes(bytes(2**15))
    file, add = series(path, WORLD, cells=60)
    with pytest.raises(tamed.InputError, match="No space left"):
        for t in range(100):
            add(t)
            done.append(t)
    file.close()
    assert len(done) >= 20  # of 30 kB each
    if WORLD.rank == 0:
        assert exact_times(path)[0][: len(done)] == done
        (small_disk / "other").unlink()
    WORLD.Barrier()
    file, add = series(path, WORLD, cells=60)  # there is no room for a second copy
    assert file.reopen(lambda t: t in done[:-2]) == (done[:-2], [])
    add(200)
    file.close()
    WORLD.Barrier()
    if WORLD.rank == 0:
        assert exact_times(path) == [[*done[:-2], 200]]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_dropped_frames_give_their_room_back(tmp_path, suffix):
    series(path := tmp_path / f"u{suffix}", cells=30)[1](*range(9))
    before = size(tmp_path)
    series(path, cells=30)[0].reopen(lambda t: t % 4 == 0)
    assert before - size(tmp_path) >= 6 * 8 * 31**2


@pytest.mark.mpi
def test_the_journal_of_format_1_moves_into_the_series(folder, cli):
    stored, out = ROOT / "tests/data/format1", folder / "out"
    if WORLD.rank == 0:
        shutil.copytree(stored / "run", out)
    WORLD.Barrier()
    for _ in range(2):
        assert cli("run", stored / "case.toml", "-o", out, "--resume") == (0, "")
    records = np.fromfile(stored / "run/checkpoint/frames.bin").reshape(3, -1)
    times, frames = frames_of(out / "u.vtkhdf")
    assert (times, frames.tolist()) == (records[:, 0].tolist(), records[:, 2:].tolist())
    assert not (out / "checkpoint/frames.bin").exists()


@pytest.mark.mpi
@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("version", [2, 3])
def test_what_each_format_stored_still_goes_on(folder, suffix, version):
    """`series(path, degree=2)[1](0, 1)` wrote the files, on two ranks. Never write them again."""
    if WORLD.rank == 0:
        shutil.copytree(ROOT / f"tests/data/format{version}/frames", folder, dirs_exist_ok=True)
    WORLD.Barrier()
    file, add = series(folder / f"u{suffix}", WORLD, 2)
    assert file.reopen(lambda t: True) == ([0, 1], [])
    add(2)
    file.close()
    WORLD.Barrier()
    if WORLD.rank == 0:
        assert exact_times(folder / f"u{suffix}") == [[0, 1, 2]]
