"""The levels of a convergence study, stepped side by side on the same Brownian paths."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.backends.choice import choose
from dolfinx_tamed.backends.interface import Backend, Batch
from dolfinx_tamed.backends.needs import Needs
from dolfinx_tamed.diagnostics.failure import failure_of
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.drivers import noises_for
from dolfinx_tamed.discretisation.start import Start
from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points, evaluate
from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.model.inputs.arguments import bind
from dolfinx_tamed.model.inputs.ufl_data import is_ufl
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.values import function_tree
from dolfinx_tamed.noise.build import noise_of
from dolfinx_tamed.noise.streams import Brownian, Normals
from dolfinx_tamed.observables.observables import Observables, Wanted
from dolfinx_tamed.parallel import together
from dolfinx_tamed.sampling.metering import PathStepper
from dolfinx_tamed.space.footprint import MeshSize, base_bytes
from dolfinx_tamed.space.memory import require_memory


def refine(problem: Problem, times: int, remedy: str) -> list[Problem]:
    """The problem and its refinements."""
    dim = problem.geometry.dim
    vertices = problem.geometry.index_map.size_global * 2 ** (dim * times)
    what = f"The mesh refined {times} time(s), with about {vertices:.2g} vertices,"
    size = MeshSize.of_vertices(dim, problem.degree, vertices)
    require_memory(problem.comm, base_bytes(size), what, remedy)
    problems = [problem]
    for _ in range(times):
        problems.append(problems[-1].refined())
    return problems


def coupled(problem: Problem, scheme: Scheme, finest: Problem, taming: str) -> Discretisation:
    """A discretisation whose noise follows the path of the noise on a finer mesh."""
    problem.refresh()
    pairs = zip(noises_for(problem, scheme), noises_for(finest, scheme), strict=True)
    noises = [
        own.coupled_to(fine) if own and fine and own is not fine else own for own, fine in pairs
    ]
    return Discretisation(problem, scheme, noises, taming=taming)


@dataclass(frozen=True)
class Level:
    """A stepper that takes `substeps` steps for each step of the coarsest level.

    Attributes:
        observables: Those whose probes the stepper takes, if any.
    """

    stepper: PathStepper
    start: Start
    brownian: Brownian
    substeps: int
    observables: Observables | None
    prolong: Callable[[Problem, NDArray[np.float64], Problem], NDArray[np.float64]]

    @classmethod
    def build(
        cls,
        stepper: Backend,
        brownian: Brownian,
        substeps: int,
        seen: Observables | None = None,
    ) -> Level:
        """`brownian` is that of the coarsest level."""
        own = replace(brownian, merge=brownian.merge // substeps)
        return cls(stepper, Start(stepper.discretisation), own, substeps, seen, stepper.prolong)

    @property
    def problem(self) -> Problem:
        return self.stepper.discretisation.problem

    def begin(self, samples: range) -> list[Batch]:
        parts = (
            samples[k : k + self.stepper.width] for k in range(0, len(samples), self.stepper.width)
        )
        return [
            Batch.start(
                self.stepper.discretisation, part, [self.start(self.brownian, k) for k in part]
            )
            for part in parts
        ]

    def states(self, batches: Sequence[Batch], coarse_step: int) -> NDArray[np.float64]:
        """Advance to a time of the coarsest level."""
        discr = self.stepper.discretisation
        for batch in batches:
            self.stepper.advance(batch, self.brownian, coarse_step * self.substeps)
            if batch.failed.any():
                path = int(np.argmax(batch.failed > 0))
                level = f"With dt = {discr.dt:g} and {discr.nodes.total} nodes"
                raise failure_of(
                    discr,
                    int(batch.failed[path]),
                    int(batch.samples[path]),
                    f"{level}, sample {batch.samples[path]}",
                )
        return batches[0].state if len(batches) == 1 else np.vstack([b.state for b in batches])

    def observe(self, batches: Sequence[Batch]) -> NDArray[np.float64]:
        """The first observable of each path, where it stands."""
        step = batches[0].step
        probes = [self.stepper.advance(batch, self.brownian, step, [step]) for batch in batches]
        t, states = step * self.stepper.discretisation.dt, np.vstack([b.state for b in batches])
        return _first_value(self.observables, np.hstack(probes), t, states)


class Exact:
    """An exact solution in place of the reference level. For a system, a table of them by field."""

    def __init__(self, solution: Any, problem: Problem, brownian: Brownian, dt: float) -> None:
        self.problem, self._dt, key = problem, dt, "convergence.exact"
        fields, given = list(problem.fields.values()), exact_by_field(problem, solution)
        self._fields = [
            _ExactField(
                given[k.name], key + k.suffix, k, fields[k.driver], brownian.of_field(k.driver)
            )
            for k in fields
        ]

    def watch(self, wanted: Wanted, like: Discretisation) -> None:
        """Prepare to take observables, as a level with that scheme would."""
        discr = Discretisation(self.problem, like.scheme, taming=like.taming.kind)
        self._observables = Observables(self.problem, wanted)
        self._probes = choose(Needs.of(discr), False).gauge(discr, self._observables.probes)

    def observe(self, _: Any) -> NDArray[np.float64]:
        """The first observable of the last `states`."""
        t = self._step * self._dt
        probes = np.transpose([self._probes(t, state) for state in self._values])
        return _first_value(self._observables, probes[..., None], t, self._values)

    def begin(self, samples: range) -> list[dict[int, NDArray[np.float64]]]:
        self._step = 0
        return [{sample: np.zeros(len(k.beta)) for sample in samples} for k in self._fields]

    def states(self, motions: Sequence[Any], step: int) -> NDArray[np.float64]:
        """The solution at a later time of the coarsest level."""
        passed, self._step = range(self._step, step), step
        with together(self.problem.comm):
            pairs = zip(self._fields, motions, strict=True)
            each = [
                field.values(own, passed, self._dt, self.problem.nodes.x) for field, own in pairs
            ]
        self._values = np.hstack(each)
        return self._values


def exact_by_field(problem: Problem, solution: Any) -> dict[str, Any]:
    """In the order of the fields."""
    names, given = problem.fields, problem.by_name(solution, "convergence.exact")
    for name in (name for name in names if name not in given):
        raise InputError(
            f"convergence.exact.{name} is missing. Give the solution for every field, or remove "
            "convergence.exact to compare with a finer level."
        )
    return {name: given[name] for name in names}


class _ExactField:
    """Given like a source, or as a callable `(x, t, beta)`.

    `beta[m - 1]` is the Brownian motion of mode m at time t, in the noise of the field `driver`.
    """

    def __init__(
        self,
        solution: Any,
        key: str,
        problem: FieldProblem,
        driver: FieldProblem,
        brownian: Brownian,
    ) -> None:
        self._label, self._brownian = f"{key} = {shorten(solution)}", brownian
        given, self._normals, self.beta = solution, None, np.zeros(0)
        if callable(solution) and not is_ufl(solution):
            call, noise = bind(solution, key, ["x", "t", "beta"]), noise_of(driver)
            if "beta" in call.gets.values() and noise is not None and noise.spectrum is not None:
                self.beta = np.cos(np.arange(int(noise.indices.max(initial=0)) + 1.0))
                self._normals = Normals(np.arange(len(self.beta)))
            elif any(
                call.gets.get(p.name) == "beta" and p.default is p.empty for p in call.parameters
            ):
                raise InputError("exact(x, t, beta) needs a noise with modes. Use exact(x, t).")
            else:
                call = bind(solution, key, ["x", "t"])
            beta = self.beta

            def given(x: Any, t: Any) -> Any:
                return call({"x": x, "t": float(np.ravel(t)[0]), "beta": beta.copy()})

        self._tree = function_tree(given, key, [s.x, s.t], problem.equation.parameters, live=True)
        problem.admit(solution, self._tree, key)
        if problem is not problem.root:  # where a checkpoint looks for it
            problem.root.admit(solution, self._tree, key)

    def values(
        self, motions: dict[int, NDArray[np.float64]], passed: range, dt: float, x: Any
    ) -> NDArray[np.float64]:
        """A row for each sample, whose Brownian motions are advanced by these steps."""
        values, t = np.empty((len(motions), x.shape[1])), passed.stop * dt
        if self._normals:
            for row, (sample, beta) in zip(values, motions.items(), strict=True):
                for n in passed:
                    beta += math.sqrt(dt) * self._normals.draw(self._brownian, sample, n)
                self.beta[:] = beta
                row[:] = evaluate(self._tree, t=t, **at_points(x))
        else:
            values[:] = evaluate(self._tree, t=t, **at_points(x))
        if not np.isfinite(values).all():
            raise InputError(f"{self._label}: it is not finite at t = {t:g}.")
        return values


def _first_value(
    observables: Any, probes: NDArray[np.float64], t: float, states: NDArray[np.float64]
) -> NDArray[np.float64]:
    values = observables.combine(probes, np.array([t]), states)[:, 0, 0]
    if not np.isfinite(values).all():
        name = observables.names[0]
        raise InputError(f"observables.{name} is not finite at the end. Check its formula.")
    return values


def squared_distances(
    level: Level, states: NDArray[np.float64], reference: Problem, truth: NDArray[np.float64]
) -> NDArray[np.float64]:
    """‖Z − truth‖² in L² on the reference mesh, for each row and each field."""
    states = level.prolong(level.problem, states, reference)
    count, matrices = len(reference.fields), reference.matrices
    gaps = (states - truth).reshape(len(states) * count, reference.nodes.count)
    columns = (
        gaps.T
        if reference.comm.size == 1
        else np.array([matrices.extend(g).copy() for g in gaps]).T
    )
    squares = np.einsum("pi,ip->p", gaps, matrices.consistent_mass @ columns)
    return np.maximum(reference.comm.allreduce(squares.reshape(-1, count)), 0)
