"""How far the repairs of the mass have moved a field with bounds, and the verdict on that."""

import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.diagnostics.surroundings import Surroundings
from dolfinx_tamed.diagnostics.taming_effect import MAX_EFFECT, accumulated, lasting
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points, evaluate, evaluate_all
from dolfinx_tamed.parallel import together

# A reading of one field: the mean share that a step's repair took since the last reading, and the
# rate at which such a change fades where that is slowest. Last comes the rate at which the bounds
# cut mass off the reaction, over the mean's distance from the nearer of them.
REPAIRS = ("repaired", "healing", "cut")


def emptied(tallies: Sequence[Array], paths: int) -> Array:
    """[path, tally] on this rank, which has 0 if it has no node."""
    found = np.array([tally[:1, :paths].sum(axis=0) for tally in tallies]).reshape(
        len(tallies), paths
    )
    for tally in tallies:
        tally[:] = 0
    return found.T


class Repairs:
    """A repair takes one share of the room from all nodes, however far they are from its cause."""

    def __init__(self, step: Discretisation) -> None:
        self._step, self._reactions = step, {}
        for k in step.tallies:
            around, taming = Surroundings(step, k), step.tamings[k]
            trees = taming.drift, taming.edges.of_drift(s.slope(taming.f))
            self._reactions[k] = around, [around.plain(tree) for tree in trees]

    def read(self, states: Array, t: float, shares: Array | None) -> Array:
        """[state, field, column], from what `emptied` gave over the steps that it covers."""
        step = self._step
        found = np.zeros((len(states), len(step.states), len(REPAIRS)))
        if step.tallies and shares is not None:
            of_ranks = np.nan_to_num(step.comm.allgather(shares))
            found[:, list(step.tallies), 0] = of_ranks.max(axis=0).clip(0) + of_ranks.min(0).clip(
                max=0
            )
        with np.errstate(all="ignore"):
            for k in step.tallies:
                found[:, k, 1], found[:, k, 2] = self._at_nodes(k, states, t)
        return found

    def verdict(self, steps: Array, readings: Array) -> str | None:
        """From the mean over the paths, as [reading, field, column]."""
        step, times = self._step, steps * self._step.dt
        for k in step.tallies:
            repaired, healing, cut = readings[:, k].T
            part, bounds = step.parts[k], step.tamings[k].equation.bounds
            name, lost = list(step.problem.fields)[k], abs(np.trapezoid(cut, times))
            if step.tamings[k].multiplier and lost > MAX_EFFECT:
                return (
                    f"f has the mean 0, but it pushes {name} past its bounds. Cutting that off has "
                    f"changed the mass by about {100 * lost:.0f}%. Drop the bounds, or weight the "
                    "mean so that f vanishes on them, as in h - w * mean(h) / mean(w)."
                )
            mixing = part.kappa_range[0] / np.sum(step.problem.geometry.lengths**2)
            fading = mixing + np.minimum(healing[1:], healing[:-1])
            moved = abs(accumulated(times, repaired[1:] / step.dt, fading, repaired[0]))
            if (effect := max(moved[-1], lasting(times, moved))) > MAX_EFFECT and bounds:
                most = int(np.argmax(abs(repaired) * np.diff(steps, prepend=-1)))
                when = np.linspace(steps[max(most - 1, 0)], steps[most], 200).round() * step.dt
                cause = self._flux(k, np.unique(when)) or self._undershoot(k)
                return (
                    f"To keep {name} inside its bounds with the same mass, the steps moved it by "
                    f"about {-100 * math.expm1(-effect):.0f}% of its distance from them, also far "
                    f"from where it left them. {cause}"
                )
        return None

    def _at_nodes(self, number: int, states: Array, t: float) -> tuple[Array, Array]:
        """The last two columns.

        Diffusion heals where the room is steep or curved, and f where it holds u to a level.
        """
        step, part = self._step, self._step.parts[number]
        around, trees = self._reactions[number]
        values = around.at(states, part.own, t)
        with together(step.comm):
            drift, slope = evaluate_all(trees, **values)
        u, (low, high) = values["u"], part.field.equation.bounds or (0, 0)
        ends = [u - end for end in (low, high) if math.isfinite(end)]
        room, matrices = abs(np.prod(ends, axis=0)), part.matrices
        largest = np.array(room.max(axis=0, initial=0))
        step.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        room = room / largest
        K = part.diffusion.stiffness
        rates = np.nan_to_num(drift * sum(1 / end for end in ends) - slope).clip(0)
        for power in (room, room**2):
            bends = np.array([K @ matrices.extend(column) for column in power.T]).T
            rates = rates + abs(bends) / (2 * power * matrices.weights[:, None])
        rates = np.where(room > 1e-6, rates, np.inf)[: part.nodes.free]
        least = np.array(rates.min(axis=0, initial=np.inf))
        step.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        cut = (np.clip(moved := u + step.dt * drift, low, high) - moved) / step.dt
        sums = step.comm.allreduce(matrices.weights @ np.nan_to_num([cut, *ends]))
        share = sums[0] / abs(sums[1:]).min(axis=0)
        return np.nan_to_num(least, posinf=0), np.nan_to_num(share, posinf=0, neginf=0)

    def _flux(self, number: int, times: Array) -> str | None:
        """One that pushed a node on a bound out of the range at one of these times."""
        part = self._step.parts[number]
        for face in part.fluxes.faces if part.fluxes else ():
            with together(part.comm):
                flux = np.array([evaluate(face.flux, t=t, **at_points(face.rule.x)) for t in times])
            for end, outward in zip(part.field.equation.bounds or (), (-1, 1), strict=True):
                if not math.isfinite(end):
                    continue
                pushes = outward * (flux - face.transfer * end) > 1e-12 * abs(flux)
                if part.comm.allreduce(int(pushes.sum())):
                    return (
                        f"{face.key}.flux goes on where the field is at its bound {end:g}. Use a "
                        f"transfer, with flux = transfer · {end:g}, or drop the bound."
                    )
        return None

    def _undershoot(self, number: int) -> str:
        step, part = self._step, self._step.parts[number]
        K = part.diffusion.stiffness
        scale = np.repeat(K.diagonal(), np.diff(K.indptr))
        couples = (K.data > 1e-9 * scale).sum() - (K.diagonal() > 0).sum()
        if not step.scheme.lumped:
            return 'The diffusion leaves the range at sharp edges. Use assembly = "lumped".'
        if step.comm.allreduce(int(couples)):
            return (
                "The diffusion leaves the range at sharp edges, since cells are obtuse or κ is "
                "oblique to them. Use a mesh that resolves those edges, or drop the bounds."
            )
        return (
            "At this dt the diffusion leaves the range at sharp edges. Lower dt, or use method = "
            '"tamed-euler".'
        )
