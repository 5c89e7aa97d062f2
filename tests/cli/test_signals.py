"""Real jobs, killed and signalled."""

import contextlib
import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from support import CASE, ENV, frames_of, launch, messages_of, result_of, run, table_of

LONG = [
    "--set",
    "run.t_end=0.375",
    "--set",
    "output.fields_every=2**-7",
    "--set",
    "output.every=2**-9",
]


def start(command, until):
    job = subprocess.Popen(
        command,
        env=ENV,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    while not until():
        assert job.poll() is None, job.stderr.read()
        time.sleep(0.001)
    return job


def frames_written(out):
    with contextlib.suppress(FileNotFoundError), (out / "u.vtkhdf").open("rb") as stream:
        return int.from_bytes(stream.read(168)[160:], "little")  # see docs/files.md
    return 0


@pytest.mark.slow
def test_a_killed_run_resumes_on_other_ranks(tmp_path):
    (case := tmp_path / "case.toml").write_text(CASE)
    whole, out = tmp_path / "whole", tmp_path / "out"
    assert run(launch("run", case, "-o", whole, *LONG)).returncode == 0
    arguments = [
        "run",
        case,
        "-o",
        out,
        *LONG,
        "--set",
        "output.checkpoint_every=3*2**-10",
        "--resume",
    ]
    draft = out / "checkpoint/.run.npz.draft"
    moments = [
        lambda: frames_written(out) >= 1,  # about the first checkpoint
        lambda: frames_written(out) >= 9,  # while a frame goes to HDF5
        lambda: frames_written(out) >= 15 and draft.exists(),  # while a checkpoint is written
        lambda: frames_written(out) >= 30,
    ]
    for moment in moments:
        job = start(launch(*arguments, ranks=2), moment)
        for process in [*reversed(psutil.Process(job.pid).children(recursive=True)), job]:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        job.communicate()
        assert not (out / "result.json").exists()
    done = run(launch(*arguments, ranks=3))
    assert (done.returncode, messages_of(done)) == (0, [])
    assert 0 < result_of(out)["timing"]["path_steps"] < 200
    np.testing.assert_allclose(
        table_of(out / "series.csv"), table_of(whole / "series.csv"), atol=1e-10
    )
    (times, frames), (exact_times, exact) = (
        frames_of(out / "u.vtkhdf"),
        frames_of(whole / "u.vtkhdf"),
    )
    assert times == exact_times
    np.testing.assert_allclose(frames, exact, atol=1e-10)


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_leaves_a_checkpoint(number, ranks, case):
    out = case.parent / "out"
    command = launch("run", case, "-o", out, "--set", "run.t_end=1e6", ranks=ranks)
    job = start(command, lambda: frames_written(out))
    job.send_signal(number)
    _, message = job.communicate(timeout=60)
    assert f"stopped: Stopped by {number.name}" in message
    assert "Traceback" not in message
    assert (out / "checkpoint/run.npz").exists()
    assert job.returncode == 128 + number


STUCK = """
from mpi4py import MPI
import dolfinx_tamed as tamed
from dolfinx_tamed import parallel

parallel.GRACE_SECONDS = 0.5

def observer(t, u):
    if MPI.COMM_WORLD.rank == 1:
        raise KeyError("only here")
    MPI.COMM_WORLD.Barrier()

problem = tamed.Problem(tamed.create_shape("interval", cells=8), tamed.allen_cahn())
tamed.solve(problem, tamed.TamedEuler(0.1), 1, observers=[observer])
"""


def test_ranks_that_wait_for_a_failed_one_are_stopped():
    done = run(["mpirun", "-n", "2", sys.executable, "-c", STUCK], timeout=60)
    assert done.returncode != 0
    assert "only here" in done.stderr


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_during_the_set_up_stops_the_run(number, case):
    settings = ["--set", "run.t_end=1e6"]
    command = launch("run", case, "-o", case.parent / "out", *settings)
    env = ENV | {"DOLFINX_TAMED_CACHE": str(cache := case.parent / "cache")}
    with subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True) as job:
        while not cache.exists():  # the first kernel is being compiled
            assert job.poll() is None
            time.sleep(0.001)
        job.send_signal(number)
        assert job.wait(60) == 128 + number
        assert job.stderr.read().startswith(f"stopped: Stopped by {number.name} outside")


