"""Sample the corrections of multilevel Monte Carlo: a level less the one below, on one path."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.diagnostics.failure import failure_of
from dolfinx_tamed.diagnostics.surroundings import Surroundings
from dolfinx_tamed.discretisation.start import Start
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.expressions.printing import evaluate
from dolfinx_tamed.native.compiler import LANES
from dolfinx_tamed.noise.streams import Brownian
from dolfinx_tamed.observables.observables import Observables, Wanted
from dolfinx_tamed.parallel import together
from dolfinx_tamed.sampling.control import RunControl, State
from dolfinx_tamed.sampling.levels import coupled, refine
from dolfinx_tamed.sampling.plan import SamplingPlan
from dolfinx_tamed.sampling.running import RunningSamples, Work
from dolfinx_tamed.statistics.moments import Moments
from dolfinx_tamed.studies.setup import Study
from dolfinx_tamed.theory.rates import least_regularity
from dolfinx_tamed.theory.weak_order import has_order_two


class MlmcLevels:
    """The levels that are in use. Level l draws from stream l, so levels are independent.

    Attributes:
        targets: The samples that each level is to have.
        moments: For each level, of an array with a column for each observable. Its rows are the
            correction, the plain value, and whether the correction is not zero.
    """

    def __init__(self, study: Study, control: RunControl, wanted: Wanted) -> None:
        self._study, self._control, self._wanted = study, control, wanted
        self._problems, self.is_random = [study.problem], study.problem.is_random
        regularity = least_regularity(study.discr)
        halves = has_order_two(study.discr) and (regularity is None or regularity >= 1)
        self._ratio = 2 if halves else 4  # of two levels' steps
        self._plans: list[list[SamplingPlan]] = []  # a level's own, then that of its coarse partner
        saved = control.saved or {"targets": [], "moments": {}}
        self.targets: list[int] = saved["targets"]
        self.moments = [Moments(**level) for level in saved["moments"].values()]

    @property
    def costs(self) -> list[float]:
        """Nodes × steps. Measured times would make the result differ from run to run."""
        return [sum(map(_cost, plans)) for plans in self._plans]

    @property
    def plain_cost(self) -> float:
        return _cost(self._plans[-1][0])

    @property
    def sizes(self) -> list[tuple[float, float]]:
        """Each level's dt and h."""
        pairs = zip(self._plans, self._problems, strict=True)
        return [(plans[0].clock.dt, problem.geometry.h) for plans, problem in pairs]

    def aim(self, targets: list[int]) -> None:
        """Set the targets, and build any new level."""
        self.targets = targets
        self.moments += [Moments()] * (len(targets) - len(self.moments))
        for level in range(len(self._plans), len(targets)):
            if level:
                remedy = "Raise mlmc.rmse, or lower mlmc.max_levels."
                self._problems.append(refine(self._problems[-1], 1, remedy)[-1])
            self._plans.append([self._plan(k, level) for k in (level, level - 1) if k >= 0])

    def sample(self) -> None:
        """Reach the targets."""
        for level, plans in enumerate(self._plans):
            self._control.span = 1
            while (done := self.moments[level].count) < self.targets[level]:
                samples = range(done, min(done + plans[0].samples_at_once, self.targets[level]))
                fine, *coarse = (self._ends(plan, samples) for plan in plans)
                change = fine - sum(coarse)
                self.moments[level] += Moments.of(np.stack([change, fine, change != 0], axis=1))

    def withheld(self, further: int = 0) -> NDArray[np.float64]:
        """For each observable, roughly what the paper's taming costs it so many levels further on.

        It is 0 once the taming leaves most of f. Until then this part of the corrections grows,
        and may hide behind a part that shrinks.
        """
        dt = self.sizes[-1][0] / self._ratio**further
        rough = self._withheld(self._plans[0][0], dt)  # which costs next to nothing
        return self._withheld(self._plans[-1][0], dt) if rough.any() else rough

    def _withheld(self, plan: SamplingPlan, dt: float) -> NDArray[np.float64]:
        """Judged by the last state of one path."""
        discr, costs = plan.stepper.discretisation, np.zeros(len(plan.observables.names))
        if discr.taming.kind not in ("both", "drift"):
            return costs
        around, taming = Surroundings(discr, 0), discr.taming  # the paper's are for one field
        trees = [
            around.plain(k) for k in (taming.f, taming.f_tau(dt) - taming.equation.source_tree)
        ]
        counted, self._control.span = self._control.path_steps, 1
        running = self._run(plan, range(1))
        self._control.path_steps = counted
        with together(plan.groups.comm), np.errstate(all="ignore"):
            for z in (batch.state[0] for batch in running.batches):
                where = around.at(z[None], np.s_[:], plan.clock.t_end)
                f, tamed = (np.nan_to_num(evaluate(tree, **where))[:, 0] for tree in trees)
                whole, left = discr.comm.allreduce(np.abs([f, tamed]) @ discr.matrices.weights)
                if left < whole / 2:
                    size = discr.comm.allreduce(abs(z).max(initial=0), MPI.MAX)
                    push = np.clip(plan.clock.t_end * (f - tamed), -size / 2, size / 2)
                    costs = np.nan_to_num(abs(plan.measure(z + push) - plan.measure(z)))
        return plan.groups.comm.bcast(costs)

    def snapshot(self) -> State:
        moments = {str(level): vars(moments) for level, moments in enumerate(self.moments)}
        return {"targets": self.targets, "moments": moments}

    def _plan(self, level: int, stream: int) -> SamplingPlan:
        study, problem = self._study, self._problems[level]
        clock = study.clock.finer(self._ratio**level)
        scheme = replace(study.scheme, dt=clock.dt)
        discr = coupled(problem, scheme, self._problems[stream], study.discr.taming.kind)
        recorded = Observables(problem, self._wanted)
        own = study.stepper(discr, recorded.probes, LANES)
        stepper = self._control.meter(own, clock.steps, level=level) if level == stream else own
        merge = self._ratio ** (stream - level)
        brownian = Brownian(study.seed, stream, merge)
        return SamplingPlan(
            self._control.groups, stepper, brownian, [Start(discr)], clock, recorded, clock.steps
        )

    def _run(self, plan: SamplingPlan, samples: range) -> RunningSamples:
        done = float(np.dot([moments.count for moments in self.moments], self.costs))
        running = RunningSamples(plan, samples)
        running.run(
            self._control, self.snapshot, Work(done, 0, float(np.dot(self.targets, self.costs)))
        )
        return running

    def _ends(self, plan: SamplingPlan, samples: range) -> NDArray[np.float64]:
        running = self._run(plan, samples)
        rows, failed = plan.groups.comm.bcast((running.records().last, running.failed()))
        if failed.any():
            path = int(np.argmax(failed > 0))
            who = f"With dt = {plan.clock.dt:g}, sample {samples[path]}"
            raise failure_of(
                plan.stepper.discretisation, int(failed[path]), samples[path], who, plan.groups.comm
            )
        if (bad := np.flatnonzero(~np.isfinite(rows[:, -1]).all(axis=0))).size:
            name = plan.observables.names[bad[0]]
            raise InputError(f"observables.{name} is not finite at the end. Check its formula.")
        return rows[:, -1]


def _cost(plan: SamplingPlan) -> float:
    return float(plan.stepper.discretisation.nodes.total * plan.clock.steps)
