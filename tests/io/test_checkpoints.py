"""Checkpoints that every rank has a part in, and what may happen to them."""

import hashlib
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_tamed as tamed
from dolfinx_tamed.io import nodal_file
from dolfinx_tamed.parallel import on_root
from dolfinx_tamed.sampling import checksums
from dolfinx_tamed.sampling.nodal import Spread
from dolfinx_tamed.sampling.plan import SamplingPlan
from support import BIN, ROOT, SELF, box, by_position, from_arrays, run

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not", "ignore:The average of")


def problem_on(comm, cells=(5, 4), f="-u"):
    equation, noise = tamed.Equation(f, "1 + u/2"), tamed.QWiener([2, 2], "10 / lam")
    return tamed.Problem(box(*cells, comm=comm), equation, noise, "rand()")


def solve(problem, steps, folder=None):
    store = folder and tamed.Checkpoints(folder, resume=(folder / "checkpoint").exists())
    # Files are the subject, and most of a short run is spent on the taming and the energy.
    scheme = tamed.TamedEuler(0.01, taming="none", assembly="lumped")
    return tamed.solve(problem, scheme, 0.01 * steps, observables={"a": "l2"}, checkpoints=store)


def files_of(folder):
    return {path.name: path.read_bytes() for path in (folder / "checkpoint").iterdir()}


@contextmanager
def ranks_in(*groups):
    """This rank's group, from that of each rank."""
    group = WORLD.Split(groups[WORLD.rank % len(groups)])
    yield group
    group.Free()


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["solve", "ensemble", "ergodic"])
def test_a_study_goes_from_one_layout_of_ranks_to_another(name, folder, monkeypatch):
    monkeypatch.setattr(SamplingPlan, "samples_at_once", 2)  # so that some are finished early

    def study(group, **options):
        paths = {"solve": [], "ensemble": [5], "ergodic": [3]}[name]
        scheme, problem = tamed.TamedStrang(0.01), problem_on(group, f="u - u**3")
        t_end = {"solve": 0.08, "ensemble": 0.05, "ergodic": 0.16}[name]
        return getattr(tamed, name)(problem, scheme, t_end, *paths, **options)

    def numbers(result):
        fields = [result.u] if name == "solve" else result.fields().values()
        columns = [column for table in result.tables().values() for column in table.values()]
        return np.concatenate([*map(by_position, fields), *columns])

    share = 0.25 if name == "ensemble" else 0.01
    for k, layout in enumerate([(0, 0, 0), (0, 1, 1), (0, 1, 2)]):
        store = tamed.Checkpoints(folder, every=0.01, resume=k > 0)

        def stop(done, total, store=store, k=k):
            store.signal = signal.SIGUSR1 * (done > k * share * total or share < 0.1)

        with ranks_in(*layout) as group, pytest.raises(tamed.Interrupted):
            study(group, comm=WORLD, checkpoints=store, progress=stop)
    with ranks_in(0, 0, 1) as group:
        resumed = study(group, comm=WORLD, checkpoints=tamed.Checkpoints(folder, resume=True))
        whole = study(SELF)
        assert 0 < resumed.timing.path_steps < whole.timing.path_steps
        np.testing.assert_allclose(numbers(resumed), numbers(whole), 1e-7, 1e-8)
    assert len(files_of(folder)) == 4


@pytest.mark.mpi
def test_ranks_may_have_no_node(folder):
    def problem(comm):
        line = from_arrays([[0], [1]], [[0, 1]], comm)
        return tamed.Problem(line, tamed.Equation("-u"), None, "x", boundary="neumann")

    solve(problem(WORLD), 1, folder := folder / "12:30")
    resumed, whole = solve(problem(WORLD), 2, folder), solve(problem(SELF), 2)
    np.testing.assert_allclose(by_position(resumed.u), by_position(whole.u), atol=1e-9)


@pytest.mark.mpi
def test_the_data_file_is_the_arrays_one_after_another(folder, monkeypatch):
    monkeypatch.setattr(nodal_file, "_PIECE", 3)
    whole, own = np.arange(4 * 2 * 11.0).reshape(4, 2, 11), np.arange(11)
    own = np.array_split(own, WORLD.size)[WORLD.rank]
    nodes = range(own[0], own[-1] + 1)
    paths = Spread(whole.shape, nodes, {3: whole[3:, :, own], 0: whole[:3, :, own]})
    state = {"a": Spread((11,), nodes, {0: -1.0 * own}), "b": {"c": paths}}
    state, written = nodal_file.write_nodal(WORLD, folder / "data", state)
    assert np.fromfile(folder / "data").tolist() == [*range(0, -11, -1), *range(88)]
    assert all(nodal_file.is_whole(comm, folder / "data", written) for comm in (WORLD, SELF))
    assert np.array_equal(state["b"]["c"].read(range(2, 9), slice(1, 3)), whole[1:3, :, 2:9])
    turned = nodal_file.Stored(folder / "data", 88, (11, 2, 4), fortran=True)
    assert np.array_equal(turned.read(range(1, 4), slice(5, 7)), whole.T[5:7, :, 1:])


