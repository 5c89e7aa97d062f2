"""Checks on the installation and on the way the process was started.

Third-party imports are inside the functions, because this module must load without them.
"""

import os
import shutil
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

from dolfinx_tamed.errors import InputError

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)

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


@contextmanager
def _keeping_signals() -> Iterator[None]:
    """Start MPI and PETSc in here, and signals keep the meaning that they have in Python.

    MPICH would swallow SIGUSR1, and PETSc take SIGTERM or a closed pipe for a crash.
    """
    held = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        for number in (*STOP_SIGNALS, signal.SIGPIPE, signal.SIGHUP):
            if (handler := signal.getsignal(number)) is not None:
                with suppress(ValueError):  # only the main thread may
                    signal.signal(number, handler)
        if not _is_the_command():  # which lets them in once it can answer them
            signal.pthread_sigmask(signal.SIG_SETMASK, held)


@_keeping_signals()
def require_stack() -> None:
    """Load MPI, and check that a real, double-precision DOLFINx 0.11 is installed.

    After this call `import dolfinx` works, which with the binary wheel it does not before.

    Raises:
        ImportError: A part is missing or unsuitable, or the launcher cannot start it. The
            message gives the remedy.
    """
    absent = [name for name in ("dolfinx", "mpi4py", "petsc4py") if _location(name) is None]
    if absent:
        raise _unusable(f"Python cannot find {', '.join(absent)}")
    _refuse_open_mpi_with_wheel()
    _find_own_compiler()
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
        plugin = ", or give srun the right --mpi= of `srun --mpi=list`" * (launcher == "srun")
        raise InputError(
            f"{launcher} started {count} separate one-rank jobs, because it does not match "
            f"the {vendor} that mpi4py uses. Start the run with {_mpirun(vendor, count)}"
            f"{plugin}. If separate jobs are meant, unset {variable} in each."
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


def _find_own_compiler() -> None:
    """conda puts one beside the interpreter, which is not on PATH without activation."""
    folder = Path(sys.executable).parent
    if not shutil.which("cc") and shutil.which("cc", path=folder):
        os.environ["PATH"] = os.pathsep.join([*os.get_exec_path(), str(folder)])


def _is_the_command() -> bool:
    """Whether the package is being imported for `dolfinx-tamed` or `python -m dolfinx_tamed`."""
    if sys.argv[:1] == ["-m"]:  # as it is until the module has been found
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "dolfinx_tamed"
    return bool(sys.argv) and Path(sys.argv[0]).name == "dolfinx-tamed"


def _unusable(finding: str, remedy: str = _HOW_TO_INSTALL) -> ImportError:
    return ImportError(
        f"dolfinx-tamed needs a real build of DOLFINx 0.11, but {finding}.\n{remedy}"
    )


def _location(package: str) -> Path | None:
    """The folder of a package, found without importing it."""
    spec = find_spec(package)
    # A plain folder of that name, such as a source checkout, has a spec but no origin.
    return Path(spec.origin).parent if spec and spec.origin else None


def _install_record() -> str:
    """The "distribution-version" that put DOLFINx where it is, or "" if that is not clear."""
    folder = _location("dolfinx")
    records = [
        record.stem
        for pattern in ("fenics_dolfinx-*.dist-info", "dolfinx_solver_*.dist-info")
        for record in (folder.parent.glob(pattern) if folder else ())
    ]
    return records[0] if len(records) == 1 else ""


def _dolfinx_version() -> str:
    """The version, if possible without the half second that importing DOLFINx takes."""
    if record := _install_record():
        return record.partition("-")[2]
    import dolfinx

    return str(dolfinx.__version__)


def _mpirun(vendor: str, count: str) -> str:
    """The launcher to recommend: pip and conda put theirs beside the interpreter."""
    beside = Path(sys.executable).with_name("mpirun")
    return f"{beside} -n {count}" if beside.exists() else f"the mpirun of that {vendor}"


def _refuse_open_mpi_with_wheel() -> None:
    """Under Open MPI the wheel's MPICH aborts in MPI_Init, too early for `require_one_job`."""
    count = os.environ.get("OMPI_COMM_WORLD_SIZE")
    if count and "mpi4py.MPI" not in sys.modules and _install_record().startswith("dolfinx_solver"):
        raise ImportError(
            "Open MPI's mpirun cannot start the MPICH that the DOLFINx wheel uses. "
            f"Start the run with {_mpirun('MPICH', count)}."
        )


@cache
def gmsh_version() -> str | None:
    """Without loading it. Its releases mesh one shape differently."""
    with suppress(metadata.PackageNotFoundError):
        return metadata.version("gmsh")
    return None
