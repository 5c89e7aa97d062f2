"""Long-time averages over several chains."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.model.initial import Initial
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.values import as_list, positive, whole
from dolfinx_tamed.noise.streams import MAX_SAMPLE
from dolfinx_tamed.observables.derived import Derived
from dolfinx_tamed.observables.observables import Wanted
from dolfinx_tamed.parallel import on_root
from dolfinx_tamed.sampling.clock import Clock, round_stride
from dolfinx_tamed.sampling.control import Progress, State, Store
from dolfinx_tamed.sampling.identity import function
from dolfinx_tamed.sampling.passes import PLAIN, Pass
from dolfinx_tamed.statistics import diagnostics
from dolfinx_tamed.statistics.bias import warn_of_bias
from dolfinx_tamed.statistics.delta import derived_estimates
from dolfinx_tamed.studies.correlating import is_wanted
from dolfinx_tamed.studies.ergodic.analysis import analyse, warn_of_mixing
from dolfinx_tamed.studies.ergodic.chains import Chains, run_chains
from dolfinx_tamed.studies.ergodic.pair_sums import long_block
from dolfinx_tamed.studies.ergodic.result import ErgodicResult
from dolfinx_tamed.studies.setup import Study
from dolfinx_tamed.theory.weak_order import BiasPlan


def ergodic(
    problem: Problem,
    scheme: Scheme,
    t_end: float,
    chains: int = 16,
    *,
    burn_in: float | None = None,
    starts: Sequence[Any] | None = None,
    seed: int = 0,
    observables: Wanted = None,
    every: float | None = None,
    bias: bool = False,
    derived: Mapping[str, str] | None = None,
    correlation: bool = False,
    comm: MPI.Comm | None = None,
    checkpoints: Store | None = None,
    progress: Progress | None = None,
) -> ErgodicResult:
    """Average the observables over time, and over `chains` paths that each run to `t_end`.

    Args:
        burn_in: The time to leave out at the start. By default it is found from the data.
        starts: Initial data, dealt out to the chains in turn. Far-apart starts let R-hat see
            whether the chains mix. By default all start from the problem's own. For a system
            each is a mapping by field, and a field that it leaves out has its own.
        every: The time between the states that are averaged. By default all are.

    The other arguments are those of `ensemble`.
    """
    study = Study("ergodic", problem, scheme, t_end, seed, comm, checkpoints, progress)
    clock, count = study.clock, whole(chains, "ergodic.chains", 1, MAX_SAMPLE)
    stride = clock.stride(every, "output.every", 1)
    block = stride * round_stride(clock.steps / stride / 500)
    dropped = _blocks_to_drop(burn_in, clock, block)
    given = [] if starts is None else as_list(starts)
    initial = [problem.parse_initial(v, f"ergodic.starts[{k}]") for k, v in enumerate(given)]
    if len(initial) > count:
        raise InputError(f"ergodic.chains = {count}, for {len(initial)} starts. Use more chains.")
    formulas = Derived(problem, derived, observables)
    if correlation := is_wanted(correlation):
        long_block(
            clock, stride, block * (clock.steps // block // 2 if dropped is None else dropped)
        )

    def own() -> State:
        texts = [_identity(problem, start) for start in initial]
        keys = {"ergodic__starts": texts, "output__every": stride * clock.dt}
        return keys | ({"output__correlation": True} if correlation else {})

    def one_pass(which: Pass) -> tuple[Chains, BiasPlan | None]:
        sampling = study.sampling(
            range(count), observables, stride, which, block=block, starts=initial, own=own
        )
        with sampling as (plan, control):
            run = run_chains(plan, control, count, which != PLAIN, correlation and which == PLAIN)
            return run, BiasPlan.of(plan, run.extents) if bias and which == PLAIN else None

    with study:
        first, bias_plan = one_pass(PLAIN)
        finer = [one_pass(p)[0] for p in bias_plan.passes] if bias_plan else []
        result, changes, samples, biases = on_root(
            study.groups.comm, lambda: analyse(first, finer, bias_plan, dropped, formulas)
        )
        if first.pairs:
            found = first.pairs.result(first.failed, round(result.burn_in / clock.dt))
            result = replace(result, correlation=found)
    warn_of_mixing(result)
    estimates = derived_estimates(formulas.names, formulas, *samples, diagnostics.standard_error)
    for name, estimate in estimates.items():
        result.derived[name] = replace(estimate, bias=biases.get(name))
    warn_of_bias(result.observables | result.derived, changes)
    return result


def _identity(problem: Problem, start: Initial) -> Any:
    pairs = zip(problem.fields.values(), start.parts, strict=True)
    each = [function(field, part.value, part.tree) for field, part in pairs]
    return each if problem.is_system else each[0]


def _blocks_to_drop(burn_in: float | None, clock: Clock, block: int) -> int | None:
    blocks, dropped = clock.steps // block, None
    if burn_in is not None:
        ratio = positive(burn_in, "ergodic.burn_in", or_zero=True) / (block * clock.dt)
        dropped = math.ceil(min(ratio, blocks) * (1 - 1e-9))
    if blocks - (blocks // 2 if dropped is None else dropped) < diagnostics.MIN_BLOCKS:
        raise InputError(
            f"run.t_end = {clock.t_end:g} leaves too few states after the burn-in for an error "
            "bar. Raise t_end, or lower ergodic.burn_in or output.every."
        )
    return dropped
