"""The eigenfunctions of −Δ on a box: products of sines and cosines along the axes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.space.nodes import FREE, Nodes


class Ends(IntEnum):
    """The conditions at the two ends of an axis. waves.c has the same list."""

    ZERO_ZERO = 0
    FLAT_FLAT = 1
    ZERO_FLAT = 2
    FLAT_ZERO = 3
    PERIODIC = 4


@dataclass(frozen=True)
class Axis:
    """The eigenfunctions of one axis, numbered from 0."""

    number: int
    lower: float
    length: float
    ends: Ends

    def half_waves(self, j: NDArray[np.int64]) -> NDArray[np.floating]:
        """How many half wavelengths fit in the axis."""
        if self.ends == Ends.PERIODIC:  # 1, cos, sin, cos, sin, …
            return 2.0 * ((j + 1) // 2)
        return j + {Ends.ZERO_ZERO: 1.0, Ends.FLAT_FLAT: 0.0}.get(self.ends, 0.5)

    def eigenvalue(self, j: NDArray[np.int64]) -> NDArray[np.floating]:
        return (math.pi * self.half_waves(j) / self.length) ** 2

    def amplitude(self, j: NDArray[np.int64]) -> NDArray[np.float64]:
        """The factor that normalises a wave in L²."""
        return np.sqrt(np.where(self.half_waves(j) > 0, 2, 1) / self.length)

    def angle(self, x: NDArray[np.float64]) -> NDArray[np.float64]:
        return math.pi * (x - self.lower) / self.length

    def table(self, x: NDArray[np.float64], count: int) -> NDArray[np.float64]:
        """The first waves, with amplitude 1, in a row for each point."""
        j = np.arange(count)
        sine = np.full(count, self.ends in (Ends.ZERO_ZERO, Ends.ZERO_FLAT))
        if self.ends == Ends.PERIODIC:
            sine = (j > 0) & (j % 2 == 0)
        phase = np.outer(self.angle(x), self.half_waves(j))
        return np.where(sine, np.sin(phase), np.cos(phase))


def sine_axes(nodes: Nodes) -> list[Axis]:
    """The axes of the bounding box, with zero at every end."""
    return [_axis(nodes, number, Ends.ZERO_ZERO) for number in nodes.geometry.axes]


def fitted_axes(nodes: Nodes) -> list[Axis] | None:
    """The axes with the problem's conditions, if it is on a box with one condition a face."""
    geometry, axes = nodes.geometry, []
    if not geometry.fills_box:
        return None
    for number in geometry.axes:
        flat = []
        for side in (0, 1):
            free = nodes.facet_part[geometry.on_face(number, side)] == FREE
            flat.append(nodes.comm.allreduce(bool(free.all()), MPI.LAND))
            if not flat[-1] and nodes.comm.allreduce(bool(free.any()), MPI.LOR):
                return None
        name = "_".join("FLAT" if end else "ZERO" for end in flat)
        axes.append(_axis(nodes, number, Ends["PERIODIC" if number in nodes.periodic else name]))
    return axes


def lowest_modes(
    axes: Sequence[Axis], modes: int | Sequence[int]
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Each mode's wave along each axis, and its eigenvalue: rising, then in lexicographic order."""
    counts = _enough(axes, modes) if isinstance(modes, int) else list(modes)
    if len(counts) != len(axes):
        raise InputError(
            f"noise.modes = {counts}: give one count in all, or one for each of {len(axes)} axes."
        )
    waves = np.indices(counts).reshape(len(axes), -1)
    lam = np.sum([axis.eigenvalue(j) for axis, j in zip(axes, waves, strict=True)], axis=0)
    order = np.argsort(lam, kind="stable")
    level = np.concatenate([[0], np.cumsum(np.diff(lam[order]) > 1e-12 * lam[order][1:])])
    order = order[np.lexsort([order, level])][: modes if isinstance(modes, int) else None]
    return waves[:, order], lam[order]


def _enough(axes: Sequence[Axis], modes: int) -> list[int]:
    """Counts per axis that take in the lowest modes."""
    steps = [axis.eigenvalue(np.arange(modes)) - axis.eigenvalue(np.arange(1)) for axis in axes]
    reach = min((math.pi / axis.length) ** 2 for axis in axes)
    while True:
        near = [step[step <= reach * (1 + 1e-6)] for step in steps]
        if np.count_nonzero(sum(np.ix_(*near)) <= reach) >= modes:
            return [len(step) for step in near]
        reach *= 1.5


def _axis(nodes: Nodes, number: int, ends: Ends) -> Axis:
    geometry = nodes.geometry
    return Axis(number, float(geometry.box[0, number]), float(geometry.lengths[number]), ends)
