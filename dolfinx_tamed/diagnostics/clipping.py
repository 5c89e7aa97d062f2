"""Notice a noise like √max(u, 0) that has no bounds, and so creates mass where u passes 0."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points
from dolfinx_tamed.expressions.probing import landmarks, sample
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.parallel import together


@dataclass(frozen=True)
class Barrier:
    """A value of one field at which g vanishes like a root, and past which f does not drive it.

    Attributes:
        inward: The sign of the way from it to where g is not 0.
    """

    field: int
    place: float
    inward: int

    def is_passed(self, discr: Discretisation, states: Array) -> NDArray[np.bool_]:
        """For each state, on this rank."""
        depth = self.inward * (self.place - discr.problem.split(states)[:, self.field])
        size = abs(depth).max(axis=1, initial=0)
        return depth.max(axis=1, initial=0) > 1e-6 * size

    def warning(self, discr: Discretisation) -> str:
        field = discr.fields[self.field].problem
        name, key = field.name, field.key
        return (
            f"The noise took {name} past {self.place:.12g}, where {key}.g vanishes and the "
            "equation itself stops. Clipping g there does not mend that: it changes the mass, and "
            f"can turn a front round. Give {key}.bounds, such as [0, 1] or [0, inf]."
        )


def barriers_of(discr: Discretisation) -> list[Barrier]:
    """Those of the fields without bounds, at the place of the first node. Collective."""
    rooted = [
        (k, taming)
        for k, taming in enumerate(discr.tamings)
        if discr.noise and s.has_roots(taming.g) and not taming.equation.bounds
    ]
    if not rooted:
        return []
    found = []
    with together(discr.comm), np.errstate(all="ignore"):
        for node in np.flatnonzero(discr.nodes.labels == 0):
            others = {"variance": 1.0, "t": discr.dt} | at_points(discr.nodal_fields[:, node])
            others |= {k.name: 0.5 for k in discr.states if k != s.u}
            for k, taming in rooted:
                g, f = map(_local, (taming.g, taming.f + taming.equation.source_tree))
                for place in sorted({0.0, 1.0, -1.0, *landmarks(g).tolist()}):
                    for inward in (1, -1):
                        u = place + inward * (abs(place) or 1) * np.c_[[0, 1e-12, 1e-8]]
                        (on, near, far), pull = abs(sample(g, u, **others)), sample(f, u, **others)
                        is_root = 1e-3 * far < near < 0.5 * far and on <= 0.5 * near
                        if is_root and inward * pull[0] >= -1e-3 * abs(pull[2]):
                            found.append(Barrier(k, place, inward))
    return [barrier for some in discr.comm.allgather(found) for barrier in some]


def _local(tree: Tree) -> Tree:
    return tree.replace(lambda k: k.func in s.REDUCTIONS, lambda k: k.args[0])
