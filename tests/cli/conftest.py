from mpi4py import MPI

import pytest

from dolfinx_tamed.cli.main import main
from support import CASE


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
