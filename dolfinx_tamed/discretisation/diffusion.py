"""The matrix A of −∇·κ∇, with the Robin term of the boundary."""

from functools import cached_property

from mpi4py import MPI

import scipy.sparse as sp

from dolfinx_tamed.discretisation.fluxes import Fluxes
from dolfinx_tamed.discretisation.material import cell_kappa
from dolfinx_tamed.errors import InputError, warn
from dolfinx_tamed.model import terms
from dolfinx_tamed.model.field_problem import FieldProblem

_CONTRAST = 1e11  # beyond which rounding leaves under five digits


def is_simple(problem: FieldProblem) -> bool:
    """Whether κ is one number, and the boundary has no flux and no transfer."""
    return problem.equation.material is None and not problem.conditions.fluxes


class Diffusion:
    """Its matrices are on the pattern of `Matrices`.

    Attributes:
        kappa_range: The least and the greatest eigenvalue of κ over the mesh.
        fluxes: The boundary's terms, if it has any.
    """

    def __init__(self, problem: FieldProblem, lumped: bool) -> None:
        self._matrices, self._lumped, self.is_simple = problem.matrices, lumped, is_simple(problem)
        kappa = cell_kappa(problem)
        self.kappa_range, self._key = kappa.range, f"{problem.key}.kappa"
        term = terms.diffusion(problem, kappa.values)
        self._own = self._matrices.assemble(term.blocks(problem.nodes.space, {}, None)[0, 0])
        self._factor, self.fluxes = term.factor, None
        if names := list(problem.conditions.fluxes):
            if not self.kappa_range[1]:
                raise InputError(
                    f"boundary.{names[0]} has a flux or a transfer, but {problem.key}.kappa is 0 "
                    'and cannot carry it. Give this field boundary = "neumann", or a positive '
                    "kappa."
                )
            self.fluxes = Fluxes(problem, lumped, kappa)

    @property
    def stiffness(self) -> sp.csr_array:
        """∫ κ∇u·∇v dx."""
        return self._own if self._factor == 1 else self._matrices.combine(0, self._factor)

    @property
    def matrix(self) -> sp.csr_array:
        """A, which is `stiffness` plus the Robin term."""
        robin = self.fluxes.robin.data if self.fluxes else 0
        return self._matrices.on_pattern(self.stiffness.data + robin)

    def system(self, span: float) -> sp.csr_array:
        """M + span · A."""
        factor, A = (1, self.matrix) if self.fluxes else (self._factor, self._own)
        return self._matrices.combine(1, span * factor, self._lumped, A)

    def warn_of_rounding(self, dt: float) -> None:
        """A's rounding acts as a reaction. It tells if M and the poor conductor are both less."""
        (low, high), matrices = self.kappa_range, self._matrices
        if high > _CONTRAST * low:
            ratios = dt * self.stiffness.diagonal() / matrices.weights
            if (most := matrices.comm.allreduce(ratios.max(initial=0), MPI.MAX)) > _CONTRAST:
                warn(
                    f"{self._key} ranges from {low:g} to {high:g}, and dt · kappa / h² reaches "
                    f"{most:.1g}. Rounding may shift the mean of a well conducting region by a "
                    f"share of {min(most * 1e-16, 1):.0g} in a step. Lower dt, or the contrast."
                )

    @cached_property
    def lowest_rate(self) -> float:
        """The least λ of A e = λ M e. It is taken as 0 if κ is singular somewhere."""
        (low, high), matrices = self.kappa_range, self._matrices
        if self.is_simple:  # then all steps and all κ share one eigenvalue problem
            return low and low * matrices.lowest_eigenvalue(self._lumped)
        leaks = self.fluxes and matrices.comm.allreduce(bool(self.fluxes.leak.any()), MPI.LOR)
        if not low or not (leaks or matrices.nodes.total_free < matrices.nodes.total):
            return 0.0
        unit = max(low, 1e-8 * high)
        stiffness: sp.csr_array = matrices.on_pattern(self.matrix.data / unit)
        return unit * float(matrices.eigenpairs(1, self._lumped, stiffness)[0][0])
