"""Multilevel Monte Carlo (Giles, Acta Numerica 24, 2015), in dt and h together.

Each level halves h and quarters dt, so both parts of the weak error O(τ + h²) fall by 4. At weak
order 2 it halves dt. A part of order √τ, from a tamed g or a rough noise, falls by 2.
"""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.diagnostics.reaction import Reaction
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.errors import InputError, shorten, warn
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.values import positive, whole
from dolfinx_tamed.noise.streams import MAX_SAMPLE
from dolfinx_tamed.observables.observables import Observables, Wanted, default_observables
from dolfinx_tamed.sampling.control import Progress, Store
from dolfinx_tamed.sampling.results import Outcome, Result, Solver, Timing
from dolfinx_tamed.statistics.estimates import Estimate, estimates_as_text
from dolfinx_tamed.studies.mlmc.corrections import MlmcLevels
from dolfinx_tamed.studies.setup import Study
from dolfinx_tamed.tables import Table, as_text, by_column, rounded_together
from dolfinx_tamed.theory.convexity import convexity
from dolfinx_tamed.theory.rates import noise_regularity
from dolfinx_tamed.theory.terms import has_bounds, terms_of

_BIAS_SHARE = 0.25  # of rmse², which leaves the rest for the variance
_FIRST_SAMPLES = (128, 64, 32)  # on the first three levels; later ones start like the third


@dataclass(frozen=True)
class MlmcLevel:
    """One level. Its correction is an observable here less the same on the level below.

    Attributes:
        cost: Nodes × steps for one sample of the correction.
        mean: Each correction's mean.
        variance: Each correction's variance.
        plain_variance: The variance of each observable itself.
    """

    dt: float
    h: float
    samples: int
    cost: float
    mean: dict[str, float]
    variance: dict[str, float]
    plain_variance: dict[str, float]


@dataclass(frozen=True, repr=False, eq=False)
class MlmcResult(Result):
    """Means at the end, to a given root mean square error.

    Attributes:
        bias: An estimate of the size of the bias that is left in each observable. It is infinite
            while the corrections do not shrink.
        converged: Whether that is within its share of `rmse`.
        saving: The cost of plain sampling on the finest level, for the same standard errors,
            over the cost of this study.
    """

    command: ClassVar[str] = "mlmc"
    observables: dict[str, Estimate]
    levels: list[MlmcLevel]
    rmse: float
    bias: dict[str, float]
    converged: bool
    saving: float
    timing: Timing
    taming: str
    reaction: Reaction
    solver: Solver | None = field(default=None, kw_only=True)

    def summary(self) -> dict[str, Any]:
        plain = {name: value for name, value in asdict(self).items() if name != "timing"}
        return plain | {"observables": {k: v.summary() for k, v in self.observables.items()}}

    def tables(self) -> dict[str, Table]:
        rows = []
        for level in self.levels:
            rows.append({name: getattr(level, name) for name in ("dt", "h", "samples", "cost")})
            for name in self.observables:
                rows[-1] |= {
                    f"{name}:mean": level.mean[name],
                    f"{name}:variance": level.variance[name],
                }
        return {"levels": by_column(rows)}

    def __str__(self) -> str:
        bias = f"The bias that is left is about {max(self.bias.values()):.2g}."
        if math.inf in self.bias.values():
            bias = "The corrections do not yet shrink as they must, so the bias is unknown."
        saving = f"Plain sampling would cost {self.saving:.3g} times as much."
        tables = as_text(self._shown_levels()), estimates_as_text(self.observables)
        return "\n\n".join([*tables, f"{bias} {saving}"])

    def _shown_levels(self) -> Table:
        table = self.tables()["levels"]
        shown = {name: table[name] for name in ("dt", "h", "samples", "cost")}
        for name in self.observables:
            mean, stderr, variance = (f"{name}:{key}" for key in ("mean", "stderr", "variance"))
            errors = [math.sqrt(level.variance[name] / level.samples) for level in self.levels]
            shown |= rounded_together({mean: table[mean], stderr: errors}, {mean: stderr})
            shown[variance] = [f"{value:.3g}" for value in table[variance]]
        return shown


def mlmc_default(problem: Problem) -> dict[str, str]:
    """rmse is absolute, so it suits observables of one size only."""
    return dict([next(iter(default_observables(problem).items()))])


