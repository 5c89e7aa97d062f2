"""Checks on the installation and on the way the process was started.

Third-party imports are inside the functions, because this module must load without them.
"""

import os
import sys
from importlib.util import find_spec
from pathlib import Path

from dolfinx_tamed.errors import InputError

_WHEEL = "dolfinx-solver-real==0.11.0.post0"
_HOW_TO_INSTALL = f"""\
On Linux x86-64, in a virtual environment that holds no other DOLFINx or petsc4py:
    pip install {_WHEEL} mpi4py
With conda, on Linux or macOS:
    conda install -c conda-forge fenics-dolfinx=0.11 "petsc=*=real*" petsc4py slepc4py mpi4py"""
_HOW_TO_SWITCH = f"""\
If it is the complex wheel:
    pip uninstall -y dolfinx-solver dolfinx-solver-complex
    pip install --force-reinstall --no-deps {_WHEEL}
With conda:
    conda install -c conda-forge fenics-dolfinx=0.11 "petsc=*=real*"
In the official Docker image:
    source dolfinx-real-mode"""

# Slurm's SLURM_NTASKS is not here: it describes the allocation, whatever runs inside it.
_LAUNCHERS = {
    "OMPI_COMM_WORLD_SIZE": "Open MPI's mpirun",
    "MV2_COMM_WORLD_SIZE": "MVAPICH's mpirun",
    "PMI_SIZE": "An MPICH-style launcher",
    "SLURM_STEP_NUM_TASKS": "srun",
}

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "GOTO_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def require_stack() -> None:
    """Load MPI, and check that a real, double-precision DOLFINx 0.11 is installed.

    After this call `import dolfinx` works, which with the binary wheel it does not before.

    Raises:
        ImportError: A part is missing or unsuitable. The message says what to install.
    """
    absent = [name for name in ("dolfinx", "mpi4py", "petsc4py") if _location(name) is None]
    if absent:
        raise _unusable(f"Python cannot find {', '.join(absent)}")
    try:
        # mpi4py goes first: it loads the libmpi that the wheel's PETSc and DOLFINx link to.
        from mpi4py import MPI  # noqa: F401
        from petsc4py import PETSc

        version = _dolfinx_version()
    except (ImportError, RuntimeError) as error:  # RuntimeError: mpi4py found no libmpi
        raise _unusable(f"the installation does not load ({error})") from error
    if version.split(".")[:2] != ["0", "11"]:
        raise _unusable(f"this is DOLFINx {version}")
    scalar = PETSc.ScalarType.__name__
    if scalar != "float64":
        remedy = _HOW_TO_SWITCH if scalar.startswith("complex") else _HOW_TO_INSTALL
        raise _unusable(f"this build computes in {scalar}, not float64", remedy)


def require_one_job() -> None:
    """Check that the processes that a launcher started know of each other.

    Under another MPI's launcher each takes itself for the only rank, so all of them would
    do the whole run and write to the same files.

    Raises:
        InputError: The launcher started several processes, but `COMM_WORLD` has one rank.
    """
    from mpi4py import MPI

    if MPI.COMM_WORLD.size > 1:
        return
    for variable, launcher in _LAUNCHERS.items():
        count = os.environ.get(variable, "")
        if not count.isdecimal() or int(count) < 2:
            continue
        if launcher == "srun" and "SLURM_PTY_PORT" in os.environ:
            continue  # `srun --pty bash` is a step of many tasks, with a single shell in it
        vendor = MPI.get_vendor()[0]
        beside = Path(sys.executable).with_name("mpirun")
        mpirun = f"{beside} -n {count}" if beside.exists() else f"the mpirun of that {vendor}"
        raise InputError(
            f"{launcher} started {count} separate one-rank jobs, because it does not match "
            f"the {vendor} that mpi4py uses. Start the run with {mpirun}. "
            f"If separate jobs are meant, unset {variable} in each."
        )


def limit_threads() -> None:
    """With several ranks, give each a single BLAS and OpenMP thread.

    By default every rank starts a thread per core. Nothing changes in a serial run, or if
    the user has set a thread count such as `OMP_NUM_THREADS`.
    """
    from mpi4py import MPI

    if MPI.COMM_WORLD.size == 1 or any(os.environ.get(name) for name in _THREAD_VARIABLES):
        return
    from threadpoolctl import threadpool_limits

    # A library reads the variables only as it loads, so those already here need a call.
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    threadpool_limits(1)


def _unusable(finding: str, remedy: str = _HOW_TO_INSTALL) -> ImportError:
    return ImportError(
        f"dolfinx-tamed needs a real build of DOLFINx 0.11, but {finding}.\n{remedy}"
    )


def _location(package: str) -> Path | None:
    """The folder of a package, found without importing it."""
    spec = find_spec(package)
    # A plain folder of that name, such as a source checkout, has a spec but no origin.
    return Path(spec.origin).parent if spec and spec.origin else None


def _dolfinx_version() -> str:
    """The version, from the installer's record if it is clear: importing takes half a second."""
    folder = _location("dolfinx")
    records = [
        record
        for pattern in ("fenics_dolfinx-*.dist-info", "dolfinx_solver_*.dist-info")
        for record in (folder.parent.glob(pattern) if folder else ())
    ]
    if len(records) == 1:
        return records[0].stem.partition("-")[2]
    import dolfinx

    return str(dolfinx.__version__)
