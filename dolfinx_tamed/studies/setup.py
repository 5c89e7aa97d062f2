"""The set-up that the studies which take steps share."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import Any, Self

from mpi4py import MPI

import sympy

from dolfinx_tamed.backends.choice import choose, make_stepper
from dolfinx_tamed.backends.interface import Backend, Probe, Watched
from dolfinx_tamed.backends.needs import Needs
from dolfinx_tamed.discretisation.combinations import suited
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.start import Start
from dolfinx_tamed.errors import InputError, warn
from dolfinx_tamed.model.initial import Initial
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.noise.streams import Brownian
from dolfinx_tamed.observables.observables import Observables, Wanted
from dolfinx_tamed.parallel import together
from dolfinx_tamed.sampling.clock import Clock
from dolfinx_tamed.sampling.control import Progress, RunControl, State, Store
from dolfinx_tamed.sampling.groups import RankGroups
from dolfinx_tamed.sampling.identity import identity
from dolfinx_tamed.sampling.identity_details import of_observable
from dolfinx_tamed.sampling.passes import PLAIN, Pass
from dolfinx_tamed.sampling.plan import SamplingPlan
from dolfinx_tamed.theory.stability import warn_if_unstable


class Study:
    """Check a study's own arguments against `clock`, and then do its work in a `with` block.

    In the block, an exception on any rank stops them all.

    Attributes:
        scheme: The user's, with a dt that divides `t_end`, and the assembly that suits the problem.
        step: In the block, the discretisation at that dt. Its taming serves every level and pass.
    """

    def __init__(
        self,
        name: str,
        problem: Problem,
        scheme: Scheme,
        t_end: float,
        seed: int,
        comm: MPI.Comm | None,
        checkpoints: Store | None,
        progress: Progress | None,
    ) -> None:
        self._began: float | None = time.perf_counter()
        if not isinstance(problem, Problem) or not isinstance(scheme, Scheme):
            raise InputError("Give a Problem first, and then a scheme such as TamedEuler(dt=1e-3).")
        self.clock, self.scheme = Clock.fit(suited(problem, scheme), t_end)
        self.problem, self.seed = problem, Brownian(seed).seed
        self._name, self._comm, self._store, self._progress = name, comm, checkpoints, progress

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self.groups = stack.enter_context(RankGroups(self.problem.comm, self._comm))
            taming = None
            if self._store and self.scheme.taming == "auto":
                taming = self._store.taming(self.groups.comm, self._name)
            with together(self.groups.comm):
                self.discr = Discretisation(
                    self.problem, self.scheme, taming=taming, t_end=self.clock.t_end
                )
                choose(Needs.of(self.discr), accelerate=False)  # a refusal goes before any warning
                warn_if_unstable(self.discr)
                self.discr.warn_if_g_is_idle()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._stack.__exit__(*exception)

    def stepper(
        self,
        discr: Discretisation,
        probes: Sequence[Probe],
        paths: int,
        watched: Watched | None = None,
    ) -> Backend:
        """For so many paths in all. It is closed with the study."""
        stepper = make_stepper(discr, probes, paths, self.groups.is_split, watched)
        return self._stack.enter_context(closing(stepper))

    def control(
        self,
        discr: Discretisation,
        recorded: Observables | None,
        own: Callable[[], State],
        suffix: str = "",
    ) -> RunControl:
        """For one pass. `own` gives the study's own keys that a checkpoint must agree with."""

        def describe() -> State:
            entries = identity(discr, self.seed, **own())
            return entries | (recorded.identity(of_observable) if recorded else {})

        began, self._began = self._began or time.perf_counter(), None
        name = self._name + suffix
        return RunControl(self.groups, self._store, self._progress, name, describe, began)

    @contextmanager
    def sampling(
        self,
        samples: range,
        observables: Wanted,
        stride: int,
        which: Pass = PLAIN,
        *,
        block: int | None = None,
        starts: Sequence[Initial] = (),
        own: Callable[[], State] = dict,
        watched: Watched | None = None,
    ) -> Iterator[tuple[SamplingPlan, RunControl]]:
        """One pass over some samples. `stride` and `block` count steps of the study's own dt."""
        self._began, factor = self._began or time.perf_counter(), which.factor
        with together(self.groups.comm):
            discr = self.discr if which == PLAIN else self.discr.finer(factor)
            recorded = Observables(self.problem, observables)
            firsts = [Start(discr, start) for start in starts or [self.problem.start]]
        is_split, clock = self.groups.is_split, self.clock.finer(factor)
        with closing(
            make_stepper(discr, recorded.probes, len(samples), is_split, watched)
        ) as stepper:
            control = self.control(discr, recorded, own, which.suffix)
            metered = control.meter(stepper, clock.steps, samples)
            schedule = clock, recorded, stride * factor, block and block * factor
            yield (
                SamplingPlan(self.groups, metered, which.brownian(self.seed), firsts, *schedule),
                control,
            )

    def warn_if_laws_mix(self, control: RunControl) -> None:
        """In a checkpoint without readings, refined meshes had interpolated the normals."""
        start = self.problem.start
        nonlinear = any(p.has(*start.draws) for p in start.tree.atoms(sympy.Function, sympy.Pow))
        if control.lacks_readings and control.path_steps and nonlinear:
            warn(
                "The checkpoint's samples took the random initial data to finer meshes in a way "
                "that narrows their law, and the new samples do not. Start again with --overwrite."
            )
