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
    found = np.array([tally[:1, :paths].sum(axis=0) for tally in tallies])
    for tally in tallies:
        tally[:] = 0
    return found.reshape(len(tallies), paths).T


class Repairs:
    """A repair takes one share of the room from all nodes, however far they are from its cause."""

    def __init__(self, discr: Discretisation) -> None:
        self._discr, self._reactions = discr, {}
        for k in discr.tallies:
            around, taming = Surroundings(discr, k), discr.tamings[k]
            trees = taming.drift, taming.edges.of_drift(s.slope(taming.f))
            self._reactions[k] = around, [around.plain(tree) for tree in trees]

    def read(self, states: Array, t: float, shares: Array | None) -> Array:
        """[state, field, column], from what `emptied` gave over the steps that it covers."""
        discr = self._discr
        found = np.zeros((len(states), len(discr.states), len(REPAIRS)))
        if discr.tallies and shares is not None:
            of_ranks = np.nan_to_num(discr.comm.allgather(shares))
            up, down = of_ranks.max(axis=0).clip(min=0), of_ranks.min(axis=0).clip(max=0)
            found[:, list(discr.tallies), 0] = up + down
        with np.errstate(all="ignore"):
            for k in discr.tallies:
                found[:, k, 1], found[:, k, 2] = self._at_nodes(k, states, t)
        return found

    def verdict(self, steps: Array, readings: Array) -> str | None:
        """From the mean over the paths, as [reading, field, column]."""
        discr, times = self._discr, steps * self._discr.dt
        for k in discr.tallies:
            repaired, healing, cut = readings[:, k].T
            field, bounds = discr.fields[k], discr.tamings[k].equation.bounds
            name, lost = list(discr.problem.fields)[k], abs(np.trapezoid(cut, times))
            if discr.tamings[k].multiplier and lost > MAX_EFFECT:
                return (
                    f"f has the mean 0, but it pushes {name} past its bounds. Cutting that off has "
                    f"changed the mass by about {100 * lost:.0f}%. Drop the bounds, or weight the "
                    "mean so that f vanishes on them, as in h - w * mean(h) / mean(w)."
                )
            mixing = field.kappa_range[0] / np.sum(discr.problem.geometry.lengths**2)
            fading = mixing + np.minimum(healing[1:], healing[:-1])
            moved = abs(accumulated(times, repaired[1:] / discr.dt, fading, repaired[0]))
            if (effect := max(moved[-1], lasting(times, moved))) > MAX_EFFECT and bounds:
                most = int(np.argmax(abs(repaired) * np.diff(steps, prepend=-1)))
                when = np.linspace(steps[max(most - 1, 0)], steps[most], 200).round() * discr.dt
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
        discr, field = self._discr, self._discr.fields[number]
        around, trees = self._reactions[number]
        values = around.at(states, field.own, t)
        with together(discr.comm):
            drift, slope = evaluate_all(trees, **values)
        u, (low, high) = values["u"], field.problem.equation.bounds or (0, 0)
        ends = [u - end for end in (low, high) if math.isfinite(end)]
        room, matrices = abs(np.prod(ends, axis=0)), field.matrices
        largest = np.array(room.max(axis=0, initial=0))
        discr.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        room = room / largest
        K = field.diffusion.stiffness
        rates = np.nan_to_num(drift * sum(1 / end for end in ends) - slope).clip(0)
        for power in (room, room**2):
            bends = np.array([K @ matrices.extend(column) for column in power.T]).T
            rates = rates + abs(bends) / (2 * power * matrices.weights[:, None])
        rates = np.where(room > 1e-6, rates, np.inf)[: field.nodes.free]
        least = np.array(rates.min(axis=0, initial=np.inf))
        discr.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        cut = (np.clip(moved := u + discr.dt * drift, low, high) - moved) / discr.dt
        sums = discr.comm.allreduce(matrices.weights @ np.nan_to_num([cut, *ends]))
        share = sums[0] / abs(sums[1:]).min(axis=0)
        return np.nan_to_num(least, posinf=0), np.nan_to_num(share, posinf=0, neginf=0)

    def _flux(self, number: int, times: Array) -> str | None:
        """One that pushed a node on a bound out of the range at one of these times."""
        field = self._discr.fields[number]
        for face in field.fluxes.faces if field.fluxes else ():
            with together(field.comm):
                flux = np.array([evaluate(face.flux, t=t, **at_points(face.rule.x)) for t in times])
            for end, outward in zip(field.problem.equation.bounds or (), (-1, 1), strict=True):
                if not math.isfinite(end):
                    continue
                pushes = outward * (flux - face.transfer * end) > 1e-12 * abs(flux)
                if field.comm.allreduce(int(pushes.sum())):
                    return (
                        f"{face.key}.flux goes on where the field is at its bound {end:g}. Use a "
                        f"transfer, with flux = transfer · {end:g}, or drop the bound."
                    )
        return None

    def _undershoot(self, number: int) -> str:
        discr, field = self._discr, self._discr.fields[number]
        K = field.diffusion.stiffness
        scale = np.repeat(K.diagonal(), np.diff(K.indptr))
        couples = (K.data > 1e-9 * scale).sum() - (K.diagonal() > 0).sum()
        if not discr.scheme.lumped:
            return 'The diffusion leaves the range at sharp edges. Use assembly = "lumped".'
        if discr.comm.allreduce(int(couples)):
            return (
                "The diffusion leaves the range at sharp edges, since cells are obtuse or κ is "
                "oblique to them. Use a mesh that resolves those edges, or drop the bounds."
            )
        return (
            "At this dt the diffusion leaves the range at sharp edges. Lower dt, or use method = "
            '"tamed-euler".'
        )
