"""Field series for ParaView and pyvista."""

import bisect
import math
import sys
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path

import numpy as np
from dolfinx import fem

from dolfinx_tamed.discretisation.drivers import owners
from dolfinx_tamed.errors import InputError, warn
from dolfinx_tamed.io.checkpoint_files import JOURNAL, is_journal
from dolfinx_tamed.io.folder import writing
from dolfinx_tamed.io.journal import replay
from dolfinx_tamed.io.layouts import VtkHdf, Xdmf
from dolfinx_tamed.io.names import SUFFIXES
from dolfinx_tamed.io.point_values import Fields, PointValues, named
from dolfinx_tamed.io.series import Series
from dolfinx_tamed.io.series_files import SeriesFiles
from dolfinx_tamed.io.vtx import Vtx
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.parallel import on_root, together
from dolfinx_tamed.reading.record import CHECKPOINTS
from dolfinx_tamed.sampling.observers import Observer
from dolfinx_tamed.space.nodes import Nodes

_LAYOUTS = {".vtkhdf": VtkHdf, ".xdmf": Xdmf, ".bp": Vtx}
# Between its nodes, a polynomial through variances may be negative.
LEAST = {"variance": 0.0}


class FieldFile(Series):
    """A function, or several by name, at a series of times, in the format that the suffix names."""

    def __init__(
        self, path: Path, u: Fields, least: float | None = None, nodes: Nodes | None = None
    ) -> None:
        # XDMF has no cubic triangles or tetrahedra that a viewer could read.
        values = PointValues(u, 2 if path.suffix == ".xdmf" else None, least, nodes)
        super().__init__(_LAYOUTS[path.suffix](path, values), values)


class FieldWriter(Observer):
    """An observer that writes the state to a file. A resumed run goes on in the same file.

    The array is named u. A system has one for each field, under its name. It replaces only a
    file that the package wrote, and that has not been changed since.

    Args:
        path: Ends in .vtkhdf, .xdmf or .bp (VTX). With the last two, the final state also goes
            to last.vtkhdf, since pyvista cannot read them.
        every: The time between frames. By default there are up to 50.
        journal: Where a run with checkpoints of format 1 kept a copy of its frames, by default
            beside `path`. Resuming moves them to `path`.
        increments: Write the noise's increment since the frame before, in place of the state. The
            array is named dW, or in a system dW_ and the name of the field that owns the noise.
    """

    def __init__(
        self,
        path: str | PathLike[str],
        every: float | None = None,
        journal: str | PathLike[str] | None = None,
        increments: bool = False,
    ) -> None:
        self.path, self.every, self.increments = Path(path), every, bool(increments)
        if self.path.suffix not in SUFFIXES.values():
            raise InputError(f"{self.path}: end its name in {' or '.join(SUFFIXES.values())}.")
        self._journal = Path(journal or f"{self.path}.frames")
        has_last = self.path.suffix != ".vtkhdf" and not self.increments
        self._last_path = self.path.with_name("last.vtkhdf") if has_last else None
        self._require_free()  # `passage` starts its observers only after its work

    def start(self, problem: Problem) -> None:
        self._nodes, self._handled = problem.nodes, sys.exception()
        on_root(self._nodes.comm, self._require_free)
        self._u = problem.to_functions(np.zeros(len(problem.fields) * problem.nodes.count))
        if self.increments:
            names = (
                ["dW"] if list(problem.fields) == ["u"] else [f"dW_{k}" for k in owners(problem)]
            )
            self._u = {name: fem.Function(problem.V, name=name) for name in names}
        self._file = FieldFile(self.path, self._u, nodes=self._nodes)
        self._last: float | None = None

    def resume(self, times: Sequence[float]) -> bool:
        stored = set[float]()

        def wanted(t: float) -> bool:
            stored.add(t)
            k = bisect.bisect(times, t)
            return any(
                math.isclose(t, near, rel_tol=1e-11) for near in times[max(k - 1, 0) : k + 1]
            )

        comm = self._nodes.comm
        has_journal = on_root(comm, lambda: is_journal(self._journal))
        if times and not has_journal:
            kept, damaged = self._reopen(wanted)
        else:
            self._file.create()
            kept, damaged = self._replay(wanted) if times else ([], [])
        with together(comm), writing(self._journal):
            if has_journal and comm.rank == 0:
                self._journal.unlink()
        # An increment reaches back to the frame before, so no frame may come or go between two.
        has_gaps = len(kept) < len(times) or sum(t <= max(kept, default=0) for t in stored) > len(
            kept
        )
        if self.increments and comm.allreduce(has_gaps):
            self._report([])
            self._file.create()
            return True
        if kept:
            self._file.load(-1)
            self._last = kept[-1]
        self._report(damaged)
        if (missing := len(times) - len(kept) - len(damaged)) > 0:
            warn(
                f"{missing} earlier frame(s) are not in {self.path}, so the field series lacks "
                "them. Was output.fields_every changed?"
            )
        return False

    def handle(self, t: float, u: Fields) -> None:
        if not self._file.is_open:
            self._file.create(resumable=False)
        for own, given in zip(named(self._u).values(), self._in_order(u), strict=True):
            own.x.array[:] = given.x.array
        self._last = None  # if the write fails, there is no room for last.vtkhdf either
        self._file.write(t)
        self._last = t

    def finish(self) -> None:
        self._file.close(finished=sys.exception() is self._handled)  # it also follows a failure
        if self._last_path and self._last is not None:
            last = FieldFile(self._last_path, self._u, nodes=self._nodes)
            try:
                last.write(self._last)
            finally:
                last.close()

    def _require_free(self) -> None:
        SeriesFiles(self.path).require_free(resuming=True)
        if self._last_path:
            SeriesFiles(self._last_path).require_free()

    def _report(self, damaged: list[float]) -> None:
        sentences = [
            f"The field series had changed since it was written, so a copy is kept as {copy}."
            for copy in self._file.copies
        ]
        if damaged:
            sentences[:0] = [
                f"{len(damaged)} earlier frame(s) of {self.path} are damaged, the first at "
                f"t = {damaged[0]:g}, so the field series lacks them."
            ]
        if sentences:
            warn(" ".join(sentences))

    def _in_order(self, u: Fields) -> list[fem.Function]:
        return [named(u)[name] for name in named(u if self.increments else self._u)]

    def _reopen(self, wanted: Callable[[float], bool]) -> tuple[list[float], list[float]]:
        kept, damaged = self._file.reopen(wanted)
        # A case's folder has one series, whose format may have been another.
        if self._journal != self.path.parent / CHECKPOINTS / JOURNAL:
            return kept, damaged
        others = [self.path.with_suffix(s) for s in SUFFIXES.values() if s != self.path.suffix]
        ours = (path for path in others if SeriesFiles(path).may_resume())
        for path in on_root(self._nodes.comm, lambda: list(ours)):
            other = FieldFile(path, self._u, nodes=self._nodes)
            if len((found := other.reopen(wanted))[0]) > len(kept):
                kept, damaged = found
                self._file.create()
                for number, t in enumerate(kept):
                    other.load(number)
                    self._file.write(t)
            self._file.copies += other.copies
            other.close()
            other.delete()
        return kept, damaged

    def _replay(self, wanted: Callable[[float], bool]) -> tuple[list[float], list[float]]:
        kept: list[float] = []
        damaged = []
        for t, values in replay(self._journal, self._nodes, wanted):
            if values is None:
                damaged.append(t)
            elif not kept or t > kept[-1]:
                self._nodes.to_function(values, self._u)
                self._file.write(t)
                kept.append(t)
        return kept, damaged