def mlmc(
    problem: Problem,
    scheme: Scheme,
    t_end: float,
    rmse: float,
    *,
    max_levels: int = 6,
    seed: int = 0,
    observables: Wanted = None,
    comm: MPI.Comm | None = None,
    checkpoints: Store | None = None,
    progress: Progress | None = None,
) -> MlmcResult:
    """Estimate each observable's mean at `t_end`, choosing levels and samples to reach `rmse`.

    The scheme's dt and the problem's mesh are the coarsest level.

    Args:
        rmse: The root mean square error, bias included, that every observable must reach.
        max_levels: The most levels to use.
        observables: As in `solve`, but the default is `l2` alone, of a system's first field.

    The other arguments are those of `ensemble`.
    """
    study = Study("mlmc", problem, scheme, t_end, seed, comm, checkpoints, progress)
    rmse, max_levels = positive(rmse, "mlmc.rmse"), whole(max_levels, "mlmc.max_levels", 3, 12)
    wanted, own = observables or mlmc_default(problem), {"run__t_end": study.clock.t_end}
    with study:
        recorded = Observables(problem, wanted)
        control = study.control(study.discr, recorded, own.copy)
        levels, slow = MlmcLevels(study, control, wanted), _falls_slowly(study.discr)
        levels.aim(levels.targets or list(_FIRST_SAMPLES))
        with control.open():
            control.start_clock()
            while True:
                levels.sample()
                targets = _optimal_samples(levels, rmse)
                if any(new > 1.01 * old for new, old in zip(targets, levels.targets, strict=True)):
                    levels.aim(targets)
                    continue
                bias, allowed = _bias(levels, rmse, slow), _BIAS_SHARE**0.5 * rmse
                held = levels.withheld() > allowed
                bias[held], spare = math.inf, max_levels - len(targets)
                converged = bool(np.all(bias <= allowed))
                if converged or spare <= 0 or _is_hopeless(levels, rmse):
                    break
                if held.any() and np.any(levels.withheld(spare) > allowed):
                    break
                levels.aim([*levels.targets, _FIRST_SAMPLES[-1]])
            control.save(levels.snapshot)
        study.warn_if_laws_mix(control)
        result = _result(levels, recorded.names, rmse, bias, converged, control.outcome())
    if not converged:
        _warn_of_bias(result, bool(held.any()))
    return result


def _warn_of_bias(result: MlmcResult, held_back: bool) -> None:
    name, count = max(result.bias, key=result.bias.__getitem__), len(result.levels)
    missed = f"rmse = {result.rmse:g} is not reached"
    before, last = (level.mean[name] for level in result.levels[-2:])
    if held_back:
        warn(
            f"With {count} levels the taming still removes most of f, so the bias is unknown and "
            f'{missed}. Set taming = "slope".'
        )
    elif math.isinf(result.bias[name]):
        warn(
            f"With {count} levels the corrections of {shorten(name)} do not shrink ({before:.2g}, "
            f"then {last:.2g}), so its bias is unknown and {missed}. Start from a finer mesh and "
            "step, and check that this observable has a limit with this noise."
        )
    else:
        warn(
            f"With {count} levels the bias in {shorten(name)} is still about "
            f"{result.bias[name]:.2g}, so {missed}. Raise mlmc.max_levels."
        )


def _variances(levels: MlmcLevels) -> NDArray[np.float64]:
    """[level, observable], falling at most 16-fold a level, as for strong order 1 in dt.

    Corrections have heavy tails, so a few samples usually show too small a variance.
    """
    variances, means, shares, counts = np.array(
        [np.broadcast_arrays(m.variance[0], m.mean[0], m.mean[2], m.count) for m in levels.moments]
    ).swapaxes(0, 1)
    if levels.is_random:
        # A probability's corrections are mostly 0, so allow for two jumps that were not drawn.
        jumps = ((variances + means**2) / np.maximum(shares, 1e-300)).max(axis=0)
        unseen = 2 * np.where(jumps > 0, jumps, 1) / counts
        variances += np.where(shares < 1, unseen, 0)
    for k in range(2, len(variances)):
        variances[k] = np.maximum(variances[k], variances[k - 1] / 16)
    return variances


