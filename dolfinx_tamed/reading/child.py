"""A file's field at given points, by a process of its own.

h5py cannot be imported once PETSc has loaded another HDF5, and readers may crash on a bad file.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import dolfinx_tamed
from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.meshes.readers.raw import Fault
from dolfinx_tamed.reading.sampling import Sampled, Target, sample

# These packages' own __init__ would import DOLFINx, and start MPI.
_START = """
import sys, types
for name, folder in ("dolfinx_tamed", ""), ("dolfinx_tamed.meshes", "/meshes"):
    package = sys.modules[name] = types.ModuleType(name)
    package.__path__ = [sys.argv[1] + folder]
from dolfinx_tamed.reading.child import main
main()
"""


@dataclass(frozen=True)
class Request:
    """The last frame of a field, for a mesh."""

    path: Path
    wanted: str | None
    usual: str
    target: Target


def ask(request: Request, x: AnyArray) -> Sampled:
    """The field at these rows."""
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path if entry),
        "OPENBLAS_NUM_THREADS": "1",
        "MPI4PY_RC_INITIALIZE": "0",  # a parallel h5py or ADIOS2 must not join our job
    }
    with tempfile.TemporaryDirectory(prefix="dolfinx-tamed-") as scratch:
        child = subprocess.run(
            [sys.executable, "-P", "-c", _START, os.path.abspath(dolfinx_tamed.__path__[0])],
            input=pickle.dumps((request, x)),
            cwd=scratch,
            env=environment,
            capture_output=True,
        )
    if child.returncode:
        raise InputError("its reader stopped: it is damaged, or memory ran out. Write it again.")
    if isinstance(answer := pickle.loads(child.stdout), str):
        raise InputError(answer)
    return answer  # type: ignore[no-any-return]


def main() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints is no answer
    answer: object
    try:
        with np.errstate(all="ignore"):
            answer = _answer(*pickle.load(sys.stdin.buffer))
    except (InputError, Fault) as error:
        answer = str(error)
    except ImportError as error:
        answer = f"it cannot be read without the Python package {error.name}. Install that."
    except Exception as error:
        answer = f"it cannot be read ({shorten(error, 200)}). Write it again, or as a .vtu file."
    with answers:
        pickle.dump(answer, answers)


def _answer(request: Request, x: AnyArray) -> Sampled:
    from dolfinx_tamed.reading.mesh_fields import read  # which the parent must not import

    return sample(read(request.path, request.wanted, request.usual), request.target, x)
