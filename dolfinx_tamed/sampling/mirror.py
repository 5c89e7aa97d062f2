"""The functions in which a user sees a state, and may change it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.in_range import inside


class Mirror:
    """Copies between a state and its functions, on all ranks of the mesh. Messages say `label`."""

    def __init__(self, discr: Discretisation, u: Any, label: str = "stepper.u") -> None:
        self._discr, self._label, nodes = discr, label, discr.nodes
        # One field on one rank needs one gather each way, which is most of a tiny step.
        is_plain = discr.comm.size == 1 and not isinstance(u, Mapping)
        self._known = u if is_plain and not discr.fields[0].problem.equation.bounds else None
        if self._known is not None:
            self._array = u.x.array
            self._free = nodes.dof[: nodes.free].astype(np.intp)
            self._all = nodes.of_dof.astype(np.intp)

    def show(self, state: Array, u: Any) -> None:
        if u is self._known:
            state.take(self._all, out=self._array, mode="clip")
        else:
            self._discr.problem.to_functions(state, u)

    def read(self, u: Any, state: Array) -> None:
        """The values at the free nodes."""
        if u is self._known:
            self._array.take(self._free, out=state[: len(self._free)], mode="clip")
            return
        discr, functions = self._discr, u if isinstance(u, Mapping) else {"u": u}
        for field, z in zip(discr.fields, discr.problem.split(state), strict=True):
            values = field.nodes.from_function(functions[field.problem.name])[: field.nodes.free]
            with field.problem.naming():
                z[field.free] = inside(field, values, self._label)