def _optimal_samples(levels: MlmcLevels, rmse: float) -> list[int]:
    """N_l ∝ √(V_l / C_l): the cheapest way to the variance that is allowed."""
    variances, costs = _variances(levels), np.array(levels.costs)[:, None]
    with np.errstate(all="ignore"):
        scale = np.sqrt(variances * costs).sum(axis=0) / ((1 - _BIAS_SHARE) * rmse**2)
        needed = np.ceil((np.sqrt(variances / costs) * scale).max(axis=1))
    if not needed.max() <= MAX_SAMPLE:
        raise InputError(
            f"mlmc.rmse = {rmse:g} would take {needed.max():.2g} samples, and the limit is "
            f"{MAX_SAMPLE:.2g}. Raise rmse."
        )
    # In stages, since the variances become better known on the way.
    return [
        min(max(int(new), old), 8 * old) for new, old in zip(needed, levels.targets, strict=True)
    ]


def _falls_slowly(discr: Discretisation) -> bool:
    """Whether the weak error has a part that falls by less than 4 a level, however small so far."""
    fields, domain = terms_of(discr), convexity(discr.problem.geometry)
    for own in fields:
        regularity = noise_regularity(own.noise)
        if regularity is not None and regularity < (0 if own.diffuses else 1):
            return True
    # A jump in κ may cross cells or have corners.
    if domain.angle > 1.25 * math.pi or any(field.has_material for field in fields):
        return True
    return bool(discr.noise) and (discr.taming.kind == "both" or has_bounds(discr))


def _greatest_falls(levels: MlmcLevels, rmse: float) -> NDArray[np.float64]:
    """[pair of levels, observable]: the most that a correction may fall, within its error bars."""
    sizes = np.array([abs(moments.mean[0]) for moments in levels.moments])
    errors = 2 * np.sqrt(_variances(levels) / [[moments.count] for moments in levels.moments])
    rounding = 1e-10 * abs(levels.moments[-1].mean[1]) + 1e-6 * rmse
    least = (sizes - errors)[2:]
    with np.errstate(all="ignore"):
        return np.where(least > rounding, (sizes + errors)[1:-1] / least, math.inf)


def _bias(levels: MlmcLevels, rmse: float, slow: bool) -> NDArray[np.float64]:
    """The sum of the corrections that are left out, if they keep falling as the last two did."""
    before, last = (moments.mean[0] for moments in levels.moments[-2:])
    with np.errstate(all="ignore"):
        fall = np.clip(np.nan_to_num(abs(before / last), nan=4), 2**0.5, 2 if slow else 4)
        fall = np.minimum(fall, _greatest_falls(levels, rmse)[-1])
        bias = np.where(fall > 1, np.maximum(abs(last), abs(before) / 4) / (fall - 1), math.inf)
    # Parts that fall by 2 and by 4 may have opposite signs, and cancel in the last correction.
    return np.maximum(bias, abs(5 * last - before) / 3) if slow else bias


def _is_hopeless(levels: MlmcLevels, rmse: float) -> bool:
    """Whether corrections that are still too small to matter have grown twice in a row.

    They would have to grow past rmse and fall again, which takes many levels.
    """
    grown = (_greatest_falls(levels, rmse)[-2:] < 1).sum(axis=0) == 2
    return bool(np.any(grown & (abs(levels.moments[-1].mean[0]) < rmse)))


def _result(
    levels: MlmcLevels,
    names: list[str],
    rmse: float,
    bias: NDArray[np.float64],
    converged: bool,
    outcome: Outcome,
) -> MlmcResult:
    def named(values: NDArray[np.float64]) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=True))

    rows = [
        MlmcLevel(*size, m.count, cost, named(m.mean[0]), *map(named, m.variance[:2]))
        for size, m, cost in zip(levels.sizes, levels.moments, levels.costs, strict=True)
    ]
    mean = np.sum([moments.mean[0] for moments in levels.moments], axis=0)
    variance = np.array([1 / row.samples for row in rows]) @ _variances(levels)
    estimates = {
        k: Estimate(m, v**0.5)
        for k, m, v in zip(names, mean.tolist(), variance.tolist(), strict=True)
    }
    well_known = [moments for moments in levels.moments if moments.count >= _FIRST_SAMPLES[0]]
    plain_samples = max(well_known[-1].variance[1].max() / (variance.max() or 1), 1)
    saving = float(plain_samples * levels.plain_cost / sum(row.samples * row.cost for row in rows))
    return MlmcResult(estimates, rows, rmse, named(bias), converged, saving, **outcome._asdict())
