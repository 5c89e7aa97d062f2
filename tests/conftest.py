import time
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def folder(tmp_path):
    """A scratch folder that every rank shares."""
    return Path(MPI.COMM_WORLD.bcast(str(tmp_path)))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Under mpirun, a test that fails on one rank would leave the others waiting."""
    report = yield
    if report.failed and MPI.COMM_WORLD.size > 1:
        with item.config.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
            print(f"\nFAILED {item.nodeid}\n{report.longreprtext}", flush=True)
        time.sleep(0.2)  # mpirun drops output that it has not forwarded yet
        MPI.COMM_WORLD.Abort(1)
    return report


@pytest.fixture(params=sorted({min(2, MPI.COMM_WORLD.size), MPI.COMM_WORLD.size}))
def comm(request):
    """Under mpirun, groups of two ranks, and then all the ranks."""
    group = MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank // request.param)
    yield group
    group.Free()
