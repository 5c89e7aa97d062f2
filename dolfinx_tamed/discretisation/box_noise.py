"""White noise on a box: each of the grid's waves has a standard normal coefficient."""

from copy import copy
from weakref import WeakKeyDictionary

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.box import Box, box_of
from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.native.program import Program, Slots
from dolfinx_tamed.noise.base import Noise
from dolfinx_tamed.noise.build import noise_of


class WhiteNoise(Noise):
    """Independent at the nodes, with the inverse of the trapezoid rule's weights as variances."""

    def __init__(self, problem: FieldProblem, lumped: Noise) -> None:
        super().__init__(problem, "white")
        self._box, self.indices = box_of(problem), lumped.indices
        self._fine: Box | None = None

    @property
    def has_small_tables(self) -> bool:
        """Those of `add_to`, which are dense along each axis."""
        return self._fine is None or (max(self._fine.shape) <= 600 and self._fine.free <= 100_000)

    def fields(self, normals: Array) -> Array:
        box, fine = self._box, self._fine
        values = normals / np.sqrt((fine or box).weights)
        if fine is None:
            return values
        fields = np.zeros((len(normals), len(box.order)))
        for field, row in zip(fields, values[:, fine.order[: fine.free]], strict=True):
            field[box.order[: box.free]] = box.backward(fine.forward(row)[*map(slice, box.shape)])
        return fields

    def add_to(self, program: Program, normals: Slots, target: Slots) -> None:
        box, fine = self._box, self._fine
        values = program.allocate(len(normals)) if fine else target
        program.scale((fine or box).weights ** -0.5, normals, values)
        if fine is None:
            return
        values = values[fine.order[: fine.free]]
        for line, finer in zip(box.lines, fine.lines, strict=True):
            n, source = len(line.free), values.reshape(len(finer.free), -1).T
            table = line.forward(np.eye(n)) / line.weights[line.free, None]
            table = finer.backward(np.pad(table, [(0, 0), (0, len(finer.free) - n)]))
            is_last = line is box.lines[-1]
            values = target[box.order[: box.free]] if is_last else program.allocate(len(source) * n)
            program.along_axis(table * finer.weights[finer.free], source, values.reshape(-1, n))

    def variance(self) -> Array:
        lumped = noise_of(self.problem, True)
        assert lumped
        return lumped.variance()  # which refuses

    def peak_variance(self) -> float:
        return float(1 / self._box.weights.min())

    def coupled_to(self, fine: Noise) -> Noise:
        """The waves that both grids have get the same coefficients."""
        coupled = copy(self)
        coupled.indices, coupled._fine = fine.indices, box_of(fine.problem)
        return coupled


_KEPT: WeakKeyDictionary[Noise, WhiteNoise] = WeakKeyDictionary()


def noise_for(problem: FieldProblem, scheme: Scheme) -> Noise | None:
    """The problem's noise under a scheme. Only white noise depends on the assembly."""
    noise = noise_of(problem, scheme.lumped, scheme.accelerate)
    if noise is None or not scheme.spectral or noise.name != "white":
        return noise
    if noise not in _KEPT:
        _KEPT[noise] = WhiteNoise(problem, noise)
    return _KEPT[noise]
