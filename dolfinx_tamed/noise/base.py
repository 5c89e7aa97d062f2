"""What a stepper needs of a noise."""

import weakref
from abc import ABC, abstractmethod

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.native.program import Program, Slots


class Noise(ABC):
    """A linear map from standard normals to W(1) at the nodes.

    Attributes:
        name: The basis, with "auto" settled. White noise with a cutoff is a "matern" field.
        indices: Which of the stream's normals this rank needs.
        eigenvalues: The modes' `lam`, if they have them.
        spectrum: The modes' q_m, if there are modes.
        steps_at_once: How many steps are worth making in one call of `fields`.
        share: For a truncated covariance, the share of its variance that is kept.
        peak_is_estimated: Whether the variance might exceed `peak_variance`.
    """

    indices: NDArray[np.int64]
    eigenvalues: NDArray[np.float64] | None = None
    spectrum: NDArray[np.float64] | None = None
    steps_at_once: int = 1
    share: float | None = None
    peak_is_estimated: bool = False

    def __init__(self, problem: FieldProblem, name: str) -> None:
        # A noise lives as long as its problem. A cycle would hold on to MPI communicators, of
        # which a process has only about 2,000.
        self._problem, self.name = weakref.ref(problem), name

    @property
    def problem(self) -> FieldProblem:
        problem = self._problem()
        assert problem is not None
        return problem

    @property
    def basis(self) -> str:
        """The `name` by which the user knows it."""
        spec = self.problem.noise
        return "white" if spec and spec.cutoff is not None else self.name

    @abstractmethod
    def fields(self, normals: NDArray[np.float64]) -> NDArray[np.float64]:
        """A row of nodal values for each row of normals."""

    @abstractmethod
    def add_to(self, program: Program, normals: Slots, target: Slots) -> None:
        """Append the same map to a batch's program."""

    @abstractmethod
    def variance(self) -> NDArray[np.float64]:
        """Σ q_m e_m(x)² at the nodes."""

    def peak_variance(self) -> float:
        """s², the greatest `variance`, or a bound or an estimate."""
        return float(self.problem.comm.allreduce(self.variance().max(initial=0), MPI.MAX))

    def coupled_to(self, fine: Noise) -> Noise:
        """This noise, with its law unchanged, on the path of the same noise on a finer mesh."""
        return self

    def close(self) -> None:  # noqa: B027
        """Free the solvers, if there are any. They are built again on demand."""
