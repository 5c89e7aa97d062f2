"""No message grows with the global size, whether it is ours, DOLFINx's or PETSc's."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from support import run

HERE = Path(__file__).parent
TRAFFIC = HERE.parent / "benchmarks" / "traffic.py"


@pytest.fixture(scope="module")
def traced(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("needs LD_PRELOAD")
    try:
        library = runpy.run_path(str(TRAFFIC))["build"](tmp_path_factory.mktemp("tracer"))
    except OSError, subprocess.CalledProcessError:
        pytest.skip("needs a C compiler, and MPICH's headers in Python's environment")

    def launch(ranks, *arguments):
        preload = ["env", "MPIR_CVAR_ENABLE_HEAVY_YIELD=1", f"LD_PRELOAD={library}"]
        done = run(["mpirun", "-n", str(ranks), *preload, sys.executable, *map(str, arguments)])
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout.splitlines()[-1])

    return launch


def test_the_tracer_counts_known_messages(traced):
    script = f"""
import json, runpy
from mpi4py import MPI
take, comm = runpy.run_path({str(TRAFFIC)!r})["take"], MPI.COMM_WORLD
take()
comm.Allgather(bytearray(100), bytearray(200))
request = (comm.Recv_init if comm.rank else comm.Send_init)(bytearray(30), 1 - comm.rank)
for _ in range(2):
    request.Start()
    request.Wait()
if comm.rank == 0:
    print(json.dumps(take()))
"""
    sizes = {"sent": 160, "received": 200, "largest_exchanged": 30, "largest_pooled": 200}
    assert traced(2, "-c", script) == {"calls": 3, "messages": 3} | sizes


def test_no_message_grows_with_the_mesh(traced, tmp_path_factory):
    """Three times the ranks, with 2,500 nodes each: what is global grows by 10,000 nodes."""
    few, many = (
        traced(n, HERE / "traffic_runs.py", tmp_path_factory.mktemp("run")) for n in (2, 6)
    )
    assert all(counts["largest_exchanged"] > 2500 for counts in few.values())
    # Shares are uneven, and a pooled array may hold a few numbers for each rank.
    grown = {
        (name, key): (few[name][key], many[name][key])
        for name in few
        for key in ("largest_exchanged", "largest_pooled")
        if many[name][key] > 1.5 * few[name][key] + 4000
    }
    assert not grown
