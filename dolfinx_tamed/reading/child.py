"""A file's point field at given points, by a process of its own.

h5py cannot be imported once PETSc has loaded another HDF5, and readers may crash on a bad file.
"""

import hashlib
import os
import pickle
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import dolfinx_tamed
from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.meshes.readers.raw import Fault
from dolfinx_tamed.reading.names import choose
from dolfinx_tamed.reading.source import Array, Rows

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
    """The last frame of a field, for a mesh of `dim` dimensions with `gdim` coordinates."""

    path: Path
    wanted: str | None
    usual: str
    dim: int
    gdim: int


def ask(request: Request, x: Array) -> tuple[Array, str]:
    """The values at these rows, and a digest of the whole field."""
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


def _answer(request: Request, x: Array) -> tuple[Array, str]:
    from dolfinx_tamed.reading.mesh_fields import read  # which the parent must not import
    from dolfinx_tamed.reading.transfer import CHUNK, transfer

    source = read(request.path)
    names = [name for name, times in source.times.items() if times]
    name = choose(names, request.wanted, request.usual, "point field")
    if source.dim != request.dim:
        raise InputError(f"its mesh is {source.dim}D. Give a field on a {request.dim}D mesh.")
    frame, digest = source.frame(name, len(source.times[name]) - 1), hashlib.sha256()
    low, high = np.full(3, np.inf), np.full(3, -np.inf)
    for start, points in source.points.chunks(CHUNK):
        points, values = _in_3d(points), frame.read(start, start + len(points))
        low, high = np.minimum(low, points.min(axis=0)), np.maximum(high, points.max(axis=0))
        digest.update((np.c_[points, values] + 0.0).astype("<f8").tobytes())
    # As when a mesh is read, coordinates that are constant are dropped.
    axes = np.flatnonzero(high - low > 1e-9 * (high - low).max())
    axes = axes if len(axes) == request.gdim else np.arange(3)
    kept = Rows(source.points.count, lambda a, b: _in_3d(source.points.read(a, b))[:, axes])
    rounding = 1e-12 * (high - low).max() + 1e-14 * abs(np.r_[low[axes], high[axes]]).max()
    values, outside = transfer(source, kept, frame, x[:, : len(axes)], rounding)
    if outside.any():
        box = " × ".join(f"[{low[k]:g}, {high[k]:g}]" for k in axes[: request.gdim])
        raise InputError(
            f"the node at {_place(x[outside][0], request)} is well outside its mesh, which lies in "
            f"{box}. Give a field that covers this mesh, in the same units."
        )
    if (bad := ~np.isfinite(values)).any():
        raise InputError(
            f"{name} is not finite at {_place(x[bad][0], request)}, or has two values there. Give "
            "one finite number at each point."
        )
    return values, digest.hexdigest()[:12]


def _in_3d(points: Array) -> Array:
    return np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])


def _place(point: Array, request: Request) -> str:
    return f"({', '.join(f'{c:g}' for c in point[: request.gdim])})"
