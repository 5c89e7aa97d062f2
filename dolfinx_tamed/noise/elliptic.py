"""Noise of full rank: a white load vector, then solves with M + bK."""

from copy import copy

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.native.program import Program, Slots
from dolfinx_tamed.noise.base import Noise
from dolfinx_tamed.noise.streams import Brownian, Normals
from dolfinx_tamed.noise.white_load import white_load
from dolfinx_tamed.space.solver import LinearSolver

type Stage = list[tuple[float, float]]  # Σ weight · (M + bK)⁻¹, as pairs (weight, b)

MAX_NODES_FOR_VARIANCE = 20_000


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
        peak: float,
        stiffness: sp.csr_array | None = None,
    ) -> None:
        super().__init__(problem, name)
        self._stiffness = stiffness
        self._stages, self._lumped, self._peak = stages, lumped, peak
        self.peak_is_estimated = name == "matern"
        self.indices, self._load = white_load(problem, lumped)
        self._solvers: dict[float, LinearSolver] = {}
        self._variance: NDArray[np.float64] | None = None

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
        if self.peak_is_estimated and not self.problem.geometry.fills_box:
            # A thin domain reflects the field more often than its bounding box shows.
            normals = Normals(self.indices)
            squares = sum(
                self.fields(normals.draw(Brownian(), k, 0)[None])[0] ** 2 for k in range(32)
            )
            return max(
                self._peak,
                self.problem.comm.allreduce(1.5 * np.max(squares, initial=0) / 32, MPI.MAX),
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
                    self._solvers[b] = LinearSolver(
                        matrices.layout,
                        self._matrix(b),
                        False,
                        rtol=1e-10,
                        row_sums=matrices.integrals,
                    )
                term = np.zeros(len(load))
                self._solvers[b].solve(load, term)
                field += weight * term
            if stage is not self._stages[-1]:
                load = matrices.consistent_mass @ matrices.extend(field)
        return field


def white_noise(problem: FieldProblem, lumped: bool) -> EllipticNoise:
    """The L² projection of white noise. Its load vector has the scheme's own M as covariance."""
    return EllipticNoise(problem, "white", [[(1.0, 0.0)]], lumped, white_peak(problem, lumped))


def white_peak(problem: FieldProblem, lumped: bool) -> float:
    """A bound for the variance of white noise at a node."""
    lightest = problem.comm.allreduce(problem.matrices.weights.min(initial=np.inf), MPI.MIN)
    return float((1 if lumped else problem.dofs.lumping_ratio) / lightest)
