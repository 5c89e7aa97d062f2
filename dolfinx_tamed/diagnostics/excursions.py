"""Single steps that take a path where the equation does not go, even if all later ones are fine."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.diagnostics.clipping import barriers_of
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points, degree_bound, evaluate
from dolfinx_tamed.expressions.probing import find_pole, sample
from dolfinx_tamed.parallel import together

COLUMNS = 4

_MAX_LEAP = 0.2  # of the range of u
_MAX_KICK = 0.5  # τσ²g′², at which one step in thirteen turns a perturbation's sign


class Excursions:
    """Readings of the least u, the greatest u, the worst error of a step of f, and τg′².

    For a state that has passed barriers of the noise, the last is minus a bit for each of them.

    Args:
        nodes: Those at which to look.
    """

    def __init__(self, discr: Discretisation, nodes: NDArray[np.int64]) -> None:
        self._discr, self._nodes, taming = discr, nodes, discr.taming
        self._tau = discr.dt * discr.scheme.reaction_share
        # A polynomial has no pole, and is steep only far out, where the other readings see it.
        self._watches_f = discr.is_plain and degree_bound(taming.f) == np.inf
        self._tamed = taming.f_tau(self._tau) if self._watches_f else None
        noise = discr.noise
        is_local = len(discr.states) == 1 and taming.g.has(s.u) and not taming.g.has(*s.REDUCTIONS)
        self._watches_g = is_local and noise is not None and noise.name != "white"
        # A root is as steep as can be on its bound, where the draw does not rely on g′.
        self._watches_g &= not (taming.equation.bounds and s.has_roots(taming.g))
        self._g_slope, self._barriers = s.slope(taming.g), barriers_of(discr)[:50]

    def read(self, states: Array, n: int) -> Array:
        """A row for each of these states of step n."""
        rows = self._read_steps(states, n)
        if self._barriers:
            passed = np.array([k.is_passed(self._discr, states) for k in self._barriers], float)
            self._discr.comm.Allreduce(MPI.IN_PLACE, passed, MPI.MAX)
            bits = 2.0 ** np.arange(len(passed)) @ passed
            rows[:, 3] = np.where(bits, -bits, rows[:, 3])
        return rows

    def _read_steps(self, states: Array, n: int) -> Array:
        discr, rows = self._discr, np.zeros((len(states), COLUMNS))
        if not (self._watches_f or self._watches_g):
            return rows
        u, sums = states[:, self._nodes].T, np.zeros((2, len(states)))
        fields = at_points(discr.nodal_fields[:, self._nodes, None]) | {"t": n * discr.dt}
        with together(discr.comm), np.errstate(all="ignore"):
            rows[:, 0] = -states.min(axis=1, initial=np.inf)
            rows[:, 1] = states.max(axis=1, initial=-np.inf)
            if self._tamed is not None and discr.taming.kind != "slope" and not discr.is_implicit:
                move = self._tau * evaluate(self._tamed, u=u, **fields)
                error = abs(self._tau * sample(self._tamed, u + move, **fields) - move) / 2
                rows[:, 2] = np.nan_to_num(error, posinf=0).max(axis=0, initial=0)
            if self._watches_g:
                g, slope = (evaluate(k, u=u, **fields) for k in (discr.taming.g, self._g_slope))
                sums[:] = np.nan_to_num([(g * slope) ** 2, g * g], posinf=0).sum(axis=1)
        discr.comm.Allreduce(MPI.IN_PLACE, rows, MPI.MAX)
        discr.comm.Allreduce(MPI.IN_PLACE, sums)
        rows[:, 0], rows[:, 3] = -rows[:, 0], discr.dt * sums[0] / np.maximum(sums[1], 1e-300)
        return rows

    def verdict(self, readings: Array, later: Array) -> str | None:
        """What went wrong, if anything did, from all rows in order and from the later ones."""
        discr, bits = self._discr, np.maximum(-readings[:, 3], 0).astype(np.int64)
        for k, barrier in enumerate(self._barriers):
            if (passed := bits >> k & 1).any() and not passed[0]:
                return barrier.warning(discr)
        low, high, leap = readings[:, 0].min(), readings[:, 1].max(), readings[:, 2].max()
        if self._watches_f and (pole := self._pole(readings[0, :2], low, high)) is not None:
            return (
                f"A step took u across the pole of f at u = {pole:.6g}, so the result is wrong "
                "from there on. Lower dt, or change f so that it has no pole there."
            )
        if self._watches_f and (far := self._against_f(readings[0, :2], low, high)) is not None:
            return (
                f"u reached {far:.3g}, far beyond its data and against f, so a step leapt off a "
                'steep part of f. Lower dt, or set taming = "slope".'
            )
        limit = max(_MAX_LEAP * (high - low), 1e-9 * abs(high))
        if leap > limit and leap > limit * (1 + discr.dt * discr.lowest_rate):
            return (
                f"f changes so fast that one step is off by about {leap:.2g}, while u ranges over "
                f'{high - low:.2g}. Lower dt, or set taming = "slope".'
            )
        if self._watches_g and (kick := self._kick(float(np.median(later[:, 3])))) > _MAX_KICK:
            return (
                f"dt · g′² times the noise's variance is {kick:.3g} at the states that the run "
                f"visits, so the step does not follow the noise. Lower dt to about "
                f"{0.05 * discr.dt / kick:.2g}."
            )
        return None

    def _pole(self, start: Array, low: float, high: float) -> float | None:
        """One between the first state and the farthest, at the place of the first node."""
        discr, found = self._discr, None
        with together(discr.comm):
            for k in np.flatnonzero(discr.nodes.labels == 0):
                where = at_points(discr.nodal_fields[:, k])
                found = find_pole(discr.taming.f, low, start[0], **where)
                if found is None:
                    found = find_pole(discr.taming.f, start[1], high, **where)
        return next((pole for pole in discr.comm.allgather(found) if pole is not None), None)

    def _against_f(self, start: Array, low: float, high: float) -> float | None:
        """An extreme that the maximum principle forbids, where nothing but f drives u."""
        discr, f = self._discr, self._discr.taming.f
        problem, fluxes = discr.fields[0].problem, discr.fields[0].fluxes
        is_free = discr.taming.g.is_zero and f.free_symbols == {s.u} and fluxes is None
        if not (is_free and problem.equation.source_tree.is_zero and problem.conditions.is_steady):
            return None
        for first, far in zip(start, (low, high), strict=True):
            if abs(far - first) > abs(start).max() / 2:
                pull = sample(f, np.linspace(first, far, 200)[:, None]) * np.sign(far - first)
                if np.all(pull < 0):
                    return far
        return None

    def _kick(self, slope: float) -> float:
        """With the variance that the step's diffusion leaves."""
        discr, noise = self._discr, self._discr.noise
        if noise is None or not slope:
            return 0.0
        share = 1.0
        if noise.eigenvalues is not None and noise.spectrum is not None and noise.spectrum.any():
            damping = 1 + discr.dt * discr.fields[0].kappa_range[0] * noise.eigenvalues
            share = float(noise.spectrum @ damping**-2 / noise.spectrum.sum())
        return slope * share * noise.peak_variance()
