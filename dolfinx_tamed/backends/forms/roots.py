"""Find a root by PETSc's SNES, and where Newton's method gets lost, by steps in a false time."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.diagnostics.failure import BadOptions, NoRoot
from dolfinx_tamed.linalg.options import Options, changes_solver, reason_name
from dolfinx_tamed.linalg.tolerance import DEFAULT, ROUNDS

_DEFAULTS = {"snes_rtol": DEFAULT, "snes_atol": 0, "snes_stol": 0, "snes_max_it": 200}
_DEFAULTS |= {"snes_force_iteration": 1, "ksp_rtol": 1e-6, "ksp_atol": 0}
_QUICK = 20  # iterations. A search that takes longer has wandered, and owes its root to luck
_FALSE_STEPS, _MAX_PULL = 400, 1e8


class RootSearch:
    """For F(x) = 0, where dx/ds = −F(x) / `weights` flows towards a root.

    Args:
        evaluate: Writes F(x) into its second argument.
        linearise: Writes the Jacobian at x into `jacobian`.
        preconditioner: Our own choice, as PETSc's options.
        given: The user's options.

    Attributes:
        options: Must be in force for `set_up` and the first `find`.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        evaluate: Callable[[PETSc.Vec, PETSc.Vec], None],
        linearise: Callable[[PETSc.Vec, PETSc.Mat], None],
        jacobian: PETSc.Mat,
        weights: Array,
        preconditioner: Mapping[str, Any],
        given: Mapping[str, Any],
    ) -> None:
        self._comm, self._evaluate, self._linearise = comm, evaluate, linearise
        self._jacobian, self._weights = jacobian, weights
        self._is_ours = not any(map(changes_solver, given))
        self._residual, self._diagonal = jacobian.createVecs()
        self._pull, self._anchor, self._totals = 0.0, 0 * weights, {"solves": 0, "iterations": 0}
        hasty = {"snes_linesearch_type": "basic"}  # a shorter false step does more than a search
        self._own_options = Options(comm, {**_DEFAULTS, **preconditioner, **hasty}, {})
        kept = {k: v for k, v in preconditioner.items() if "pc_type" not in given or "snes" in k}
        self.options = Options(comm, _DEFAULTS | kept, given)
        self.snes, self._spare = self._create(self.options), self._create(self._own_options)

    def go_by_steps(self) -> None:
        """Search and stop by the size of Newton's steps, for unknowns of size 1.

        In a system the residual of a fast reaction hides that of the slow ones.
        """
        floor = 1e-9 * math.sqrt(self._residual.getSize())

        def is_short(_: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> bool:
            size, step, residual = norms
            return not residual or (iteration > 0 and step < 1e-6 * size + floor)

        self.snes.getLineSearch().setType("nleqerr")
        self.snes.setConvergenceTest(is_short)

    def set_up(self) -> None:
        """The true residual judges a solve, and a correction has no use for the last as a guess."""
        self.snes.setFromOptions()
        self.snes.setErrorIfNotConverged(False)
        self.snes.getKSP().setErrorIfNotConverged(False)
        self.snes.getKSP().setInitialGuessNonzero(False)

    def find(self, x: PETSc.Vec, target: float, is_root: Callable[[], bool]) -> None:
        """Move x until `is_root`. SNES aims at a residual of `target`.

        Raises:
            NoRoot: There seems to be none, or the user's options are at fault.
        """
        start = x.array_r.copy()
        if self._newton(self.snes, x, target, is_root):
            return
        verdict = reason_name(PETSc.SNES.ConvergedReason, self.snes.getConvergedReason())
        with self._own_options.in_force():
            self._spare.setFromOptions()
            x.array[:] = start
            self._spare.setTolerances(max_it=_QUICK)
            is_easy = not self._is_ours and self._newton(self._spare, x, target, is_root)
            x.array[:] = start
            if not is_easy and self._flow(x, target, is_root):
                return
        if is_easy:
            raise BadOptions(
                f"Newton's method failed ({verdict}) with {self.options}, and succeeds without "
                "them. Change or remove these options."
            )
        raise NoRoot(f"Newton's method found no root of backward Euler's equation ({verdict})")

    def report(self) -> dict[str, Any]:
        """As `LinearSolver.report`, for all the linear solves of Newton's iterations."""
        ksp = self.snes.getKSP()
        return {"ksp": ksp.getType(), "pc": ksp.getPC().getType(), **self._totals}

    def close(self) -> None:
        for item in (self.snes, self._spare, self._residual, self._diagonal):
            item.destroy()

    def _create(self, options: Options) -> PETSc.SNES:
        snes = PETSc.SNES().create(self._comm)
        snes.setFunction(self._pulled, self._residual)
        snes.setJacobian(self._pulled_jacobian, self._jacobian)
        snes.setOptionsPrefix(options.prefix)
        return snes

    def _solve(self, snes: PETSc.SNES, x: PETSc.Vec) -> None:
        snes.solve(None, x)
        self._totals["solves"] += max(snes.getIterationNumber(), 1)
        self._totals["iterations"] += snes.getLinearSolveIterations()

    def _newton(
        self, snes: PETSc.SNES, x: PETSc.Vec, target: float, is_root: Callable[[], bool]
    ) -> bool:
        """`is_root` decides: at a steady state SNES fails for want of a way down."""
        for _ in range(ROUNDS):
            snes.setTolerances(0, target)
            self._solve(snes, x)
            if (found := is_root()) or snes.getConvergedReason() < 0:
                break
        return found

    def _flow(self, x: PETSc.Vec, target: float, is_root: Callable[[], bool]) -> bool:
        """Implicit steps of length 1/pull, each as long as Newton's method can take it.

        Where dt f′ passes 1 the residual has dips that are no roots, in which a line search ends.
        The flow goes on through them.
        """
        pull = 1.0
        for _ in range(_FALSE_STEPS):
            self._pull, self._anchor = pull, x.array_r.copy()
            self._spare.setTolerances(1e-6, target, max_it=10)
            try:
                self._solve(self._spare, x)
            finally:
                self._pull = 0.0
            if is_root():
                return True
            if self._spare.getConvergedReason() > 0:
                pull /= 4
            elif (pull := max(4 * pull, 1e-3)) > _MAX_PULL:
                break
            else:
                x.array[:] = self._anchor
        return False

    def _pulled(self, _: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        self._evaluate(x, residual)
        if self._pull:
            residual.array[:] += self._pull * self._weights * (x.array_r - self._anchor)

    def _pulled_jacobian(self, _: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._linearise(x, self._jacobian)
        if self._pull:
            self._diagonal.array[:] = self._pull * self._weights
            self._jacobian.setDiagonal(self._diagonal, PETSc.InsertMode.ADD_VALUES)
        if matrices[0] != self._jacobian:  # PETSc's own, of differences
            matrices[0].assemble()
