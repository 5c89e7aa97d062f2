"""A problem under a scheme: everything about a step that both steppers share."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError, NumericalError, shorten, warn
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import FIELDS, at_points, evaluate
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.equation import Unset
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.schemes.stages import Solve, Stage
from dolfinx_tamed.model.taming import PAPER, Taming
from dolfinx_tamed.model.units import is_out_of_scale
from dolfinx_tamed.noise.base import Noise
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.eigen import lowest_eigenvalue
from dolfinx_tamed.space.operator import Operator
from dolfinx_tamed.space.options import environment_options
from dolfinx_tamed.space.quadrature import Quadrature
from dolfinx_tamed.stepping.failure import explain
from dolfinx_tamed.stepping.spectral.box import box_of
from dolfinx_tamed.stepping.spectral.white import noise_for


class Discretisation:
    """A scheme's stages for one problem, with the matrices, noise and data that they need.

    Args:
        noise: Stands in for the problem's own noise, to couple two meshes.
        driven: Whether the caller may supply increments even if the problem has no noise.
        taming: Stands in for the scheme's, so that all of a study has one. "paper" is "auto" with
            the paper's tamings alone.
        t_end: Until when "auto" looks at the boundary values and the source.

    Attributes:
        stages: The step. In its formulas the symbol dW is the increment over √τ.
        nodal_fields: The rows of `printing.FIELDS` that the formulas need, at the nodes.
        quadrature: The rule at whose points a `Solve` takes its formula, or None for the nodes.
        box: The grid of the spectral assembly, or None for the others.
        is_grounded: Whether some Dirichlet value is always 0, and so the baseline too.
        is_unstable: Whether the user has been warned that large values grow.
    """

    def __init__(
        self,
        problem: Problem,
        scheme: Scheme,
        noise: Noise | None = None,
        driven: bool = False,
        taming: str | None = None,
        t_end: float = 0.0,
    ) -> None:
        if not isinstance(problem, Problem) or not isinstance(scheme, Scheme):
            raise InputError("Give a Problem first, and then a scheme such as TamedEuler(dt=1e-3).")
        problem.prepare()
        self.problem, self.scheme, self.dt = problem, scheme, scheme.dt
        self.nodes, self.matrices, self.comm = problem.nodes, problem.matrices, problem.comm
        self.box = box_of(problem) if scheme.spectral else None
        self.noise = noise or noise_for(problem, scheme)
        equation, noisy = problem.equation, driven or self.noise is not None
        self.nodal_fields = self.nodes.x
        corrected = scheme.needs_variance or equation.calculus == "stratonovich"
        if corrected and noisy and equation.g_tree.has(s.u):
            if self.noise is None:
                raise InputError(
                    "Stratonovich noise and tamed-milstein need the variance of the increments. "
                    "Give the Problem the QWiener that they come from."
                )
            self.nodal_fields = np.vstack([self.nodes.x, self.noise.variance()])
        self.taming = self._choose_taming(taming or scheme.taming, noisy, t_end)
        self.stages = scheme.stages(self.taming, math.sqrt(self.dt) * s.dW)
        self.solves = [stage for stage in self.stages if isinstance(stage, Solve)]
        self.is_implicit = any(stage.implicit is not None for stage in self.solves)
        if self.box and self.is_implicit:
            raise InputError(
                f'scheme.assembly = "spectral" cannot run {scheme.method}, whose solve is not '
                'linear. Use method = "tamed-strang", or assembly = "lumped".'
            )
        self.quadrature = None
        if scheme.assembly == "quadrature":
            self.quadrature = Quadrature.for_reaction(self.matrices, self.taming.q)
        self.mass = self.matrices.mass(scheme.lumped)
        if self.box:
            self.mass = sp.diags_array(self.box.weights, format="csr")
        self.petsc_options = environment_options() | dict(scheme.petsc_options or {})
        self._check_data()
        zero = [
            k
            for k, v in enumerate(problem.conditions.parts.values())
            if v is not None and v.is_zero
        ]
        self.is_grounded = self.comm.allreduce(bool(np.isin(self.nodes.part, zero).any()), MPI.LOR)
        self.is_unstable = False
        self._is_steady: dict[Stage, bool] = {}
        self._steady: dict[Stage, NDArray[np.float64]] = {}
        self._causes: dict[int, str] = {}

    def finer(self, factor: int) -> "Discretisation":
        """The same with dt / `factor`, and with this taming."""
        scheme = replace(self.scheme, dt=self.dt / factor)
        return Discretisation(self.problem, scheme, taming=self.taming.kind)

    def system(self, theta: float = 1.0) -> sp.csr_array:
        """M + θτκK."""
        kappa = self.problem.equation.kappa
        return self.matrices.combine(1, theta * self.dt * kappa, self.scheme.lumped)

    @cached_property
    def mass_operator(self) -> Operator:
        return Operator(self.matrices, self.mass)

    def load(self, r: NDArray[np.float64]) -> NDArray[np.float64]:
        """b on the free nodes: M r, or ∫ r v dx."""
        load = self.quadrature.load if self.quadrature else self.mass_operator
        return load(r)[: self.nodes.free]

    def fields(self, tree: Tree) -> NDArray[np.float64]:
        """What a `Formula` for this tree needs to know of the points where r is taken."""
        if self.quadrature is None:
            return self.nodal_fields
        if not tree.has(*FIELDS):
            return np.empty((0, self.quadrature.size))
        return np.vstack(
            [self.quadrature.x(), *map(self.quadrature.interpolate, self.nodal_fields[3:])]
        )

    def boundary_values(self, step: int) -> NDArray[np.float64]:
        """Those of the state after so many steps."""
        return self.problem.conditions.values(self.nodes, np.array([step * self.dt]))[0]

    def boundary_of(self, stage: Stage, first: int, count: int) -> NDArray[np.float64]:
        """The Dirichlet values of a stage's target, in so many steps from step `first` on."""
        if self.is_steady(stage) and stage in self._steady:
            return np.broadcast_to(self._steady[stage], (count, len(self.nodes.part)))
        time, formula = (stage.time, stage.boundary) if isinstance(stage, Solve) else (1.0, s.u)
        steps = np.arange(first, first + count)
        values = self.problem.conditions.values(self.nodes, (steps + time) * self.dt)
        if formula != s.u:
            points = at_points(self.nodal_fields[:, self.nodes.free :])
            values = np.array(evaluate(formula, u=values, t=steps[:, None] * self.dt, **points))
        if count:
            self._steady[stage] = values[0]
        return values

    def is_steady(self, stage: Stage) -> bool:
        """Whether the Dirichlet values of a stage's target are the same in every step."""
        if stage not in self._is_steady:
            formula = stage.boundary if isinstance(stage, Solve) else s.u
            changes = formula.has(s.t) or s.uses_python(formula)
            self._is_steady[stage] = self.problem.conditions.is_steady and not changes
        return self._is_steady[stage]

    def sets_boundary(self, stage: Stage) -> bool:
        """Whether a stage's target needs Dirichlet values that it does not hold already."""
        if isinstance(stage, Solve):
            return stage.target != s.u or not self.is_steady(stage)
        return stage.target == s.u

    @property
    def lowest_rate(self) -> float:
        """κλ₁, of K and the scheme's own M. It may cost an eigenvalue problem."""
        if self.box:
            return self.problem.equation.kappa * self.box.lowest_eigenvalue
        return self.problem.equation.kappa * lowest_eigenvalue(self.matrices, self.scheme.lumped)

    def warn_if_g_is_idle(self) -> None:
        equation = self.problem.equation
        if self.noise is None and not isinstance(equation.g, Unset) and not equation.g_tree.is_zero:
            warn(
                f"equation.g = {shorten(equation.g)} has no effect, since there is no noise. Add a "
                "[noise] table (in Python, a QWiener), or remove g."
            )

    def wants_cause(self, sample: int) -> bool:
        """Only the first sample that fails is reported."""
        return sample <= min(self._causes, default=sample)

    def note_failure(
        self, sample: int, arrays: Mapping[Tree, NDArray[np.float64]], step: int
    ) -> None:
        """Find out why this step failed, from the state before it and its stages' other targets."""
        self._causes[sample] = explain(self, arrays, step - 1)

    def failure(
        self, step: int, sample: int, who: str = "The state", comm: MPI.Comm = MPI.COMM_SELF
    ) -> NumericalError:
        """The error for a sample that failed at this step, on one of the ranks of `comm`."""
        cause = next(filter(None, comm.allgather(self._causes.get(sample))), None)
        cause = cause or f"Run it alone, with run.sample = {sample}, to see why."
        return NumericalError(
            f"{who} stopped being finite at step {step} (t = {step * self.dt:g}): {cause}"
        )

    def place(self, point: NDArray[np.float64]) -> str:
        return _place(point, self.problem)

    def _choose_taming(self, wanted: str, noisy: bool, t_end: float) -> Taming:
        problem, scheme, fields = self.problem, self.scheme, self.nodal_fields
        kind = "auto" if wanted == "paper" else wanted
        taming = Taming.choose(problem.equation, scheme, noisy, fields, self.comm, kind)
        is_open = wanted == "auto" and scheme.taming_scale == 1 and taming.kind in PAPER
        if is_open and is_out_of_scale(problem, taming, fields, t_end):
            return replace(taming, kind="slope")
        return taming

    def _check_data(self) -> None:
        with together(self.comm):
            names = list(self.problem.conditions.parts)
            if (bad := np.flatnonzero(~np.isfinite(self.boundary_values(0)))).size:
                key = f"boundary.{names[self.nodes.part[bad[0]]]}"
                raise not_finite(key, self.nodes.x[:, self.nodes.free + bad[0]], self.problem)
            source = evaluate(self.problem.equation.source_tree, t=0, **at_points(self.nodes.x))
            if self.quadrature is None and (bad := np.flatnonzero(~np.isfinite(source))).size:
                raise not_finite("equation.source", self.nodes.x[:, bad[0]], self.problem)


def not_finite(label: str, point: NDArray[np.float64], problem: Problem) -> InputError:
    return InputError(
        f"{label}: it is not finite at {_place(point, problem)}. Change it so that it is."
    )


def _place(point: NDArray[np.float64], problem: Problem) -> str:
    """A point, with digits enough for a mesh that is far from the origin."""
    geometry = problem.geometry
    digits = 6 + max(round(math.log10(abs(geometry.box).max() / geometry.lengths.max())), 0)
    return f"({', '.join(f'{v:.{digits}g}' for v in point[: problem.mesh.geometry.dim])})"
