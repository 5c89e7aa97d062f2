"""What a step needs of one field besides its formulas: matrices, loads and boundary values."""

from collections.abc import Callable, Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.box import box_of
from dolfinx_tamed.discretisation.diffusion import Diffusion
from dolfinx_tamed.discretisation.places import finite, not_finite, place
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import FIELDS, at_points, evaluate
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.linalg.operator import product_with
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.schemes.stages import AtNodes, Solve, Stage
from dolfinx_tamed.model.terms import further_terms
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.quadrature import Quadrature


class DiscreteField:
    """Its arrays are in the field's own order of the nodes, with the free ones first.

    Args:
        problem: The whole, of which this is the field of this `number`.

    Attributes:
        problem: The field's own.
        state: Its symbol.
        order: The place of each of its nodes in a state, or None if that is the same.
        own, free, fixed: The same as an index, and its free and its Dirichlet part.
        terms: Its weak terms besides the diffusion.
        block: The fields that weak terms tie it to, which are solved with it.
        is_pointwise: Whether it is a system's field with no weak term, which needs no solve.
        inertia: M, or for such a field any diagonal matrix.
        nodal_fields: The rows of `printing.FIELDS` that the formulas need, at the nodes.
        quadrature: The rule at whose points a `Solve` takes its formula, or None for the nodes.
        box: The grid of the spectral assembly, or None for the others.
        is_grounded: Whether some Dirichlet value is always 0, and so the baseline too.
        kappa_range: The least and the greatest eigenvalue of κ over the mesh.
        fluxes: The terms of the flux and Robin boundaries, if there are any.
    """

    def __init__(self, problem: Problem, number: int, scheme: Scheme) -> None:
        self.problem = field = list(problem.fields.values())[number]
        self.scheme, self.dt, self.state = scheme, scheme.dt, s.states(len(problem.fields))[number]
        self.nodes, self.matrices, self.comm = field.nodes, field.matrices, field.comm
        self.order = None if self.nodes is problem.nodes else problem.nodes.of_dof[self.nodes.dof]
        self.own, self.free, self.fixed = (
            piece if self.order is None else self.order[piece]
            for piece in np.s_[:, : self.nodes.free, self.nodes.free :]
        )
        with field.naming():
            self.diffusion, self.terms = Diffusion(field, scheme.lumped), further_terms(field)
        self.fluxes, self.kappa_range = self.diffusion.fluxes, self.diffusion.kappa_range
        self.diffusion.warn_of_rounding(self.dt)
        self.box = box_of(field) if scheme.spectral else None
        self.nodal_fields = self.nodes.x
        self.quadrature: Quadrature | None = None
        self.mass = self.matrices.mass(scheme.lumped)
        if self.box:
            self.mass = sp.diags_array(self.box.weights, format="csr")
        values = field.conditions.parts.values()
        zero = [k for k, v in enumerate(values) if v is not None and v.is_zero]
        self.is_grounded = self.comm.allreduce(bool(np.isin(self.nodes.part, zero).any()), MPI.LOR)
        self._is_steady: dict[Stage, bool] = {}
        self._steady: dict[Stage, Array] = {}

    def complete(self, q: float, fields: Sequence[DiscreteField]) -> None:
        """For an f that grows like |u|^(q+1), sharing what it can with the earlier fields."""
        alike = (k for k in fields[: fields.index(self)] if k.nodes is self.nodes)
        self._alike: DiscreteField | None = next(alike, None)
        if self._alike:
            self.quadrature = self._alike.quadrature
        elif self.scheme.assembly == "quadrature":
            self.quadrature = Quadrature.for_reaction(self.matrices, q)
        names = {self.problem.name}
        ties = [{field.problem.name, *term.partners} for field in fields for term in field.terms]
        for _ in ties:
            names = names.union(*(tie for tie in ties if tie & names))
        self.block = tuple(k for k, field in enumerate(fields) if field.problem.name in names)
        has_terms = bool(self.block[1:] or self.terms or self.quadrature or self.kappa_range[1])
        self.is_pointwise, self.inertia = self.state != s.u and not has_terms, self.mass
        if self.is_pointwise:
            self.inertia = sp.diags_array(self.matrices.weights, shape=self.mass.shape).tocsr()
        self._check_data()

    def system(self, theta: float = 1.0) -> sp.csr_array:
        """M + θτA, without the further terms."""
        return self.inertia if self.is_pointwise else self.diffusion.system(theta * self.dt)

    def row_sums(self, theta: float) -> Array:
        """Those of `system`, free of the rounding of K."""
        if self.fluxes:
            return self.matrices.integrals + theta * self.dt * self.fluxes.leak
        return self.matrices.weights if self.is_pointwise else self.matrices.integrals

    @cached_property
    def mass_operator(self) -> Callable[..., Array]:
        return self._alike.mass_operator if self._alike else self.product_with(self.mass)

    def product_with(self, matrix: sp.csr_array) -> Callable[..., Array]:
        return product_with(self.matrices.layout, matrix, self.scheme.accelerate)

    def load(self, r: Array) -> Array:
        """`inertia` times r."""
        return self.matrices.weights * r if self.is_pointwise else self.mass_operator(r)

    def points(self, tree: Tree) -> Array:
        """What a `Formula` for this tree needs to know of the points where r is taken."""
        if self.quadrature is None:
            return self.nodal_fields
        if not tree.has(*FIELDS):
            return np.empty((0, self.quadrature.size))
        others = map(self.quadrature.interpolate, self.nodal_fields[3:])
        return np.vstack([self.quadrature.x(), *others])

    def boundary_values(self, step: int) -> Array:
        """Those of the state after so many steps."""
        return self.problem.conditions.values(self.nodes, np.array([step * self.dt]))[0]

    def boundary_of(self, stage: Stage, first: int, count: int) -> Array:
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

    def inflow(self, stage: Solve, first: int, count: int) -> Array:
        """`Fluxes.shares` at a stage's times, in so many steps from step `first` on."""
        assert self.fluxes
        return self.fluxes.shares((np.arange(first, first + count) + stage.time) * self.dt)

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
            is_new = stage.target != self.state or stage.shift is not None
            return is_new or not self.is_steady(stage)
        return isinstance(stage, AtNodes) and stage.target == self.state

    @property
    def lowest_rate(self) -> float:
        """κλ₁, of K and the scheme's own M. It may cost an eigenvalue problem."""
        if self.box:
            return self.problem.equation.kappa * self.box.lowest_eigenvalue
        return self.diffusion.lowest_rate

    def place(self, point: Array) -> str:
        return place(point, self.problem)

    def _check_data(self) -> None:
        problem, nodes = self.problem, self.nodes
        with together(self.comm):
            for k in np.flatnonzero(~np.isfinite(self.boundary_values(0)))[:1]:
                key = f"boundary.{list(problem.conditions.parts)[nodes.part[k]]}"
                raise not_finite(key, nodes.x[:, nodes.free + k], problem)
            source = evaluate(problem.equation.source_tree, t=0, **at_points(nodes.x))
            if self.quadrature is None:
                finite(source, f"{problem.key}.source", nodes.x, problem)
