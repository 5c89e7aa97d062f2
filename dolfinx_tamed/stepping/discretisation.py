"""A problem under a scheme: everything about a step that the back ends share."""

import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import sympy
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError, NumericalError, shorten, warn
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import degree_bound
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.conservation import conserving
from dolfinx_tamed.model.coupling import coupled
from dolfinx_tamed.model.edges import Edges
from dolfinx_tamed.model.equation import Unset
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.schemes.stages import Solve
from dolfinx_tamed.model.taming import PAPER, Taming
from dolfinx_tamed.noise.base import Noise
from dolfinx_tamed.parallel import together
from dolfinx_tamed.stepping.combinations import refuse_what_cannot_run, suited
from dolfinx_tamed.stepping.drivers import Driver, drivers_of, named, noises_for
from dolfinx_tamed.stepping.failure import explain
from dolfinx_tamed.stepping.in_range import check_boundary_until
from dolfinx_tamed.stepping.keeping import Keeper
from dolfinx_tamed.stepping.lifting import lifted
from dolfinx_tamed.stepping.linear_part import LinearPart
from dolfinx_tamed.stepping.roots import NoRoot
from dolfinx_tamed.stepping.taming_choice import needs_slope


class Discretisation:
    """A scheme's stages for one problem, with the matrices, noise and data that they need.

    Args:
        noises: Stand in for the fields' own, to couple two meshes.
        driven: Whether the caller may supply increments even if the problem has no noise.
        taming: Stands in for the scheme's, so that all of a study has one. "paper" is "auto" with
            the paper's tamings alone.
        t_end: Until when "auto" looks ahead, or 0 if that is not known.

    Attributes:
        parts: Each field's matrices and boundary values.
        nodes: The numbering of a state, which `matrices` and `quadrature` have too.
        kinds: Of the terms and features that the problem has. Back ends and theorems list theirs.
        blocks: For each field, those that its weak terms tie it to, which are solved with it.
        stages: The step. In its formulas a driver's symbol, dW for one field, is ΔW over √τ.
        states: The symbol of each field.
        drivers: The independent noises.
        noise: The first of them that the problem has, if any.
        constants: Arrays that the formulas of a system, or of bounds, read, by their symbols.
        tallies: `Keeper.tally` by the field's number, for those whose mass may need repair.
        is_plain: Whether there is one field that only diffuses, without bounds, and whose f and g
            use u and x alone.
        is_unstable: Whether the user has been warned that large values grow.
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
        self.parts = [LinearPart(problem, k, scheme) for k in range(len(self.states))]
        self._others = self.parts[1:]
        self.petsc_options = self.parts[0].petsc_options
        self.noises = list(noises or noises_for(problem, scheme))
        self.noise = next(filter(None, self.noises), None)
        of_fields = drivers_of(problem, self.noises, driven)
        self.drivers = list(dict.fromkeys(filter(None, of_fields)))
        self.constants: dict[sympy.Symbol, NDArray[np.float64]] = {}
        self.tamings, edges = [], self._find_edges(of_fields)
        for k, (part, driver) in enumerate(zip(self.parts, of_fields, strict=True)):
            with named(problem, k):
                self._take_variance(k, driver)
                self.tamings.append(
                    self._choose_taming(part, taming, bool(driver), t_end, edges[k])
                )
        self.tamings = conserving(problem, coupled(self.tamings) if self._others else self.tamings)
        self.taming = self.tamings[0]
        self.blocks, keepers = self._find_blocks(), []
        for k, part in enumerate(self.parts):
            with named(problem, k):
                q, is_coupled = max(taming.q for taming in self.tamings), len(self.blocks[k]) > 1
                part.complete(q, self.parts[:k], is_coupled)
                check_boundary_until(part, t_end)
                keepers.append(Keeper.of(part, self.tamings[k], of_fields[k], self.constants))
        self.quadrature, self.kinds = self.parts[0].quadrature, self._kinds()
        self.is_plain = self.kinds <= {"reaction", "diffusion", "material", "robin"}
        if self.kinds & {"system", "bounds", "means"}:
            increments = [math.sqrt(self.dt) * (k.symbol if k else sympy.S.Zero) for k in of_fields]
            self.stages = lifted(scheme, self.tamings, self.parts, increments, keepers, self.blocks)
        else:
            self.stages = scheme.stages(self.taming, math.sqrt(self.dt) * s.dW)
        targets = {stage.target for stage in self.stages}
        self.tallies = {
            k: own.tally for k, own in enumerate(keepers) if own and own.tally in targets
        }
        self.solves = [stage for stage in self.stages if isinstance(stage, Solve)]
        self.is_implicit = any(stage.implicit is not None for stage in self.solves)
        self.kinds |= {"implicit"} if self.is_implicit else set()
        self.is_unstable = False
        self._causes: dict[int, tuple[str, str]] = {}

    @property
    def lowest_rate(self) -> float:
        """The least over the fields."""
        if any(part.is_pointwise or part.terms for part in self.parts):
            return 0.0
        return min(part.lowest_rate for part in self.parts)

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
        drivers = zip(
            self.problem.fields, drivers_of(self.problem, self.noises, False), strict=True
        )
        idle = [name for name, driver in drivers if driver is None]
        for name, field in self.problem.fields.items():
            equation, key = field.equation, field.key
            if name in idle and not isinstance(equation.g, Unset) and not equation.g_tree.is_zero:
                warn(
                    f"{key}.g = {shorten(equation.g)} has no effect, since there is no noise. Add "
                    "a [noise] table (in Python, a QWiener), or remove g."
                )

    def wants_cause(self, sample: int) -> bool:
        """Only the first sample that fails is reported."""
        return sample <= min(self._causes, default=sample)

    def note_failure(
        self,
        sample: int,
        arrays: Mapping[Tree, NDArray[np.float64]],
        step: int,
        unsolved: NoRoot | None = None,
    ) -> None:
        """Find out why this step failed, from the state before it and its stages' other targets."""
        verb = "failed" if unsolved else "stopped being finite"
        self._causes[sample] = verb, explain(self, arrays, step - 1, unsolved)

    def failure(
        self, step: int, sample: int, who: str = "The state", comm: MPI.Comm = MPI.COMM_SELF
    ) -> NumericalError:
        """The error for a sample that failed at this step, on one of the ranks of `comm`."""
        unknown = "stopped being finite", f"Run it alone, with run.sample = {sample}, to see why."
        verb, cause = next(filter(None, comm.allgather(self._causes.get(sample))), unknown)
        return NumericalError(f"{who} {verb} at step {step} (t = {step * self.dt:g}): {cause}")

    def _kinds(self) -> frozenset[str]:
        trees = sympy.Tuple(*(tree for own in self.tamings for tree in (own.f, own.g)))
        equations = [part.field.equation for part in self.parts]
        found = {
            "reaction": True,
            "diffusion": True,
            "material": any(equation.material for equation in equations),
            "robin": any(part.fluxes for part in self.parts),
            "system": len(self.parts) > 1,
            "means": trees.has(*s.REDUCTIONS),
            "bounds": any(equation.bounds for equation in equations),
            "time": trees.has(s.t),
        }
        found |= {term.kind: True for part in self.parts for term in part.terms}
        return frozenset(kind for kind, is_there in found.items() if is_there)

    def _find_blocks(self) -> list[frozenset[int]]:
        names = list(self.problem.fields)
        blocks = [frozenset([k]) for k in range(len(names))]
        for k, part in enumerate(self.parts):
            partners = (blocks[names.index(name)] for term in part.terms for name in term.partners)
            for member in (block := blocks[k].union(*partners)):
                blocks[member] = block
        return blocks

    def _trees(self) -> list[Tree]:
        trees: list[Tree | None] = [stage.formula for stage in self.stages]
        for solve in self.solves:
            trees += [solve.implicit, *(stage.formula for stage in solve.inner)]
        for conditions in (part.field.conditions for part in self.parts):
            trees += [*conditions.parts.values(), *(k for _, k in conditions.flux_data.values())]
        return [tree for tree in trees if tree is not None]

    def _take_variance(self, number: int, driver: Driver | None) -> None:
        equation = self.parts[number].field.equation
        corrected = self.scheme.needs_variance or equation.calculus == "stratonovich"
        if not (corrected and driver and s.fields_in(equation.g_tree)):
            return
        if driver.noise is None:
            raise InputError(
                "Stratonovich noise and tamed-milstein need the variance of the increments. "
                "Give the Problem the QWiener that they come from."
            )
        if self._others:
            self.constants[s.variance_of(number)] = driver.placed(driver.noise.variance())
        else:
            self.nodal_fields = np.vstack([self.nodes.x, driver.noise.variance()])
            self.parts[0].nodal_fields = self.nodal_fields

    def _find_edges(self, drivers: Sequence[Driver | None]) -> list[Edges]:
        equations = [part.field.equation for part in self.parts]
        if not any(bounds := [equation.bounds for equation in equations]):
            return [Edges()] * len(equations)
        pairs = zip(equations, drivers, strict=True)
        drifts = [own.ito_drift(bool(driver)) + own.source_tree for own, driver in pairs]
        tau, points = self.dt * self.scheme.reaction_share, self.nodes.x[:, self.nodes.sample(32)]
        return Edges.find(drifts, bounds, tau, points, self.comm)

    def _choose_taming(
        self, part: LinearPart, wanted: str | None, noisy: bool, t_end: float, edges: Edges
    ) -> Taming:
        problem, scheme, fields = part.field, self.scheme, part.nodal_fields
        if self._others:  # where it only shows how f grows
            fields = np.vstack([fields, np.ones(part.nodes.count)])
        wanted = wanted or scheme.taming
        kind = "auto" if wanted == "paper" else wanted
        taming = Taming.choose(problem.equation, scheme, noisy, fields, self.comm, kind, edges)
        # An f that grows no faster than u has no taming in the paper, and may still be stiff.
        is_mild = (
            taming.kind == "none" and scheme.settle_taming("slope", taming.g_growth) == "slope"
        )
        is_mild &= (
            not self._others and degree_bound(taming.f) > 1 and not taming.f.has(*s.REDUCTIONS)
        )
        is_open = (
            wanted == "auto" and scheme.taming_scale == 1 and (taming.kind in PAPER or is_mild)
        )
        if is_open and needs_slope(part, taming, self.noise, t_end):
            return replace(taming, kind="slope")
        return taming
