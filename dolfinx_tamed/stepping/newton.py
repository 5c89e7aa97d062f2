"""The implicit half of backward Euler: (M + τκK) Z − τ load(f(Z)) = b, by PETSc's SNES."""

from contextlib import nullcontext
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.errors import NumericalError
from dolfinx_tamed.model import symbols as s
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.options import Options, reason_name
from dolfinx_tamed.space.solver import preconditioner
from dolfinx_tamed.stepping.discretisation import Discretisation
from dolfinx_tamed.stepping.formula import Formula


class NewtonSolver:
    """Newton's method from the last state, to a residual of 1e-8 ‖b‖."""

    def __init__(self, step: Discretisation, system: sp.csr_array) -> None:
        self._step, comm = step, step.comm
        drift = step.dt * step.taming.f
        fields = step.fields(drift)
        with together(comm):
            self._drift, self._slope = Formula(drift, fields), Formula(s.slope(drift), fields)
        self._system = step.matrices.to_petsc(system, free=True)
        self._jacobian, self._scaled = self._system.copy(), step.matrices.to_petsc(step.mass, True)
        self._mass = self._scaled.copy()
        self._jacobian.setOption(PETSc.Mat.Option.SYMMETRIC, False)
        self._x, self._work = self._system.createVecs()
        self._residual = self._x.duplicate()
        self.snes = PETSc.SNES().create(comm)
        self.snes.setFunction(self._evaluate, self._residual)
        self.snes.setJacobian(self._linearise, self._jacobian)
        given = dict(step.scheme.petsc_options or {})
        defaults: dict[str, Any] = {
            "snes_rtol": 0,
            "snes_stol": 0,
            "snes_max_it": 200,
            "snes_force_iteration": 1,
        }
        if "pc_type" not in given:  # the Jacobian is not symmetric, and may be indefinite
            general = {"cholesky": "lu", "jacobi": "bjacobi"}
            defaults |= {
                k: general.get(v, v) for k, v in preconditioner(step.matrices, system).items()
            }
        self._tolerance = None if {"snes_rtol", "snes_atol"} & set(given) else 1e-8
        self._options: Options | None = Options(comm, defaults | {"ksp_rtol": 1e-6}, given)
        self.snes.setOptionsPrefix(self._options.prefix)

    def solve(self, b: NDArray[np.float64], z: NDArray[np.float64]) -> None:
        """Overwrite the free part of z, whose Dirichlet part is already that of the new step."""
        self._b, self._z, free = b, z, self._step.nodes.free
        size = np.sqrt(self._step.comm.allreduce(float(b @ b)))
        if not np.isfinite(size):
            z[:] = np.nan
            return
        self._x.array[:] = z[:free]
        options, self._options = self._options, None
        with options.in_force() if options else nullcontext():
            if options:
                self.snes.setFromOptions()
            if self._tolerance:  # b may be 0, so also stop at the rounding error of the start
                self.snes.setTolerances(
                    rtol=1e-13 if size == 0 else 0, atol=self._tolerance * size + 1e-290
                )
            try:
                self.snes.solve(None, self._x)
            except PETSc.Error as error:  # petsc4py wraps what a user's callable raised
                raise error.__cause__ or error from None
        z[:free] = self._x.array_r
        if (reason := self.snes.getConvergedReason()) < 0:
            raise NumericalError(
                f"Newton's method failed ({reason_name(PETSc.SNES.ConvergedReason, reason)}). "
                'Lower dt, or use method = "tamed-euler".'
            )

    def close(self) -> None:
        matrices = (self._system, self._jacobian, self._scaled, self._mass)
        for item in (self.snes, *matrices, self._x, self._work, self._residual):
            item.destroy()

    def _at_points(self, formula: Formula, x: PETSc.Vec) -> NDArray[np.float64]:
        step = self._step
        self._z[: step.nodes.free] = x.array_r
        u = self._z if step.quadrature is None else step.quadrature.interpolate(self._z)
        values = np.empty(len(u))
        with together(step.comm) if formula.in_python else nullcontext():
            formula(0.0, u, values)
        return values

    def _evaluate(self, snes: Any, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        load = self._step.load(self._at_points(self._drift, x))
        self._system.mult(x, residual)
        residual.array[:] -= load + self._b

    def _linearise(self, snes: Any, x: PETSc.Vec, jacobian: PETSc.Mat, _: PETSc.Mat) -> None:
        step, slopes = self._step, self._at_points(self._slope, x)
        if step.quadrature is None:
            self._work.array[:] = slopes[: step.nodes.free]
            self._mass.copy(self._scaled, PETSc.Mat.Structure.SAME)
            self._scaled.diagonalScale(R=self._work)
        else:
            self._scaled.destroy()
            self._scaled = step.matrices.to_petsc(step.quadrature.weighted_mass(slopes), True)
        self._system.copy(jacobian, PETSc.Mat.Structure.SAME)
        jacobian.setOption(PETSc.Mat.Option.SYMMETRIC, False)
        structure = PETSc.Mat.Structure
        jacobian.axpy(-1, self._scaled, structure.SUBSET if step.scheme.lumped else structure.SAME)
