"""Noise whose modes are the exact eigenfunctions of a box."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.errors import warn
from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.native.program import Program, Slots
from dolfinx_tamed.noise.base import Noise
from dolfinx_tamed.noise.box_modes import Axis, Ends, lowest_modes
from dolfinx_tamed.noise.separable import Scattered, series
from dolfinx_tamed.noise.spectrum import spectrum


class BoxNoise(Noise):
    """Sines, cosines or Fourier modes, less those that the mesh cannot resolve."""

    def __init__(self, problem: FieldProblem, axes: list[Axis], modes: int | Sequence[int]) -> None:
        super().__init__(problem, "sine" if all(a.ends == Ends.ZERO_ZERO for a in axes) else "box")
        self._axes = axes
        waves, lam = lowest_modes(axes, modes)
        k = {a.number: np.sqrt(a.eigenvalue(j)) for a, j in zip(axes, waves, strict=True)}
        q = spectrum(problem, len(lam), lam, k)
        cell = problem.dofs.spacing
        resolved = np.ones(len(lam), bool)
        for axis, j in zip(axes, waves, strict=True):
            resolved &= axis.half_waves(j) * cell[axis.number] < axis.length * (1 - 1e-9)
        if not resolved.all():
            percent = float(f"{100 * q[~resolved].sum() / (q.sum() or 1):.2g}")
            warn(
                f"{np.sum(~resolved)} of the {len(lam)} noise modes are too fine for the mesh and "
                f"would alias, so they are left out ({percent:g}% of the trace). Refine the "
                "mesh, or lower noise.modes.",
                coarse_mesh=True,
            )
        self.indices = np.flatnonzero(resolved)
        self.eigenvalues, self.spectrum = lam[resolved], q[resolved]
        self._waves = waves[:, resolved]
        self._counts = (self._waves.max(axis=1, initial=0) + 1).tolist()
        amplitudes = [axis.amplitude(j) for axis, j in zip(axes, self._waves, strict=True)]
        self._weights = np.sqrt(self.spectrum) * np.prod(amplitudes, axis=0)
        self._places = np.ravel_multi_index(tuple(self._waves), self._counts)
        self._series = series(axes, self._counts, problem.nodes)
        if isinstance(self._series, Scattered):  # as many as keep their coefficients in cache
            self.steps_at_once = min(max(2048 // math.prod(self._counts), 1), 8)

    def fields(self, normals: NDArray[np.float64]) -> NDArray[np.float64]:
        coefficients = np.zeros((len(normals), math.prod(self._counts)))
        coefficients[:, self._places] = normals * self._weights
        if isinstance(self._series, Scattered):
            return self._series(coefficients)
        if len(normals) == 1:
            return self._series(coefficients[0])[None]
        return np.array([self._series(row) for row in coefficients])

    def add_to(self, program: Program, normals: Slots, target: Slots) -> None:
        if len(normals):
            entries = (self._weights, (self._places, np.arange(len(normals))))
            spread = sp.csr_array(entries, shape=(math.prod(self._counts), len(normals)))
            self._series.add_to(program, program.product(spread, normals), target)
        else:
            program.scale(np.zeros(len(target)), program.allocate(1).repeat(len(target)), target)

    def variance(self) -> NDArray[np.float64]:
        # A wave squared is (1 ± cos 2θ)/2, so this too is a separable series.
        squares = np.zeros(self._counts)
        squares[tuple(self._waves)] = self._weights**2
        for axis in self._axes:
            j = np.arange(len(squares))
            doubled = np.rint(2 * axis.half_waves(j)).astype(int)
            signs = 2 * axis.table(np.array([axis.lower]), len(j))[0] - 1
            entries = (np.r_[signs, 0 * j + 1] / 2, (np.r_[doubled, 0 * j], np.r_[j, j]))
            squared = sp.csr_array(entries) @ squares.reshape(len(j), -1)
            squares = squared.T.reshape(*squares.shape[1:], -1)
        cosines = [Axis(a.number, a.lower, a.length, Ends.FLAT_FLAT) for a in self._axes]
        total = series(cosines, squares.shape, self.problem.nodes)
        return np.maximum(total(np.ascontiguousarray(squares).ravel()), 0)
