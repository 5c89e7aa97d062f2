import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import pytest

from dolfinx_tamed import environment
from dolfinx_tamed.errors import InputError

# Loads the module without the package's __init__, which needs far more than stubs offer.
PRELUDE = f"""
import sys, types
sys.modules["dolfinx_tamed"] = package = types.ModuleType("dolfinx_tamed")
package.__path__ = [{str(Path(environment.__file__).parent)!r}]
from dolfinx_tamed.environment import *
"""
NEEDS_MPI = "import sys; assert 'mpi4py.MPI' in sys.modules\n"
STACK = {
    "mpi4py/__init__.py": "",
    "mpi4py/MPI.py": "",
    "petsc4py/__init__.py": NEEDS_MPI,
    "petsc4py/PETSc.py": "ScalarType = type('float64', (), {})",
    "dolfinx/__init__.py": NEEDS_MPI + "__version__ = '0.11.0'",
}
PIP = "pip install dolfinx-solver-real==0.11.0.post0"


def python(code, *flags, **options):
    command = [sys.executable, *flags, "-c", PRELUDE + code]
    return subprocess.run(command, capture_output=True, text=True, timeout=60, **options)


def complaint(folder, files):
    """What `require_stack` says when these files are all that is installed."""
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    code = "try: require_stack()\nexcept ImportError as error: print(error)"
    done = python(f"sys.path.insert(0, {str(folder)!r})\n{code}", "-I", "-S")
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_dolfinx_imports_after_the_check():
    done = python("require_stack(); import dolfinx")
    assert done.returncode == 0, done.stderr


def test_mpi_is_loaded_before_the_rest(tmp_path):
    assert complaint(tmp_path, STACK) == ""


@pytest.mark.parametrize("package", ["dolfinx", "mpi4py", "petsc4py"])
def test_a_missing_package_is_named_with_its_remedy(tmp_path, package):
    (tmp_path / package).mkdir()  # an empty folder must not pass for the package
    message = complaint(tmp_path, {k: v for k, v in STACK.items() if not k.startswith(package)})
    assert f"cannot find {package}." in message
    assert PIP in message
    assert "conda install -c conda-forge fenics-dolfinx=0.11" in message


@pytest.mark.parametrize(
    ("file", "text", "finding", "remedy"),
    [
        ("mpi4py/MPI.py", "raise RuntimeError('no libmpi')", "no libmpi", PIP),
        ("dolfinx/__init__.py", "raise ImportError('bad symbol')", "bad symbol", PIP),
        ("dolfinx/__init__.py", "__version__ = '0.10.0'", "DOLFINx 0.10.0", PIP),
        ("dolfinx/__init__.py", "__version__ = '0.110.0'", "DOLFINx 0.110.0", PIP),
        ("fenics_dolfinx-0.12.0.dev0.dist-info/METADATA", "", "DOLFINx 0.12.0.dev0", PIP),
        ("petsc4py/PETSc.py", "ScalarType = type('float32', (), {})", "float32", PIP),
        ("petsc4py/PETSc.py", "ScalarType = type('complex128', (), {})", "complex", "real-mode"),
    ],
)
def test_an_unsuitable_stack_is_explained(tmp_path, file, text, finding, remedy):
    message = complaint(tmp_path, STACK | {file: text})
    assert finding in message
    assert remedy in message


@pytest.mark.parametrize("name", ["fenics_dolfinx-0.11.0", "dolfinx_solver_real-0.11.0.post0"])
def test_an_install_record_spares_the_slow_import(tmp_path, name):
    files = {"dolfinx/__init__.py": "raise SystemExit(1)", f"{name}.dist-info/METADATA": ""}
    assert complaint(tmp_path, STACK | files) == ""


@pytest.mark.parametrize(
    ("name", "refused"), [("dolfinx_solver_real", True), ("fenics_dolfinx", False)]
)
def test_open_mpi_is_refused_only_with_the_wheel(tmp_path, monkeypatch, name, refused):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    message = complaint(tmp_path, STACK | {f"{name}-0.11.0.dist-info/METADATA": ""})
    assert ("Open MPI's mpirun cannot start" in message) == refused


