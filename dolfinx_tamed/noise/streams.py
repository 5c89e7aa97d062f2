"""The standard normals behind every Brownian increment. normals.c defines them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.model.values import settle, whole
from dolfinx_tamed.native.compiler import ffi, kernels, pointer
from dolfinx_tamed.native.program import Program, Slots

MAX_SAMPLE = 2**32 - 1
MAX_NORMALS = 2**33  # in one step
MAX_STEPS = 2**47
_FIELD = 0x100  # from the streams of one field to those of the next
_INITIAL_DATA = 0x4000  # added to a stream's number for its random initial data


@dataclass(frozen=True)
class Brownian:
    """Independent Brownian motions for each sample and index, and a way to step through them.

    Attributes:
        stream: Streams are independent of each other. Level l of `mlmc` uses stream l.
        merge: One step of the scheme spans this many steps of the stream.
        split: Two steps of the scheme share one step of the stream.
    """

    seed: int = 0
    stream: int = 0
    merge: int = 1
    split: bool = False

    def __post_init__(self) -> None:
        settle(self, seed=whole(self.seed, "run.seed", 0, 2**64 - 1))

    @cached_property
    def c(self) -> Any:
        return ffi.new("tamed_brownian *", (self.seed, self.stream, self.merge, int(self.split)))

    def of_field(self, number: int) -> Brownian:
        """The independent copy for a field of a system. That of the first is this one."""
        return replace(self, stream=self.stream + number * _FIELD) if number else self

    @property
    def for_initial_data(self) -> Brownian:
        return Brownian(self.seed, self.stream | _INITIAL_DATA)


class Normals:
    """The normals with some indices. Mode m has the index m − 1."""

    def __init__(self, indices: NDArray[np.int64]) -> None:
        pairs, pair = np.unique(indices // 2, return_inverse=True)
        assert pairs.max(initial=0) < MAX_NORMALS / 2
        self._pairs = pairs.astype(np.uint32)
        self._places = pair + len(pairs) * (indices % 2)
        self._samples = np.zeros_like(self._pairs)
        self._values = np.zeros((2, len(pairs)))
        self._pointers = [pointer(array) for array in (self._pairs, self._samples, *self._values)]

    def draw(self, brownian: Brownian, sample: int, step: int) -> NDArray[np.float64]:
        """The increments from `step` to the next, over the square root of its length."""
        self._samples[:] = sample
        kernels().tamed_normals(brownian.c, step, len(self._pairs), *self._pointers)
        return self._values.take(self._places)

    def add_to(self, program: Program, field: int = 0) -> Slots:
        """Append the same draw to a batch's program."""
        slots = program.allocate(max(2 * len(self._pairs), 1))
        program.add(
            "NORMALS", n=len(self._pairs), data=self._pairs, target=slots, stride=field * _FIELD
        )
        return slots[self._places]