# Python imports this at start-up. It signals its own process when a module is first looked for.
SITECUSTOMIZE = """
import os, sys

class Trigger:
    def find_spec(self, name, *_):
        if name == {module!r}:
            sys.meta_path.remove(self)
            {action}

    def send(self):
        os.kill(os.getpid(), {number})
        for _ in range(1000):  # the handler runs in here
            pass

class Finaliser:
    __del__ = Trigger.send

sys.meta_path.insert(0, Trigger())
"""


def signalled_at(module, number, folder, action="self.send()"):
    text = SITECUSTOMIZE.format(module=module, number=int(number), action=action)
    # A job in the background inherits an ignored SIGINT, which is rightly dropped.
    text += "\nimport signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    (folder / "sitecustomize.py").write_text(text)
    return {"PYTHONPATH": os.pathsep.join([str(folder), ENV.get("PYTHONPATH", "")])}


@pytest.mark.parametrize(
    ("module", "number", "ranks"),
    [
        ("mpi4py.MPI", signal.SIGUSR1, 2),
        ("petsc4py.PETSc", signal.SIGUSR1, 1),
        ("petsc4py.PETSc", signal.SIGINT, 1),
        ("dolfinx_tamed.cli", signal.SIGTERM, 1),
        ("dolfinx_tamed.cli", signal.SIGTERM, 2),
        ("ufl", signal.SIGUSR1, 2),
    ],
)
def test_a_signal_during_the_imports_stops_the_run(module, number, ranks, case):
    command = launch("run", case, "-o", case.parent / "out", ranks=ranks)
    if ranks == 1:
        command[:3] = ["dolfinx-tamed"]
    done = run(command, signalled_at(module, number, case.parent))
    assert done.returncode == 128 + number
    assert done.stderr.startswith(f"stopped: Stopped by {number.name} outside")
    assert not (case.parent / "out").exists()


def test_a_signal_that_lands_in_a_finaliser_is_not_lost(case):
    command = launch("run", case, "-o", case.parent / "out", "--set", "run.t_end=1e6")
    env = signalled_at("ufl", signal.SIGUSR1, case.parent, "Finaliser()")
    assert run(command, env, timeout=60).returncode == 128 + signal.SIGUSR1


def test_a_script_keeps_its_own_handlers():
    script = """
import signal
signal.signal(signal.SIGUSR1, lambda *_: print("mine", flush=True))
import dolfinx_tamed, dolfinx
signal.raise_signal(signal.SIGUSR1)
signal.raise_signal(signal.SIGTERM)
"""
    done = run([sys.executable, "-c", script])
    assert (done.stdout, messages_of(done), done.returncode) == ("mine\n", [], -signal.SIGTERM)


@pytest.fixture
def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    yield writer
    os.close(writer)


@pytest.mark.parametrize("command", ["--help", "run"])
def test_a_closed_pipe_is_no_crash(command, case, closed_pipe):
    streams = {"capture_output": False, "stdout": closed_pipe, "stderr": subprocess.PIPE}
    done = run(launch(command, case, "-o", case.parent / "out"), **streams)
    assert (done.returncode, messages_of(done)) == (0, [])


@pytest.mark.parametrize(("setting", "status"), [("run.seed=1", 0), ("run.seed=-1", 2)])
def test_lost_messages_change_no_outcome(setting, status, case, closed_pipe):
    out = case.parent / "out"
    streams = {"capture_output": False, "stdout": closed_pipe, "stderr": closed_pipe}
    command = launch("run", case, "-o", out, "--set", setting, "--resume")  # which warns
    assert run(command, **streams).returncode == status
    assert (out / "result.json").exists() == (status == 0)
