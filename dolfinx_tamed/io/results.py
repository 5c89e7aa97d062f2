"""Write a study's result to a folder."""

import json
import math
import platform
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np

from dolfinx_tamed import __version__
from dolfinx_tamed.environment import gmsh_version
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.io.fields import LEAST, FieldFile
from dolfinx_tamed.io.folder import spare_name
from dolfinx_tamed.io.names import parts_of
from dolfinx_tamed.io.ownership import Record, describe, write_files
from dolfinx_tamed.io.point_values import named
from dolfinx_tamed.io.tables import as_csv
from dolfinx_tamed.parallel import on_root, together
from dolfinx_tamed.reading.record import RESULT
from dolfinx_tamed.sampling.results import Result
from dolfinx_tamed.studies.convergence import ConvergenceResult

FORMAT = 1


def save(result: Result, folder: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> None:
    """Write a result as the command line does, replacing its own earlier files of the same names.

    Call it on all the ranks of `comm`.

    Raises:
        InputError: Another's file has one of the names. The result is then in a new subfolder.
    """
    write_result(result, Path(folder), comm, {"timing": vars(result.timing)}, ".vtkhdf")


def write_result(
    result: Result, folder: Path, comm: MPI.Comm, context: dict[str, Any], suffix: str | None
) -> None:
    """The work is done by now, so it is kept even if a file of the user's is in the way."""

    def find() -> tuple[list[Path], Path]:
        planned = [folder / name for name in (*tables, RESULT)]
        for name in result.fields() if suffix else ():
            planned += parts_of(folder / f"{name}{suffix}")
        found = Record(folder).in_the_way(planned)
        return found, spare_name(folder / "result", "new") if found else folder

    with together(comm):
        tables = _tables(result) if comm.rank == 0 else {}
    in_the_way, target = on_root(comm, find)
    on_root(comm, lambda: write_files(target, tables))
    _write_the_rest(result, target, comm, context, suffix)
    if in_the_way:
        raise InputError(f"{describe(in_the_way)} So the result is saved in {target}.")


def _tables(result: Result) -> dict[str, bytes]:
    files = {f"{name}.csv": as_csv(table) for name, table in result.tables().items()}
    if isinstance(result, ConvergenceResult):
        files["convergence.txt"] = f"{result}\n".encode()
        files["convergence.tex"] = result.latex().encode()
    return files


def _write_the_rest(
    result: Result, folder: Path, comm: MPI.Comm, context: dict[str, Any], suffix: str | None
) -> None:
    """result.json comes last, so a folder that has one is complete."""
    summary = result.summary()
    with together(comm):
        for name, field in result.fields().items() if suffix else ():
            # Every group of ranks has the field, and the first one writes it.
            first, *_ = named(field).values()
            if first.function_space.mesh.comm.allreduce(comm.rank, MPI.MIN) == 0:
                file = FieldFile(folder / f"{name}{suffix}", field, LEAST.get(name))
                file.write(summary["t"])
                file.close()
    head = {"format": FORMAT, "command": result.command, **summary}
    document = _strict(head | context | {"ranks": comm.size, "versions": _versions()})
    text = json.dumps(document, indent=1, allow_nan=False)
    on_root(comm, lambda: write_files(folder, {RESULT: f"{text}\n".encode()}))


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def _versions() -> dict[str, str | None]:
    return {
        "dolfinx_tamed": __version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "numpy": np.__version__,
        "gmsh": gmsh_version(),
        "python": platform.python_version(),
    }
