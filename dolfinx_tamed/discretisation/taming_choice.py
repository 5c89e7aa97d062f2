"""Where `taming = "auto"` leaves the paper's taming for the slope."""

import math
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import numpy as np
import sympy

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.field import DiscreteField
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import FIELDS, at_points, evaluate
from dolfinx_tamed.expressions.probing import attempt, in_u_alone
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.fronts import fronts
from dolfinx_tamed.model.reaction_ode import errors, follow
from dolfinx_tamed.model.start_range import start_range, start_values
from dolfinx_tamed.model.taming import PAPER, Taming, slope_factor, tamed_diffusion, tamed_drift
from dolfinx_tamed.model.units import is_out_of_scale, is_small
from dolfinx_tamed.model.values import callables_in
from dolfinx_tamed.noise.base import Noise
from dolfinx_tamed.noise.streams import Brownian, Normals
from dolfinx_tamed.parallel import together

type Place = dict[str, Any]  # x, y, z and the variance

_ERROR, _WORSE = 0.02, 2  # a share of the reaction's own solution, and a ratio of two errors
_LOSS = 0.05  # of f or g at a lasting size, beyond what the slope would take
_OPEN_ENDS = np.geomspace(1e2, 1e8, 21)  # in steps, for a run whose end is not known


def needs_slope(field: DiscreteField, taming: Taming, noise: Noise | None, t_end: float) -> bool:
    """Whether the paper's taming would spoil the answer, or the step is past its limit.

    `t_end` is 0 if it is not known. Collective.
    """
    trial, is_papers = _Trial(field, taming, noise, t_end), taming.kind in PAPER
    if is_papers and is_out_of_scale(field.problem, taming, field.nodal_fields, t_end):
        return True
    if is_papers and trial.is_past_limit():
        return True
    if not all(k.pointwise and not k.communicates for k in callables_in(taming.coefficients)):
        return False
    if is_papers and (trial.loses_where_it_stays() or trial.moves_fronts()):
        return True
    return trial.loses_on_its_way()


