"""Stand-ins for Slurm, for its control groups and for NFS."""

import errno
import fcntl
import os
import re
import sys
from types import SimpleNamespace

import pytest

import dolfinx_tamed as tamed
from dolfinx_tamed.io import folder as folders
from dolfinx_tamed.space import memory
from support import ROOT, SELF, launch, result_of, run

LOCK = ".dolfinx-tamed.lock"


@pytest.mark.parametrize("status", [0, 1, 2, 3, 138, 143])
def test_the_documented_job_ends_as_its_run_does(status, tmp_path):
    script = re.search(r"(?s)```sh\n(#!/bin/bash.*?)```", (ROOT / "docs/clusters.md").read_text())
    for name, body in {"srun": f"exit {status}", "scontrol": 'echo "$@"'}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    env = {"PATH": f"{tmp_path}{os.pathsep}{os.defpath}", "SLURM_JOB_ID": "7"}
    done = run(["bash", "-c", script[1]], env)
    assert (done.returncode, done.stdout) == (status, "requeue 7\n" * (status == 138))


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        (
            "0::/slurm/job_7/step_0/task_0",
            {
                "slurm/memory.max": 9000,
                "slurm/job_7/memory.max": 5000,
                "slurm/job_7/step_0/task_0/memory.max": "max",
                "slurm/job_8/memory.max": 10,
            },
        ),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/",
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/other/memory.limit_in_bytes": 10,
                "memory/slurm/job_7/memory.limit_in_bytes": 7000,
                "memory/slurm/job_7/step_0/memory.limit_in_bytes": 5000,
            },
        ),
        ("4:memory:/docker/seen-as-the-root", {"memory/memory.limit_in_bytes": 5000}),
        ("0::/", {"memory.max": 5000}),
        ("nonsense", {"memory.max": 5000}),
    ],
)
def test_the_tightest_control_group_limits_memory(membership, limits, tmp_path, monkeypatch):
    for name, text in (limits | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.host_memory() == 5000
    with pytest.raises(tamed.InputError, match="GB of memory"):
        memory.require_memory(SELF, 5001, "It", "")


def test_ranks_share_a_limit_or_add_theirs_up():
    shared = [(("a", 100), (30, "job"))] * 2
    apart = [(("b", 100), (20, f"task_{k}")) for k in range(2)]
    promised_too_much = [(("c", 100), (80, f"task_{k}")) for k in range(2)]
    comm = SimpleNamespace(allgather=lambda mine: shared + apart + promised_too_much)
    assert memory.available(comm) == 30 + 40 + 100


def test_a_second_job_is_kept_out_on_nfs(tmp_path, monkeypatch):
    def flock(handle, operation, real=fcntl.flock):
        if fcntl.fcntl(handle, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, "Bad file descriptor")
        real(handle, operation)

    monkeypatch.setattr(fcntl, "flock", flock)
    with folders.locked(tmp_path):
        for _ in range(2):  # a refused job leaves the lock alone
            with pytest.raises(tamed.InputError, match="Another job"), folders.locked(tmp_path, 0):
                pass
    assert not list(tmp_path.iterdir())


def test_a_lock_on_a_deleted_file_does_not_count(tmp_path, monkeypatch):
    def flock(handle, operation):  # as if the holder had ended just now
        monkeypatch.undo()
        (tmp_path / LOCK).unlink()
        fcntl.flock(handle, operation)

    monkeypatch.setattr(fcntl, "flock", flock)
    with (
        folders.locked(tmp_path),
        pytest.raises(tamed.InputError, match="Another job"),
        folders.locked(tmp_path, 0),
    ):
        pass


@pytest.mark.skipif(sys.platform != "linux", reason="LD_PRELOAD")
def test_a_file_system_with_no_locks_draws_one_warning(case):
    out, code, library = (case.parent / name for name in ("out", "flock.c", "flock.so"))
    code.write_text("#include <errno.h>\nint flock(int f, int o) { errno = ENOLCK; return -1; }")
    assert run(["cc", "-shared", "-fPIC", code, "-o", library]).returncode == 0
    settings = ["--set", "ensemble.bias=true", "--set", "output.format=xdmf"]
    command = ["env", "-u", "HDF5_USE_FILE_LOCKING", f"LD_PRELOAD={library}"]
    done = run([*command, *launch("ensemble", case, "-o", out, *settings)])
    assert (done.returncode, done.stderr.count("Cannot lock")) == (0, 1)
    assert any("No locks available" in text for text in result_of(out)["warnings"])


def test_the_lock_file_of_a_killed_job_is_no_result(case, cli):
    (out := case.parent / "out").mkdir()
    for flags in ([], ["--resume"], ["--overwrite"]):
        (out / LOCK).touch()
        assert cli("run", case, "-o", out, *flags) == (0, "")
        assert not (out / LOCK).exists()
    assert "already holds results" in cli("run", case, "-o", out)[1]
