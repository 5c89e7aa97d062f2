"""Field series for ParaView and pyvista."""

import errno
import os
import resource
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import dolfinx.io
from dolfinx import fem

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.io.folder import writing
from dolfinx_tamed.io.journal import Journal
from dolfinx_tamed.io.point_values import PointValues
from dolfinx_tamed.io.vtk_series import VtkSeries
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.parallel import on_root, together
from dolfinx_tamed.sampling.observers import Observer

SUFFIXES = {"vtkhdf": ".vtkhdf", "xdmf": ".xdmf", "vtx": ".bp"}
# Between its nodes, a polynomial through variances may be negative.
LEAST = {"variance": 0.0}


class FieldFile:
    """The values of one function at a series of times, in the format that the suffix names."""

    def __init__(self, path: Path, u: fem.Function, least: float | None = None) -> None:
        self._path, self._comm = path, u.function_space.mesh.comm
        if path.suffix == ".bp" and not dolfinx.has_adios2:
            raise InputError('output.format = "vtx": this DOLFINx has no ADIOS2. Use "vtkhdf".')
        # XDMF has no cubic triangles or tetrahedra that a viewer could read.
        self._values = PointValues(u, 2 if path.suffix == ".xdmf" else None, least)
        self._shown = self._values.function
        self._mesh = self._shown.function_space.mesh
        geometry = self._mesh.geometry
        self._points = geometry.index_map().size_global
        cells = self._mesh.topology.index_map(self._mesh.topology.dim).size_global
        with self._writing(24 * self._points + 9 * cells * (geometry.dofmaps[0].shape[1] + 1)):
            self._file = self._create()

    def write(self, t: float) -> None:
        with self._writing(8 * self._points):
            self._values.update()
            if self._path.suffix == ".xdmf":
                self._file.write_function(self._shown, t)
            else:
                self._file.write(t)

    def close(self) -> None:
        self._file.close()

    def _create(self) -> Any:
        if self._path.suffix == ".vtkhdf":
            return VtkSeries(self._path, self._shown)
        if self._path.suffix == ".bp":
            policy = dolfinx.io.VTXMeshPolicy.reuse
            return dolfinx.io.VTXWriter(self._comm, self._path, [self._shown], "BP4", policy)
        file = dolfinx.io.XDMFFile(self._comm, self._path, "w")
        file.write_mesh(self._mesh)
        return file

    @contextmanager
    def _writing(self, size: int) -> Iterator[None]:
        on_root(self._comm, lambda: _require_room(self._path, size))
        with together(self._comm), writing(self._path):
            try:
                yield
            except RuntimeError as error:
                raise OSError(str(error)) from error


def _require_room(path: Path, size: int) -> None:
    """Parallel HDF5 may crash or hang on a full disk, so it must never meet one."""
    size += 2**17  # for its own tables
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        if shutil.disk_usage(path.parent).free < size:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        data = path.with_suffix(".h5") if path.suffix == ".xdmf" else path
        limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
        if 0 <= limit < size + (data.stat().st_size if data.exists() else 0):
            raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))


class FieldWriter(Observer):
    """An observer that writes the state to a file.

    Args:
        path: Ends in .vtkhdf, .xdmf or .bp (VTX). With the last two, the final state also goes
            to last.vtkhdf, since pyvista cannot read them.
        every: The time between frames. By default there are up to 50.
        journal: Where a run with checkpoints keeps the copy of the frames from which it resumes.
            By default it is beside `path`.
    """

    def __init__(
        self,
        path: str | PathLike[str],
        every: float | None = None,
        journal: str | PathLike[str] | None = None,
    ) -> None:
        self.path, self.every = Path(path), every
        if self.path.suffix not in SUFFIXES.values():
            raise InputError(f"{self.path}: end its name in {' or '.join(SUFFIXES.values())}.")
        self._journal_path = Path(journal or f"{self.path}.frames")

    def start(self, problem: Problem) -> None:
        self._nodes, self._u = problem.nodes, fem.Function(problem.V, name="u")
        self._file = FieldFile(self.path, self._u)
        self._journal: Journal | None = None
        self._last: float | None = None

    def resume(self, times: Sequence[float]) -> None:
        self._journal = Journal(self._journal_path, self._nodes)
        for t, values in self._journal.replay(times):
            self._nodes.to_function(values, self._u)
            self._write(t)

    def handle(self, t: float, u: fem.Function) -> None:
        if self._journal:
            self._journal.append(t, self._nodes.from_function(u))
        self._u.x.array[:] = u.x.array
        self._write(t)

    def finish(self) -> None:
        self._file.close()
        if self.path.suffix != ".vtkhdf" and self._last is not None:
            FieldFile(self.path.with_name("last.vtkhdf"), self._u).write(self._last)

    def _write(self, t: float) -> None:
        self._file.write(t)
        self._last = t
