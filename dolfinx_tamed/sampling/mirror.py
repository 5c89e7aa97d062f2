"""The functions in which a user sees a state, and may change it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.in_range import inside


class Mirror:
    """Copies between a state and its functions, on all ranks of the mesh. Messages say `label`."""

    def __init__(self, step: Discretisation, u: Any, label: str = "stepper.u") -> None:
        self._step, self._label, nodes = step, label, step.nodes
        # One field on one rank needs one gather each way, which is most of a tiny step.
        is_plain = step.comm.size == 1 and not isinstance(u, Mapping)
        self._known = u if is_plain and not step.parts[0].field.equation.bounds else None
        if self._known is not None:
            self._array = u.x.array
            self._free, self._all = (
                k.astype(np.intp) for k in (nodes.dof[: nodes.free], nodes.of_dof)
            )

    def show(self, state: Array, u: Any) -> None:
        if u is self._known:
            state.take(self._all, out=self._array, mode="clip")
        else:
            self._step.problem.to_functions(state, u)

    def read(self, u: Any, state: Array) -> None:
        """The values at the free nodes."""
        if u is self._known:
            self._array.take(self._free, out=state[: len(self._free)], mode="clip")
            return
        step, functions = self._step, u if isinstance(u, Mapping) else {"u": u}
        for k, (name, part) in enumerate(zip(step.problem.fields, step.parts, strict=True)):
            values = part.nodes.from_function(functions[name])[: part.nodes.free]
            if part.field.equation.bounds:
                with part.field.naming():
                    values = inside(part, values, self._label)
            step.problem.split(state)[k, part.free] = values