class _Trial:
    """λ₁ costs an eigenvalue problem, so each test first looks without the diffusion."""

    def __init__(
        self, field: DiscreteField, taming: Taming, noise: Noise | None, t_end: float
    ) -> None:
        self._field, self._taming, self._noise = field, taming, noise
        self._ends = np.array([max(t_end, 20 * field.dt)]) if t_end else field.dt * _OPEN_ENDS
        self._kept = tamed_drift(sympy.S.One, taming.q, field.dt, 1.0 if taming.q else 0.0)
        self._factor = slope_factor(taming.f, taming.equation.source_tree, field.dt)

    def is_past_limit(self) -> bool:
        """Whether large values would grow, though they do not with a shorter step."""
        field, taming, scheme = self._field, self._taming, self._field.scheme
        grows = self._noise and taming.g_growth.degree >= 1
        s2 = self._noise.peak_variance() if self._noise and grows else 0.0

        def gain(tau: float) -> float:
            gains = scheme.far_gain(lambda tau, **_: taming.far_out(tau, s2), tau)
            return -1.0 if gains is None else float(np.max(gains))

        if taming.restoring[0] <= 0 or gain(field.dt) < 0 or not gain(1e-30 * field.dt) < 0:
            return False
        if is_small(field.problem, taming, field.nodal_fields):
            return False
        return gain(field.dt) >= scheme.diffusion_gain(field.dt * field.lowest_rate)

    def loses_where_it_stays(self) -> bool:
        """At the Dirichlet values, or at the size that the noise keeps up."""
        losses = [self._factor - self._kept]
        if self._taming.kind == "both":
            kept = tamed_diffusion(sympy.S.One, self._taming.q, self._field.dt, 1.0)
            losses.append((self._factor - kept) / 2)  # the paper's own problems lose some of g
        # A Dirichlet value is felt only in a layer.
        limits = (abs(self._held).max(initial=0), 2 * _LOSS), (self._size_in_noise, _LOSS)
        return any(
            size and self._greatest(loss, np.array([-size, size])).max() > limit
            for size, limit in limits
            for loss in losses
        )

    def moves_fronts(self) -> bool:
        """The paper's taming weakens the well that is farther from 0, as for a phase field."""
        field, taming, found, is_noisy = self._field, self._taming, False, self._size_in_noise > 0
        data, drift = self._data, taming.f + (source := self._source)
        reach, length = max(2 * abs(data).max(), 4), math.hypot(*field.problem.geometry.lengths)
        time = min(self._ends[-1], 1e5 * field.dt) if len(self._ends) > 1 else self._ends[0]
        with together(field.comm):
            for node in np.flatnonzero(field.nodes.labels == 0):
                place = at_points(field.nodal_fields[:, node])
                papers = fronts(drift, taming.f * self._kept + source, -reach, reach, **place)
                slopes = papers and fronts(drift, drift * self._factor, -reach, reach, **place)
                found = any(
                    front.effect(time) > max(_ERROR, other.effect(time))
                    and front.fits(field.kappa_range[1], length)
                    and (is_noisy or data.min() < front.barrier < data.max())
                    for front, other in zip(papers, slopes, strict=False)
                )
        return bool(field.comm.allreduce(found, MPI.LOR))

    def loses_on_its_way(self) -> bool:
        """From the extremes of the start, by the reaction alone."""
        field, starts, source = self._field, self._starts(), self._source
        scales = self._data, self._size_in_noise
        for has_diffusion in (False, True):
            if (damping := field.lowest_rate if has_diffusion else 0.0) or not has_diffusion:
                with together(field.comm):
                    starts = [k for k in starts if self._errs(*k, source, damping, scales)]
            if not field.comm.allreduce(bool(starts), MPI.LOR):
                return False
        return True

    def _errs(self, u: float, place: Place, source: float, damping: float, scales: Any) -> bool:
        """By the steps themselves, since Euler's own error may cancel the taming's lag."""
        base = float(self._held.mean()) if self._held.size else 0.0
        f, tau, pull = self._taming.f, self._field.dt, damping * (base - s.u)
        tamed = f * self._kept + source, (f + source) * self._factor
        papers, slope = (partial(_at, (k + pull) / (1 + tau * damping), place) for k in tamed)
        trees = f + source + pull, -tau * s.slope(tamed[0]), self._kept
        exact, stiffness, kept = (partial(_at, tree, place) for tree in trees)
        # Most problems are cleared at a glance along the way to the next zero.
        toward = np.sign(exact(np.array([u])))
        way = u + toward * (abs(u) or 1) * np.r_[0, np.geomspace(1e-6, 1e12, 400)]
        way = way[: 1 + np.argmin(np.r_[toward * exact(way)[:-1] > 0, False])]
        if not ((loses := kept(way).min() < 1 - 0.75 * _ERROR) or stiffness(way).max() > 1):
            return False
        end = (right := follow(exact, u, tau, self._ends[-1]))[1][-1:]
        past = (u + tau * papers(np.array([u])) - end) * np.sign(end - u)
        leaps = past > 0.1 * min(abs(end - u), abs(end) or np.inf)
        if (overshoots := leaps or stiffness(end) > 1 + tau * damping) or not loses:
            return bool(overshoots)
        paths = [follow(k, u, tau, self._ends[-1], in_steps=True) for k in (papers, slope)]
        found = errors(right, paths, self._ends, tau, *scales)
        fails = (found > np.maximum(_ERROR, _WORSE * found[::-1])).any(axis=1)
        return bool((fails[0] & ~fails[1]).any())  # a trade of one error for another mends nothing

    def _starts(self) -> list[tuple[float, Place]]:
        """This rank's share of the least and the greatest start, and of the stiffest."""
        field, f, chosen = self._field, self._taming.f, {}
        rows, labels = start_values(field.problem)[:, : field.nodes.free], field.nodes.labels
        fields, keys = field.nodal_fields[:, : field.nodes.free], [rows, -rows]
        if f.has(*FIELDS):
            with together(field.comm):
                keys.append(abs(attempt(s.slope(f), u=rows, **at_points(fields))))
        for key in keys:
            row, node = np.nonzero(key == key[np.isfinite(key)].max(initial=-np.inf))
            k = labels[node].argmax() if node.size else 0  # among ties, the same on any ranks
            own = (key[row[k], node[k]], labels[node[k]]) if node.size else (-np.inf, 0)
            if own == max(field.comm.allgather(own)) and node.size:
                u = float(rows[row[k], node[k]])
                chosen[u, f.has(*FIELDS) and node[k]] = u, at_points(fields[:, node[k]])
        return list(chosen.values())

    @cached_property
    def _held(self) -> Array:
        """The least and the greatest Dirichlet value at the start, if there are any."""
        with together(self._field.comm):
            values = np.nan_to_num(self._field.boundary_values(0))
        ends = self._field.comm.allgather([values.min(), values.max()] if values.size else [])
        values = np.concatenate(ends)
        return np.array([values.min(), values.max()] if values.size else [])

    @cached_property
    def _data(self) -> Array:
        return np.asarray(np.r_[start_range(self._field.problem), self._held])

    @property
    def _source(self) -> float:
        """Its mean at the start, since diffusion spreads a peak."""
        field, source = self._field, self._taming.equation.source_tree
        if source.is_Number:
            return float(source)
        with together(field.comm):
            values = evaluate(source, t=0, **at_points(field.nodes.x))
        values = np.where(np.isfinite(values), values, 0)
        return float(field.comm.allreduce(field.matrices.weights @ values) / field.matrices.measure)

    @cached_property
    def _size_in_noise(self) -> float:
        """The greatest |u| whose square is the variance that the noise keeps up against f."""
        noise, taming, field = self._noise, self._taming, self._field
        if noise is None or taming.g.is_zero:
            return 0.0
        u = np.geomspace(1e-3, 1e12, 400)
        rates, variances = _modes(noise, field)
        pull = np.maximum(*(self._greatest(-taming.f / s.u, side * u) for side in (-1, 1)))
        push = self._greatest(in_u_alone(taming.g) ** 2, u)
        with np.errstate(all="ignore"):
            holds = pull.clip(0)[:, None] + field.kappa_range[1] * rates + 0.5 / self._ends[-1]
            kept_up = push * (variances / holds).sum(axis=1) / 2 > u * u
        # Small sizes may be held although larger ones are not. The noise does not get past those.
        return float(u[np.argmin(kept_up) - 1]) if kept_up[0] and not kept_up.all() else 0.0

    def _greatest(self, tree: Tree, u: Array) -> Array:
        """For each u, over some nodes."""
        field, points = self._field, np.zeros((4, 1))
        if tree.has(*FIELDS):
            points = field.nodal_fields[:, field.nodes.sample(32)]
        with together(field.comm):
            values = attempt(tree, u=u[:, None], t=0.0, **at_points(points))
            values = np.where(np.isnan(values), -np.inf, values).max(axis=1, initial=-np.inf)
        field.comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
        return np.asarray(values)


def _modes(noise: Noise, field: DiscreteField) -> tuple[Array, Array]:
    """Eigenvalues of −Δ and the variance that goes with each. Without them, a draw's own."""
    matrices = field.matrices
    if noise.spectrum is not None and noise.eigenvalues is not None:
        if not noise.spectrum.size:  # the mesh resolves none
            return np.zeros(1), np.zeros(1)
        bins = np.unique(np.geomspace(1, len(noise.spectrum), 64).astype(int)) - 1
        order = np.argsort(noise.eigenvalues)
        shares = np.add.reduceat(noise.spectrum[order], bins) / matrices.measure
        return noise.eigenvalues[order][bins], shares
    normals = Normals(noise.indices)
    draws = noise.fields(np.array([normals.draw(Brownian(), 0, k) for k in range(2)]))
    own = [[w @ (matrices.stiffness @ matrices.extend(w)), matrices.weights @ w**2] for w in draws]
    bend, square = field.comm.allreduce(np.sum(own, axis=0))
    return np.array([bend / (square or 1)]), np.array([square / (2 * matrices.measure)])


def _at(tree: Tree, place: Place, u: Array) -> Array:
    return attempt(tree, u=u, t=0.0, **place)
