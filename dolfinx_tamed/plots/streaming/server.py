"""The child process: it opens one field file, and answers requests for what a picture needs."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.plots.streaming.coarsened import coarsened
from dolfinx_tamed.plots.streaming.sampled import Box, Sampled, box_of, degree_of
from dolfinx_tamed.reading.source import Rows, is_curved

_READERS = {".vtkhdf": "vtkhdf", ".xdmf": "xdmf", ".bp": "vtx"}


@dataclass(frozen=True)
class Limits:
    """What bounds the memory.

    Attributes:
        whole: The most straight pieces of a mesh that is drawn as it is.
        chunk: The rows read at a time.
        samples: The size of the grid that stands for a larger mesh. A curved surface keeps a
            quarter as many points.
    """

    whole: int = 600_000
    chunk: int = 2**17
    samples: int = 1_000_000


@dataclass(frozen=True)
class Mesh:
    dim: int
    points: AnyArray
    cells: AnyArray
    is_coarsened: bool = False


class Reader:
    def open(self, path: Path, limits: Limits) -> dict[str, Sequence[float]]:
        """The times of each array, by its name."""
        self._source = import_module(f"dolfinx_tamed.reading.{_READERS[path.suffix]}").read(path)
        self._limits = limits
        self._take: Callable[[Rows], list[AnyArray]] | None = None
        return dict(self._source.times)

    def mesh(self) -> Mesh | Box:
        """A small mesh itself. For a large one, a coarser surface or the box of its samples."""
        source, limits = self._source, self._limits
        degree = degree_of(source.dim, source.cells.read(0, 1).shape[1])
        if max(source.cells.count * degree**source.dim, source.points.count / 2) > limits.whole:
            box = box_of(source, limits.chunk)
            if not is_curved(source.dim, box.high - box.low):
                self._take = Sampled(source, limits.chunk, limits.samples)
                return box
            numbers, x, cells = coarsened(source, box, limits.chunk, limits.samples // 4)
            self._take = lambda frame: [frame.take(numbers, limits.chunk)]
            return Mesh(source.dim, x, cells, is_coarsened=True)
        kept: AnyArray | slice = slice(None)
        x, cells = source.points.whole(), np.vstack(list(source.cell_chunks(limits.chunk)))
        if not (np.isfinite(x).all() and np.ptp(x, axis=0).any()):
            raise ValueError("its points are not those of a mesh")
        if source.ids:  # or each rank's part would get an outline
            _, kept, merged = np.unique(source.ids.whole().ravel(), True, True)
            x, cells = x[kept], merged[cells]
            cells = cells[np.unique(np.sort(cells), axis=0, return_index=True)[1]]
        self._take = lambda frame: [frame.whole()[kept]]
        return Mesh(source.dim, np.pad(x, [(0, 0), (0, 3 - x.shape[1])]), cells)

    def values(self, name: str, number: int) -> list[AnyArray]:
        """On what `mesh` gave."""
        if self._take is None:  # this reader follows one that stopped
            self.mesh()
        assert self._take
        return self._take(self._source.frame(name, number))

    def range(self, name: str, number: int) -> list[float]:
        """The least and greatest of all the frame's finite values, if it has any."""
        low, high = math.inf, -math.inf
        for _, values in self._source.frame(name, number).chunks(self._limits.chunk):
            finite = values[np.isfinite(values)]
            low, high = finite.min(initial=low), finite.max(initial=high)
        return [float(low), float(high)] if low <= high else []

    def usual(self, name: str, number: int) -> tuple[float, int, int]:
        """The commonest value, about how many points have it, and how many there are."""
        tally: Counter[float] = Counter()
        for _, chunk in self._source.frame(name, number).chunks(self._limits.chunk):
            values, counts = np.unique(chunk, return_counts=True)
            tally[float(values[counts.argmax()])] += int(counts.max())
        return *tally.most_common(1)[0], self._source.points.count


_reader = Reader()


def answer(method: str, *arguments: Any) -> Any:
    return getattr(_reader, method)(*arguments)


def explain(error: Exception) -> str:
    """It follows "cannot be read"."""
    if isinstance(error, ImportError) and error.name:
        return (
            f"without the Python package {error.name}. Install that with pip or conda, or open "
            "the file in ParaView."
        )
    detail = " ".join(re.sub(r"\x1b\[[\d;]*m", "", str(error) or type(error).__name__).split())
    return (
        f"({detail[:200]}). If a run is writing it, try again. Otherwise write it again with "
        "--resume."
    )