@pytest.fixture
def launch(monkeypatch):
    """Pretend to be one of `size` ranks, with exactly the given variables."""

    def pretend(size, **variables):
        monkeypatch.setattr(MPI, "COMM_WORLD", SimpleNamespace(size=size))
        monkeypatch.setattr(os, "environ", variables)

    return pretend


def raised_by_job_check(monkeypatch):
    try:
        environment.require_one_job()
    except InputError as error:
        return str(error)
    finally:
        monkeypatch.undo()  # pytest's hooks use the real COMM_WORLD and environment
    return None


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_separate_jobs_are_refused_with_the_right_mpirun(launch, monkeypatch, tmp_path, variable):
    (tmp_path / "mpirun").touch()
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    launch(1, **{variable: "4"})
    message = raised_by_job_check(monkeypatch)
    assert "4 separate one-rank jobs" in message
    assert f"{tmp_path / 'mpirun'} -n 4" in message
    assert ("--mpi=" in message) == variable.startswith("SLURM")


def test_the_vendor_is_named_when_its_mpirun_is_elsewhere(launch, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    launch(1, PMI_SIZE="2")
    assert f"the mpirun of that {MPI.get_vendor()[0]}" in raised_by_job_check(monkeypatch)


@pytest.mark.parametrize(
    ("size", "variables"),
    [
        (1, {}),
        (1, {"PMI_SIZE": "1"}),
        (1, {"PMI_SIZE": "many"}),
        (4, {"PMI_SIZE": "4"}),
        (1, {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "8", "SLURM_NPROCS": "8", "SLURM_PROCID": "0"}),
        (1, {"SLURM_NTASKS": "8", "SLURM_STEP_NUM_TASKS": "1"}),
        (1, {"SLURM_STEP_NUM_TASKS": "8", "SLURM_PTY_PORT": "40000"}),
    ],
)
def test_a_proper_launch_is_accepted(launch, monkeypatch, size, variables):
    launch(size, **variables)
    assert raised_by_job_check(monkeypatch) is None


@pytest.mark.mpi
def test_this_launch_is_accepted():
    environment.require_one_job()


def threads(ranks, **variables):
    """The largest pool, with NumPy loaded before the limit and SciPy after; and one variable."""
    code = f"""
import os, numpy, threadpoolctl
MPI = types.SimpleNamespace(COMM_WORLD=types.SimpleNamespace(size={ranks}))
sys.modules["mpi4py"] = types.SimpleNamespace(MPI=MPI)
threadpoolctl.threadpool_limits(2)  # as on a machine with two cores, whatever this one has
limit_threads()
import scipy.linalg
pools = threadpoolctl.threadpool_info()
print(max(pool["num_threads"] for pool in pools), os.environ.get("OPENBLAS_NUM_THREADS"))
"""
    inherited = {k: v for k, v in os.environ.items() if not k.endswith("_THREADS")}
    done = python(code, env=inherited | variables)
    assert done.returncode == 0, done.stderr
    largest, variable = done.stdout.split()
    return int(largest), variable


def test_ranks_get_one_thread_each():
    assert threads(2) == (1, "1")


@pytest.mark.parametrize(("ranks", "variables"), [(1, {}), (2, {"OMP_NUM_THREADS": "2"})])
def test_a_serial_run_and_a_users_choice_are_left_alone(ranks, variables):
    largest, variable = threads(ranks, **variables)
    assert largest > 1
    assert variable == "None"


@pytest.mark.parametrize("has_other", [False, True])
def test_the_environments_compiler_serves_without_activation(tmp_path, monkeypatch, has_other):
    for name in ["own", *["other"] * has_other]:
        (tmp_path / name).mkdir()
        (tmp_path / name / "cc").touch(0o755)
    monkeypatch.setattr(sys, "executable", str(tmp_path / "own" / "python"))
    monkeypatch.setenv("PATH", str(tmp_path / "other"))
    environment.require_stack()
    assert shutil.which("cc") == str(tmp_path / ("other" if has_other else "own") / "cc")
