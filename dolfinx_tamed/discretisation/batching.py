"""Whether the callables in a formula may see all the paths of a batch at once."""

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import warn
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.values import callables_in

_STEPS_BETWEEN_TRIALS = 128


class Batching:
    """Trials before a run may miss what a callable does at the run's own states, so they go on."""

    def __init__(self, tree: Tree, fields: Array) -> None:
        self._callables, self._x, self._calls = callables_in(tree), fields[:3], 0

    def is_safe(self, u: Array, t: float) -> bool:
        """For the state of this step, with a column for each path."""
        self._calls += 1
        due = self._calls % _STEPS_BETWEEN_TRIALS == 0 or self._calls.bit_count() == 1
        for wrapped in self._callables:
            if due and set(wrapped.names) - {"x", "t"} and wrapped.pointwise:
                values = {k: np.full(u.size, t) if k == "t" else u.ravel() for k in wrapped.names}
                if "x" in wrapped.names:
                    values["x"] = self._x.repeat(u.shape[1], axis=1)
                wrapped.try_on(values)
                if not wrapped.pointwise and self._calls > 2:
                    warn(
                        f"{wrapped.key} acted point by point at first, but does not at the states "
                        "of this run, so some steps may have mixed the paths. Run it again with "
                        'stepper = "distributed".'
                    )
        return all(wrapped.pointwise for wrapped in self._callables)