@pytest.mark.mpi
def test_places_beyond_32_bits(folder):
    """The file is sparse."""
    first = 2**32 + 2 * WORLD.rank
    far = Spread((2**33,), range(first, first + 2), {0: np.array([1.0, WORLD.rank])})
    state, _ = nodal_file.write_nodal(WORLD, folder / "data", {"far": far})
    read = state["far"].read(range(2**32, 2**32 + 2 * WORLD.size))
    WORLD.Barrier()
    on_root(WORLD, (folder / "data").unlink)
    assert read.tolist() == [value for rank in range(WORLD.size) for value in (1, rank)]


@pytest.mark.mpi
def test_the_data_file_is_written_and_read_without_mpi_io(folder, monkeypatch):
    """Under Open MPI that would have all ranks lock one file, `.locktest.0`."""
    monkeypatch.delattr(MPI, "File")
    own = Spread((WORLD.size,), range(WORLD.rank, WORLD.rank + 1), {0: np.ones(1)})
    state, written = nodal_file.write_nodal(WORLD, folder / "data", {"a": own})
    assert nodal_file.is_whole(WORLD, folder / "data", written)
    assert state["a"].read(range(WORLD.size)).sum() == WORLD.size
    assert [path.name for path in folder.iterdir()] == ["data"]


def test_the_checksum_is_a_sum_of_splitmix64():
    """The generator's published first outputs from the seed 1234567."""
    outputs = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    words = np.full(3, 1234567, np.uint64)
    assert checksums.checksum(words, 0) == sum(outputs) % 2**64
    assert checksums.checksum(words[:2], np.array([2, 0])) == outputs[2] + outputs[0]


@pytest.mark.mpi
def test_digests_need_no_rank_to_hold_the_mesh(monkeypatch):
    split, whole = problem_on(WORLD).nodes, problem_on(SELF).nodes
    plain = checksums.Digest.of(whole, lambda: whole.x)
    assert plain != checksums.Digest.of(whole, lambda: whole.x[[1, 0, 2]])
    monkeypatch.setattr(checksums, "_PIECE", 4)
    assert (digest := checksums.Digest.of(split, lambda: split.x)) == plain
    points = whole.x[:, np.lexsort(whole.x.round(9))].astype(np.float32)
    assert digest.in_format_1() == hashlib.sha256(points.tobytes()).hexdigest()[:12]


DAMAGES = {
    "flipped": lambda b: b[: len(b) // 2] + bytes([b[len(b) // 2] ^ 1]) + b[len(b) // 2 + 1 :],
    "cut": lambda b: b[:-8],
    "swapped": lambda b: b[:80] + b[160:240] + b[80:160] + b[240:],
    "shifted": lambda b: b[8:] + b[:8],
    "zeroed": lambda b: b[:80] + bytes(80) + b[160:],
    "deleted": None,
}


@pytest.mark.mpi
def test_damage_to_either_file_falls_back_on_the_checkpoint_before(folder):
    problem, good = problem_on(WORLD), folder / "good"
    solve(problem, 1, good)
    before = on_root(WORLD, lambda: files_of(good))
    last = solve(problem, 3, good)
    (data,) = on_root(WORLD, lambda: {n for n in files_of(good) if ".bin" in n} - set(before))
    for name, kind in [*((data, k) for k in DAMAGES), ("run.npz", "flipped"), ("run.npz", "cut")]:
        out = folder / f"{name}-{kind}"
        if WORLD.rank == 0:
            path, damage = shutil.copytree(good, out) / "checkpoint" / name, DAMAGES[kind]
            path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
            assert files_of(out) != files_of(good)
        WORLD.Barrier()
        with pytest.warns(tamed.TamedWarning, match=r"run\.npz is damaged"):
            resumed = solve(problem, 3, out)
        assert resumed.timing.path_steps == 2
        np.testing.assert_allclose(resumed.u.x.array, last.u.x.array, atol=1e-12)
        assert len(files := files_of(out)) == 4
        assert files["run.previous.npz"] == before["run.npz"]


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "checkpoint").mkdir()
    np.savez(tmp_path / "checkpoint/run.npz", header=np.frombuffer(b'{"format": 3}', np.uint8))
    with pytest.raises(tamed.InputError, match=r"format 3.*Upgrade"):
        solve(problem_on(SELF), 1, tmp_path)


