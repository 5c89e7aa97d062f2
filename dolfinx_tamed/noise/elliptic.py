"""Noise of full rank: a white load vector, then solves with M + bK."""

import math
from collections.abc import Iterator
from copy import copy
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.linalg.solver import LinearSolver
from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.native.program import Program, Slots
from dolfinx_tamed.noise.base import Noise
from dolfinx_tamed.noise.streams import Brownian, Normals
from dolfinx_tamed.noise.white_load import white_load

type Stage = list[tuple[float, float]]  # Σ weight · (M + bK)⁻¹, as pairs (weight, b)

MAX_NODES_FOR_VARIANCE = 20_000
_DRAWS = 32
_MARGIN = 1.2  # for a peak that the search has missed


class EllipticNoise(Noise):
    """Stages applied in turn to a load vector with covariance M, with a product by M between.

    Args:
        stiffness: In place of the Laplacian's K.
    """

    def __init__(
        self,
        problem: FieldProblem,
        name: str,
        stages: list[Stage],
        lumped: bool,
        stiffness: sp.csr_array | None = None,
    ) -> None:
        super().__init__(problem, name)
        self._stiffness, self._accelerate = stiffness, True
        self._stages, self._lumped = stages, lumped
        self.peak_is_estimated = name == "matern"
        self.indices, self._load = white_load(problem, lumped)
        self._solvers: dict[float, LinearSolver] = {}
        self._variance: NDArray[np.float64] | None = None
        self._peak: float | None = None

    @cached_property
    def unaccelerated(self) -> EllipticNoise:
        """The same noise, by PETSc's own solvers."""
        plain = copy(self)
        plain._accelerate, plain._solvers = False, {}
        return plain

    def fields(self, normals: NDArray[np.float64]) -> NDArray[np.float64]:
        loads = (self.problem.nodes.sum_ghosts(self._load @ row) for row in normals)
        return np.array([self._smooth(load) for load in loads])

    def add_to(self, program: Program, normals: Slots, target: Slots) -> None:
        from dolfinx_tamed.native.cholesky import add_solve

        matrices, size = self.problem.matrices, len(target)
        source, load = normals, sp.csr_array(self._load, copy=True)
        load.sum_duplicates()
        for stage in self._stages:
            result = target if stage is self._stages[-1] else program.allocate(size)
            terms = [result] if len(stage) == 1 else [program.allocate(size) for _ in stage]
            for (weight, b), term in zip(stage, terms, strict=True):
                add_solve(program, self._matrix(b), weight * load, source, term)
            if len(stage) > 1:
                total = sp.hstack([sp.eye_array(size)] * len(terms))
                program.product(total, np.concatenate(terms), result)
            source, load = result, matrices.consistent_mass

    def variance(self) -> NDArray[np.float64]:
        """Exact, near the boundary too, at the price of a solve for each node."""
        nodes, matrices = self.problem.nodes, self.problem.matrices
        remedy = 'Use calculus = "ito" with method = "tamed-euler"'
        if self.name == "white":
            raise InputError(
                'noise.basis = "white" has no finite variance at a point, which Stratonovich '
                f"noise and tamed-milstein need. {remedy}, or set noise.cutoff."
            )
        if nodes.total > MAX_NODES_FOR_VARIANCE:
            what, alike = 'noise.basis = "matern"', 'basis = "kernel"'
            if self.basis == "white":
                what = "noise.cutoff"
                alike = 'modes with spectrum = "1 / (1 + ℓ**2 * lam)**2", where ℓ is the cutoff'
            raise InputError(
                f"With {what}, Stratonovich noise and tamed-milstein work up to "
                f"{MAX_NODES_FOR_VARIANCE} nodes, and the mesh has {nodes.total}. {remedy}, or "
                f"{alike}."
            )
        if self._variance is None:
            numbers = nodes.starts[nodes.comm.rank] + np.arange(nodes.count)
            squares = np.empty(nodes.total)
            for node in range(nodes.total):
                response = self._smooth((numbers == node).astype(float))
                squares[node] = response @ (matrices.consistent_mass @ matrices.extend(response))
            nodes.comm.Allreduce(MPI.IN_PLACE, squares)
            self._variance = squares[numbers]
        return self._variance

    def peak_variance(self) -> float:
        """A bound for white noise. Else from the exact variance at the likeliest nodes."""
        if self._peak is None:
            self._peak = (
                _MARGIN * max(self._search(score) for score in self._signs_of_a_peak())
                if self.peak_is_estimated
                else self._white_peak()
            )
        return self._peak

    def coupled_to(self, fine: Noise) -> Noise:
        """Restrict the fine load vector, which has covariance Pᵀ M_fine P = M."""
        if self._lumped:
            raise InputError(
                'noise.basis = "white" with assembly = "lumped" cannot share a path between '
                'meshes, since the lumped masses are not nested. Use assembly = "nodal", or set '
                "noise.cutoff."
            )
        assert isinstance(fine, EllipticNoise)
        coupled = copy(self)
        coupled.indices = fine.indices
        coupled._load = sp.csr_array(fine.problem.prolongation(self.problem).T @ fine._load)
        return coupled

    def close(self) -> None:
        while self._solvers:
            self._solvers.popitem()[1].close()

    def _white_peak(self) -> float:
        problem = self.problem
        lightest = problem.comm.allreduce(problem.matrices.weights.min(initial=np.inf), MPI.MIN)
        return float((1 if self._lumped else problem.dofs.lumping_ratio) / lightest)

    def _signs_of_a_peak(self) -> Iterator[NDArray[np.float64]]:
        """Scores that are high where cells are small, in corners, and in thin parts."""
        nodes, matrices = self.problem.nodes, self.problem.matrices
        yield 1 / matrices.weights
        # Walls reflect the field. Smoothing moves a coordinate most where several of them meet.
        if axes := [axis for axis in nodes.geometry.axes if axis not in nodes.periodic]:
            x = nodes.x[axes] - nodes.geometry.box[0, axes, None]
            moved = [self._smooth(matrices.consistent_mass @ matrices.extend(row)) for row in x]
            gain = math.prod(sum(weight for weight, _ in stage) for stage in self._stages)
            yield np.linalg.norm(np.array(moved) - gain * x, axis=0)
        if not nodes.geometry.fills_box:
            normals = Normals(self.indices)
            draws = (self.fields(normals.draw(Brownian(), k, 0)[None])[0] for k in range(_DRAWS))
            yield sum((draw**2 for draw in draws), np.zeros(nodes.count))

    def _search(self, score: NDArray[np.float64]) -> float:
        """The greatest variance at a few nodes of high score that lie apart."""
        nodes, matrices, peak = self.problem.nodes, self.problem.matrices, 0.0
        for _ in range(2**nodes.geometry.dim):  # as many as a box has corners
            # Rounding depends on the partition, so labels decide among near ties.
            is_top = score >= (1 - 1e-5) * nodes.comm.allreduce(score.max(initial=0), MPI.MAX)
            label = nodes.comm.allreduce(nodes.labels[is_top].max(initial=-1), MPI.MAX)
            load = (nodes.labels == label).astype(float)
            response = self._smooth(load)
            square = response @ (matrices.consistent_mass @ matrices.extend(response))
            variance, height = nodes.comm.allreduce(np.array([square, response @ load]))
            peak = max(peak, float(variance))
            score = score * (1 - response / (height or 1)).clip(0, 1)
        return peak

    def _matrix(self, b: float) -> sp.csr_array:
        if self._stiffness is None:
            return self.problem.matrices.combine(1, b, self._lumped)
        return self.problem.matrices.consistent_mass + b * self._stiffness

    def _smooth(self, load: NDArray[np.float64]) -> NDArray[np.float64]:
        matrices = self.problem.matrices
        if self._lumped:
            return load / matrices.weights
        for stage in self._stages:
            field = np.zeros(len(load))
            for weight, b in stage:
                if b not in self._solvers:
                    layout, matrix, sums = matrices.layout, self._matrix(b), matrices.integrals
                    self._solvers[b] = LinearSolver(
                        layout, matrix, False, None, 1e-10, sums, accelerate=self._accelerate
                    )
                term = np.zeros(len(load))
                self._solvers[b].solve(load, term)
                field += weight * term
            if stage is not self._stages[-1]:
                load = matrices.consistent_mass @ matrices.extend(field)
        return field


def white_noise(problem: FieldProblem, lumped: bool) -> EllipticNoise:
    """The L² projection of white noise. Its load vector has the scheme's own M as covariance."""
    return EllipticNoise(problem, "white", [[(1.0, 0.0)]], lumped)
