import gc
import os
import time
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import settings

from dolfinx_tamed.cli.main import main
from support import CASE, slow_after

pytest.register_assert_rewrite("demo_references")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Modules and test items live to the end, so the garbage collector need not search them."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_collection_modifyitems(config, items):
    """Under mpirun, the many cases of one test take turns at the sizes of `comm`, to save time.

    With EVERY_SIZE=1 each case runs at every size. The longest tests go first, so that no worker
    is left with one of them at the end.
    """
    items.sort(key=lambda item: item.path.name not in ("test_examples.py", "test_traffic.py"))
    if MPI.COMM_WORLD.size < 3 or os.environ.get("EVERY_SIZE") == "1":
        return
    cases = {}
    for item in items:
        if "comm" in getattr(getattr(item, "callspec", None), "params", ()):
            cases.setdefault((item.function, item.callspec.params["comm"]), []).append(item)
    left_out = {
        item
        for (_, size), alike in cases.items()
        if len(alike) > 3
        for item in alike[size == 2 :: 2]
    }
    items[:] = [item for item in items if item not in left_out]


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


@pytest.fixture(params=slow_after(2, ["engine", "batched", "engine with kernels"]))
def backend(request):
    """The options of a scheme that name one."""
    stepper = "batched" if request.param == "batched" else "distributed"
    return {"stepper": stepper, "accelerate": request.param != "engine"}


@pytest.fixture
def case(folder):
    if MPI.COMM_WORLD.rank == 0:
        (folder / "case.toml").write_text(CASE, encoding="utf-8")
    MPI.COMM_WORLD.Barrier()
    return folder / "case.toml"


@pytest.fixture
def cli(capsys):
    """Run `dolfinx-tamed` in this process. Returns its status and what all ranks complained of."""

    def run(*arguments, settings=()):
        capsys.readouterr()
        status = main([*map(str, arguments), *(f"--set={setting}" for setting in settings)])
        return status, "".join(MPI.COMM_WORLD.allgather(capsys.readouterr().err))

    return run
