"""A problem under a scheme: everything about a step that the back ends share."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.bounded_noise import Keeper
from dolfinx_tamed.discretisation.combinations import refuse_what_cannot_run, suited
from dolfinx_tamed.discretisation.drivers import Driver, drivers_of, noises_for
from dolfinx_tamed.discretisation.field import DiscreteField
from dolfinx_tamed.discretisation.field_stages import Expansion
from dolfinx_tamed.discretisation.in_range import check_boundary_until
from dolfinx_tamed.discretisation.tamings import tamings_for
from dolfinx_tamed.errors import InputError, shorten, warn
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.linalg.options import environment_options
from dolfinx_tamed.model.equation import Unset
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.schemes.stages import Solve
from dolfinx_tamed.noise.base import Noise
from dolfinx_tamed.parallel import together


class Discretisation:
    """A scheme's stages for one problem, with the matrices, noise and data that they need.

    Args:
        noises: Stand in for the fields' own, to couple two meshes.
        driven: Whether the caller may supply increments even if the problem has no noise.
        taming: Stands in for the scheme's, so that all of a study has one. "paper" is "auto" with
            the paper's tamings alone.
        t_end: Until when "auto" looks ahead, or 0 if that is not known.

    Attributes:
        fields: Each field's matrices and boundary values.
        nodes: The numbering of a state, which `matrices` and `quadrature` have too.
        kinds: Of the terms and features that the problem has. Back ends and theorems list theirs.
        stages: The step. In its formulas a driver's symbol, dW for one field, is ΔW over √τ.
        states: The symbol of each field.
        drivers: The independent noises.
        of_fields: That of each field, or None.
        noise: The first of them that the problem has, if any.
        constants: Arrays that the formulas of a system, or of bounds, read, by their symbols.
        tallies: `Keeper.tally` by the field's number, for those whose mass may need repair.
        is_plain: Whether there is one field that only diffuses, without bounds, and whose f and g
            use u and x alone.
        is_unstable: Whether the user has been warned that large values grow.
        causes: Of the failures so far, by sample.
    """

    def __init__(
        self,
        problem: Problem,
        scheme: Scheme,
        noises: Sequence[Noise | None] | None = None,
        driven: bool = False,
        taming: str | None = None,
        t_end: float = 0.0,
    ) -> None:
        if not isinstance(problem, Problem) or not isinstance(scheme, Scheme):
            raise InputError("Give a Problem first, and then a scheme such as TamedEuler(dt=1e-3).")
        problem.prepare()
        scheme = suited(problem, scheme)
        refuse_what_cannot_run(problem, scheme)
        self.problem, self.scheme, self.dt, self.comm = problem, scheme, scheme.dt, problem.comm
        self.nodes, self.matrices = problem.nodes, problem.matrices
        self.states, self.nodal_fields = s.states(len(problem.fields)), self.nodes.x
        self.fields = [DiscreteField(problem, k, scheme) for k in range(len(self.states))]
        self.petsc_options = environment_options() | dict(scheme.petsc_options or {})
        self.noises = list(noises or noises_for(problem, scheme))
        self.noise = next(filter(None, self.noises), None)
        self.of_fields = drivers = drivers_of(self.fields, self.noises, driven)
        self.drivers = list(dict.fromkeys(filter(None, drivers)))
        self.constants: dict[sympy.Symbol, Array] = {}
        for k, field in enumerate(self.fields):
            with field.problem.naming():
                self._take_variance(k, drivers[k])
        self.tamings = tamings_for(problem, self.fields, drivers, taming or scheme.taming, t_end)
        self.taming, keepers = self.tamings[0], []
        for field, own, driver in zip(self.fields, self.tamings, drivers, strict=True):
            with field.problem.naming():
                field.complete(max(taming.q for taming in self.tamings), self.fields)
                check_boundary_until(field, t_end)
                keepers.append(Keeper.of(field, own, driver, self.constants))
        self.quadrature, self.kinds = self.fields[0].quadrature, self._kinds()
        self.is_plain = self.kinds <= {"reaction", "diffusion", "material", "robin"}
        if self.kinds & {"system", "bounds", "means"}:
            increments = [math.sqrt(self.dt) * (k.symbol if k else sympy.S.Zero) for k in drivers]
            self.stages = Expansion(self.tamings, self.fields, increments, keepers).run(scheme)
        else:
            self.stages = scheme.stages(self.taming, math.sqrt(self.dt) * s.dW)
        targets = {stage.target for stage in self.stages}
        self.tallies = {i: k.tally for i, k in enumerate(keepers) if k and k.tally in targets}
        self.solves = [stage for stage in self.stages if isinstance(stage, Solve)]
        self.is_implicit = any(stage.implicit is not None for stage in self.solves)
        self.kinds |= {"implicit"} if self.is_implicit else set()
        self.is_unstable, self.causes = False, dict[int, tuple[str, str]]()

    @property
    def lowest_rate(self) -> float:
        """The least over the fields."""
        if any(field.is_pointwise or field.terms for field in self.fields):
            return 0.0
        return min(field.lowest_rate for field in self.fields)

    @property
    def uses_time(self) -> bool:
        """Whether a step depends on when it is taken."""
        return any(tree.has(s.t) for tree in self._trees())

    @cached_property
    def uses_python(self) -> bool:
        """Whether a step calls the user's code, or reads a DOLFINx object."""
        return any(map(s.uses_python, self._trees()))

    def guarded(self) -> AbstractContextManager[None]:
        """For what may call the user's code, and so may fail on one rank alone."""
        return together(self.comm) if self.uses_python else nullcontext()

    def spent_increment(self, stage: Solve) -> sympy.Symbol | None:
        """One that no later stage needs, so that its array can take this stage's right side."""
        later = self.stages[self.stages.index(stage) + 1 :]
        own_first = sorted(self.drivers, key=lambda driver: driver.number != stage.field)
        symbols = (driver.symbol for driver in own_first)
        return next((k for k in symbols if not any(other.formula.has(k) for other in later)), None)

    def by_symbol(self, state: NDArray[Any]) -> dict[Tree, NDArray[Any]]:
        """Views of each field."""
        return dict(zip(self.states, self.problem.split(state), strict=True))

    def finer(self, factor: int) -> Discretisation:
        """The same with dt / `factor`, and with this taming."""
        scheme = replace(self.scheme, dt=self.dt / factor)
        return Discretisation(self.problem, scheme, taming=self.taming.kind)

    def warn_if_g_is_idle(self) -> None:
        for field, driver in zip(self.fields, self.of_fields, strict=True):
            equation, key = field.problem.equation, field.problem.key
            is_idle = not (driver and driver.noise)
            if is_idle and not isinstance(equation.g, Unset) and not equation.g_tree.is_zero:
                warn(
                    f"{key}.g = {shorten(equation.g)} has no effect, since there is no noise. Add "
                    "a [noise] table (in Python, a QWiener), or remove g."
                )

    def _kinds(self) -> frozenset[str]:
        trees = sympy.Tuple(*(tree for own in self.tamings for tree in (own.f, own.g)))
        equations = [field.problem.equation for field in self.fields]
        found = {
            "reaction": True,
            "diffusion": True,
            "material": any(equation.material for equation in equations),
            "robin": any(field.fluxes for field in self.fields),
            "system": len(self.fields) > 1,
            "means": trees.has(*s.REDUCTIONS),
            "bounds": any(equation.bounds for equation in equations),
            "time": trees.has(s.t),
        }
        found |= {term.kind: True for field in self.fields for term in field.terms}
        return frozenset(kind for kind, is_there in found.items() if is_there)

    def _trees(self) -> list[Tree]:
        trees: list[Tree | None] = [stage.formula for stage in self.stages]
        for solve in self.solves:
            trees += [solve.implicit, *(stage.formula for stage in solve.inner)]
        for conditions in (field.problem.conditions for field in self.fields):
            trees += [*conditions.parts.values(), *(k for _, k in conditions.flux_data.values())]
        return [tree for tree in trees if tree is not None]

    def _take_variance(self, number: int, driver: Driver | None) -> None:
        equation = self.fields[number].problem.equation
        corrected = self.scheme.needs_variance or equation.calculus == "stratonovich"
        if not (corrected and driver and s.fields_in(equation.g_tree)):
            return
        if driver.noise is None:
            raise InputError(
                "Stratonovich noise and tamed-milstein need the variance of the increments. "
                "Give the Problem the QWiener that they come from."
            )
        if self.fields[1:]:
            self.constants[s.variance_of(number)] = driver.placed(driver.noise.variance())
        else:
            self.nodal_fields = np.vstack([self.nodes.x, driver.noise.variance()])
            self.fields[0].nodal_fields = self.nodal_fields