def test_a_kill_at_any_stage_of_a_save_loses_nothing(tmp_path, monkeypatch):
    """A kill leaves the files as they are, so they are noted after each call that may write."""
    problem, out, stages = problem_on(SELF), tmp_path / "out", []
    for steps in (1, 2):
        solve(problem, steps, out)

    def note(frame, event, function):
        writes = ("open", "write", "pwrite", "flush", "seek", "replace", "unlink")
        if event == "c_return" and function.__name__ in writes and files_of(out) not in stages:
            stages.append(files_of(out))

    def watched(*arguments, save=tamed.Checkpoints.save):
        sys.setprofile(note)
        try:
            save(*arguments)
        finally:
            sys.setprofile(None)

    with monkeypatch.context() as patch:
        patch.setattr(tamed.Checkpoints, "save", watched)
        last = solve(problem, 3, out)
    assert any("run.npz" not in files for files in stages)
    assert max(map(len, stages)) == 6  # both checkpoints, new data and a draft
    for k, files in enumerate(stages):
        (killed := tmp_path / str(k) / "checkpoint").mkdir(parents=True)
        for name, contents in files.items():
            (killed / name).write_bytes(contents)
        resumed = solve(problem, 3, killed.parent)
        assert resumed.timing.path_steps <= 1
        assert np.array_equal(resumed.u.x.array, last.u.x.array)
        assert len(files_of(killed.parent)) == 4


KILLED = """
import os, sys
import dolfinx_tamed as tamed
from dolfinx_tamed.io import nodal_file
from mpi4py import MPI
from pathlib import Path
from test_checkpoints import problem_on, solve

problem, write = problem_on(MPI.COMM_WORLD), nodal_file._write
solve(problem, 2, Path(sys.argv[1]))
if MPI.COMM_WORLD.rank == 1:
    nodal_file._write = lambda to, all, alone: (write(to, all[:1], alone), os.kill(os.getpid(), 9))
solve(problem, 3, Path(sys.argv[1]))
"""


def test_a_rank_killed_in_mid_write_loses_nothing(tmp_path):
    paths = f"import sys; sys.path[:0] = {[str(ROOT / p) for p in ('tests', 'tests/io')]}"
    assert run(
        [BIN / "mpirun", "-n", "2", sys.executable, "-c", paths + KILLED, tmp_path]
    ).returncode
    left, problem = set(files_of(tmp_path)), problem_on(SELF)
    resumed = solve(problem, 3, tmp_path)
    assert (len(left), len(left - set(files_of(tmp_path))), resumed.timing.path_steps) == (3, 1, 1)
    np.testing.assert_allclose(resumed.u.x.array, solve(problem, 3).u.x.array, atol=1e-8)


@pytest.fixture
def small_disk(folder):
    def mount():
        with suppress(OSError):
            command = ["mount", "-t", "tmpfs", "-o", "size=256k", "tmpfs", folder]
            return subprocess.run(command, capture_output=True).returncode == 0

    if not on_root(WORLD, mount):
        pytest.skip("mounting a tmpfs is not allowed here")
    yield folder
    on_root(WORLD, lambda: subprocess.run(["umount", "--lazy", folder], check=True))


@pytest.mark.mpi
def test_a_disk_that_is_really_full_leaves_both_checkpoints(small_disk):
    problem, out, filler = problem_on(WORLD, (31, 31)), small_disk / "out", small_disk / "filler"
    for steps in (1, 2):
        solve(problem, steps, out)
    before = files_of(out)

    def leave(pages):
        filler.write_bytes(b"")
        filler.write_bytes(bytes(shutil.disk_usage(small_disk).free - 4096 * pages))

    for pages, file in [(0, "bin"), (3, "bin"), (4, "npz")]:  # the data take four
        on_root(WORLD, lambda pages=pages: leave(pages))
        with pytest.raises(tamed.InputError, match=r"Cannot write .*No space left") as caught:
            solve(problem, 3, out)
        assert not pages or f".{file} (" in str(caught.value)
        assert on_root(WORLD, lambda: files_of(out)) == before
    on_root(WORLD, filler.unlink)
    assert solve(problem, 3, out).timing.path_steps == 1
