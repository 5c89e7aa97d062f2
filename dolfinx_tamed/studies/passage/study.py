"""Check the arguments of `passage`, and hand them to its method."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from dolfinx_tamed.backends.interface import Watched
from dolfinx_tamed.backends.stopping import Stopper
from dolfinx_tamed.discretisation.start import Start
from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.expressions.parser import parse
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.values import choice, positive, whole
from dolfinx_tamed.noise.streams import MAX_SAMPLE, Brownian
from dolfinx_tamed.observables.observables import Observables, Wanted, by_names
from dolfinx_tamed.parallel import together
from dolfinx_tamed.sampling import watching
from dolfinx_tamed.sampling.control import Progress, RunControl, Store
from dolfinx_tamed.sampling.observers import Observer
from dolfinx_tamed.sampling.passes import PLAIN, Pass
from dolfinx_tamed.studies.passage.course import Course
from dolfinx_tamed.studies.passage.direct import run_directly
from dolfinx_tamed.studies.passage.halving import Halving
from dolfinx_tamed.studies.passage.paired_repeats import PairedRepeats
from dolfinx_tamed.studies.passage.paired_samples import PairedSamples
from dolfinx_tamed.studies.passage.results import Passage
from dolfinx_tamed.studies.passage.splitting import MIN_REPEATS, Splitting
from dolfinx_tamed.studies.setup import Study

_KEY = "passage.coordinate"


def passage(
    problem: Problem,
    scheme: Scheme,
    t_end: float | None = None,
    *,
    coordinate: str | Callable[..., float],
    target: float,
    method: str = "direct",
    samples: int = 1000,
    rtol: float = 0.1,
    replicas: int = 256,
    bias: bool = False,
    seed: int = 0,
    observables: Wanted = None,
    observers: Sequence[Observer | Callable[[float, Any], object]] = (),
    comm: MPI.Comm | None = None,
    checkpoints: Store | None = None,
    progress: Progress | None = None,
) -> Passage:
    """The mean time until `coordinate` first reaches `target`, from the side where it starts.

    Args:
        t_end: For "direct", when a path that has not arrived is censored. Splitting needs none.
        coordinate: Any observable. It may use the names of the `observables`.
        method: "direct" runs each path until it arrives. "splitting" is for rare passages.
        samples: For "direct", how many paths. Sample k is the one that `solve(sample=k)` gives.
        rtol: For "splitting", the relative standard error to reach.
        replicas: For "splitting", the paths in each of its independent repeats.
        bias: Repeat the study at dt/2, and at dt/4 unless the weak order is known, to estimate the
            step's bias. Without it, only enough is repeated to warn of a bias above 2%.
        observables: For "splitting", what to record of the transitions that it keeps.
        observers: For "splitting", they see the first of those.

    The other arguments are those of `ensemble`.
    """
    is_direct = choice(method, "passage.method", ["direct", "splitting"]) == "direct"
    if is_direct and t_end is None:
        raise InputError('run.t_end is missing, and passage.method = "direct" needs it. Add it.')
    if is_direct and observers:
        raise InputError(
            'Observers see a transition of method = "splitting". To see sample k of "direct", '
            "call solve with sample=k and stop=."
        )
    if any(getattr(observer, "increments", False) is True for observer in observers):
        raise InputError("An observer of increments is for solve. Remove increments=True.")
    end = t_end if t_end is not None and is_direct else getattr(scheme, "dt", 1.0)
    study = Study("passage", problem, scheme, end, seed, comm, checkpoints, progress)
    target = float(parse(target, "passage.target", parameters=problem.equation.parameters))
    samples = whole(samples, "passage.samples", 1, MAX_SAMPLE)
    rtol, replicas = positive(rtol, "passage.rtol"), whole(replicas, "passage.replicas", 16, 2**20)
    wait = 0.0 if t_end is None else positive(t_end, "run.t_end")
    name = shorten(coordinate, 60).strip('"') if isinstance(coordinate, str) else "the coordinate"
    with study:
        with together(study.groups.comm):
            watched, own = watching.coordinate(problem, coordinate, _KEY, observables, target)
            recorded = None if is_direct else _recorded(problem, name, coordinate, observables)
            start = Start(study.discr)
        own |= {
            "passage__target": target,
            "passage__method": "direct" if is_direct else "splitting",
        }
        if not is_direct:
            _require_cycles(study, watched)
            own["passage__replicas"] = replicas
        probes, paths = (recorded.probes, replicas) if recorded else ((), samples)

        def course_at(factor: int) -> Course:
            with together(study.groups.comm):
                discr = study.discr if factor == 1 else study.discr.finer(factor)
            stepper = study.stepper(discr, probes if factor == 1 else (), paths, watched)
            return Course(Stopper(stepper, watched), start, name, target)

        def control_of(which: Pass) -> RunControl:
            return study.control(study.discr, None, own.copy, which.suffix)

        course, control, halving = course_at(1), control_of(PLAIN), Halving(course_at, control_of)
        if recorded is None:
            direct = run_directly(course, control, Brownian(seed), study.clock, samples)
            if not direct.time.mean > 0:  # which has drawn a warning
                return direct
            pairs = PairedSamples(course, course_at(2), Brownian(seed), study.clock.steps)
            effort = pairs.effort(direct.times, watched, bias)
            return halving.check(direct, pairs, effort, bias)
        splitting = Splitting(course, control, study.seed, replicas)
        split, setting = splitting.run(rtol, wait)
        count = len(split.repeats)
        repeats = PairedRepeats(setting, course_at(2), split.repeats.chance[:MIN_REPEATS].mean())
        split = halving.check(split, repeats, repeats.effort(count, bias), bias)
        watchers = [o if hasattr(o, "handle") else Observer(o) for o in observers]
        return replace(split, paths=splitting.transitions(setting, count, recorded, watchers))


def _recorded(problem: Problem, name: str, coordinate: Any, observables: Wanted) -> Observables:
    """The coordinate, and then the others."""
    others = by_names(problem, observables) if observables else {}
    return Observables(problem, {name: coordinate} | others, named=others)


def _require_cycles(study: Study, watched: Watched) -> None:
    if study.discr.uses_time or watched.uses_time:
        raise InputError(
            'passage.method = "splitting" needs a constant rate, but the equation, its boundary or '
            'the coordinate depends on t. Use method = "direct".'
        )
    if study.discr.noise is None:
        raise InputError(
            'passage.method = "splitting" needs noise. Add a [noise] table (in Python, a QWiener), '
            'or use method = "direct" with samples = 1.'
        )
