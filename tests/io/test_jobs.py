"""Two jobs on one folder, and jobs that end early."""

import contextlib
import json
import signal
import sys

import numpy as np
import pytest
from small_runs import CASE, run, solve

import dolfinx_tamed as tamed
import support
from dolfinx_tamed.case import run as case_run
from dolfinx_tamed.io import results
from dolfinx_tamed.io.folder import locked
from dolfinx_tamed.reading.record import RECORD
from field_files import SUFFIXES
from support import box, frames_of, result_of

pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_tamed.TamedWarning")

RACES = """
import json, multiprocessing, os, signal, sys
import dolfinx_tamed as tamed

case, home = sys.argv[1:]
forking = multiprocessing.get_context("fork")
tamed.run_case("run", case)  # which compiles the kernels


def job(name, seed, gate, **options):
    gate.wait()
    try:
        tamed.run_case("run", case, f"{home}/{name}", {"run.seed": seed}, **options)
    except tamed.InputError:
        os._exit(2)


def statuses(name, count, **options):
    gate = forking.Barrier(count)
    jobs = [forking.Process(target=job, args=(name, k, gate), kwargs=options) for k in range(count)]
    for each in jobs:
        each.start()
    return [each.join() or each.exitcode for each in jobs]


killed = statuses("killed", 1, progress=lambda *_: signal.raise_signal(signal.SIGKILL))
killed += statuses("killed", 1, resume=True)
print(json.dumps([killed, *(statuses(k, 3, resume=k % 2 == 1) for k in range(4))]))
"""


def test_one_job_of_those_that_start_together_runs_and_a_killed_one_blocks_none(tmp_path):
    done = support.run([sys.executable, "-c", RACES, CASE, tmp_path])
    killed, *races = json.loads(done.stdout)
    assert (killed, [sorted(race) for race in races]) == ([-9, 0], [[0, 2, 2]] * 4)
    for k, race in enumerate(races):
        assert result_of(tmp_path / str(k))["case"]["run"]["seed"] == race.index(0)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_script_stops_if_another_takes_its_field_file(suffix, tmp_path):
    def other(t, u):
        if t == 0:
            solve(0.03, observers=[tamed.FieldWriter(path)])

    with pytest.raises(tamed.InputError, match="replaced while the run wrote to it"):
        solve(observers=[tamed.FieldWriter(path := tmp_path / f"a{suffix}"), other])
    if suffix == ".vtkhdf":
        assert frames_of(path)[0] == [0, 0.01, 0.02, 0.03]


@pytest.mark.parametrize("flag", [{}, {"overwrite": True}, {"resume": True}])
def test_a_job_that_another_overtook_is_refused(flag, tmp_path, monkeypatch):
    def overtaken(call):
        def late(*arguments):
            monkeypatch.undo()
            run(tmp_path / str(len(arguments)), {"run.seed": 7})
            return call(*arguments)

        return late

    monkeypatch.setattr(case_run, "load_case", overtaken(case_run.load_case))
    with pytest.raises(tamed.InputError, match="Another job wrote"):
        run(tmp_path / "2", **flag)
    monkeypatch.setattr(tamed.Checkpoints, "open", overtaken(tamed.Checkpoints.open))
    (tmp_path / "2").rename(tmp_path / "case")
    with pytest.raises(tamed.InputError, match="Another job wrote"):
        solve(checkpoints=tamed.Checkpoints(tmp_path / "2", **flag))
    assert [result_of(tmp_path / k)["case"]["run"]["seed"] for k in ("case", "2")] == [7, 7]


def test_the_folder_is_held_until_its_result_is_written(tmp_path, monkeypatch):
    def write_files(*arguments, write=results.write_files):
        with pytest.raises(tamed.InputError, match="Another job"), locked(tmp_path, 0):
            pass
        write(*arguments)

    monkeypatch.setattr(results, "write_files", write_files)
    for command in ("run", "check"):
        run(tmp_path, command=command, overwrite=True)
        assert result_of(tmp_path)["command"] == command


@pytest.mark.filterwarnings("error::dolfinx_tamed.TamedWarning")
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_start_from_a_solve_warns_only_if_that_was_stopped(suffix, tmp_path):
    def start():
        tamed.Problem(box(4), tamed.Equation(0), None, {"file": tmp_path}, boundary="neumann")

    def fail(t, u):
        if t > 0:
            raise KeyboardInterrupt

    writer = tamed.FieldWriter(tmp_path / f"u{suffix}")
    tamed.save(solve(observers=[writer]), tmp_path)
    with contextlib.suppress(KeyboardInterrupt):
        solve(observers=[writer, fail])
    with pytest.warns(tamed.TamedWarning, match="has not finished"):
        start()
    solve(observers=[writer], checkpoints=tamed.Checkpoints(tmp_path, overwrite=True))
    start()
    solve(observers=[writer])
    (tmp_path / "checkpoint").rename(tmp_path / "kept")
    (tmp_path / RECORD).unlink()  # as the last release left it
    start()


def test_a_first_resume_warns_at_the_callers_line(tmp_path):
    with pytest.warns(tamed.TamedWarning, match="no checkpoint yet") as caught:
        tamed.run_case("run", CASE, tmp_path, resume=True)
    assert caught.pop(tamed.TamedWarning).filename == __file__


@pytest.mark.mpi
def test_a_signal_after_the_last_pause_of_a_pass_stops_the_study(folder):
    def progress(done, total):
        if done == total:
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(tamed.Interrupted, match="SIGTERM at 100%"):
        run(folder, {"ensemble.bias": True}, "ensemble", progress=progress)
    resumed = run(folder, {"ensemble.bias": True}, "ensemble", resume=True)
    whole = run(None, {"ensemble.bias": True}, "ensemble")
    assert resumed.timing.path_steps == whole.timing.path_steps - 3 * 16
    assert resumed.observables["square"].mean == pytest.approx(whole.observables["square"].mean)


def test_open_mpis_first_sign_of_a_kill_leaves_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "1")

    def mpirun(t, u):
        if round(100 * t) == 2:
            signal.raise_signal(signal.SIGCONT)
        if round(100 * t) == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(0.05, observers=[mpirun], checkpoints=tamed.Checkpoints(tmp_path))
    resumed = solve(0.05, checkpoints=tamed.Checkpoints(tmp_path, resume=True))
    assert resumed.timing.path_steps == 3
    np.testing.assert_array_equal(resumed.series["a"], solve(0.05).series["a"])
