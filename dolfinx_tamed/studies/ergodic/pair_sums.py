"""The chains' sums over pairs of points, in long blocks of time."""

import math
from collections.abc import Sequence

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.sampling.clock import Clock, round_stride
from dolfinx_tamed.sampling.control import State
from dolfinx_tamed.sampling.running import RunningSamples
from dolfinx_tamed.space.memory import require_memory
from dolfinx_tamed.statistics import diagnostics
from dolfinx_tamed.statistics.correlation import Correlations
from dolfinx_tamed.studies.correlating import Correlator


def long_block(clock: Clock, stride: int, dropped: int = 0) -> int:
    """Its steps: there are 40 to 200. Enough must be left after so many steps are dropped."""
    block = stride * round_stride(clock.steps / stride / 40)
    if clock.steps // block - math.ceil(dropped / block) < diagnostics.MIN_BLOCKS:
        raise InputError(
            "ergodic.burn_in leaves too little of the run for the error bars of "
            "output.correlation. Raise run.t_end."
        )
    return block


class PairSums:
    """Taken at the end of each of the plan's blocks. A group keeps those of its own chains."""

    def __init__(self, first: RunningSamples, chains: int, saved: State | None) -> None:
        plan, self._correlator = first.plan, Correlator(first, saved["levels"] if saved else None)
        self._plan, self._chains = plan, chains
        self._block = max(long_block(plan.clock, plan.stride), saved["block"] if saved else 0)
        self._shape = -(-plan.clock.steps // self._block), *self._correlator.shape
        size = 48.0 * chains * math.prod(self._shape)
        require_memory(plan.groups.comm, size, "output.correlation", "Use fewer chains.")
        self._sums: dict[int, Array] = {}
        self._counts = np.zeros((chains, self._shape[0]))
        self._before = self._merged(saved) if saved and plan.groups.is_root else (0.0, 0.0)

    def take(self, running: RunningSamples) -> None:
        if running.step == 0 or running.step % self._plan.row_stride:
            return
        row = (running.step - 1) // self._block
        self._counts[running.samples.start : running.samples.stop, row] += 1
        for batch in running.batches:
            for chain, state in zip(batch.samples.tolist(), batch.state, strict=True):
                if chain not in self._sums:
                    self._sums[chain] = np.zeros(self._shape)
                self._sums[chain][row] += self._correlator(state)

    def snapshot(self) -> State:
        """Collective. Only the root's is filled."""
        groups = self._plan.groups
        sums = np.zeros((self._chains * groups.is_root, *self._shape))
        for chain, own in (item for some in groups.gather(self._sums) for item in some.items()):
            sums[chain] = own
        counts = self._counts + self._before[1]
        state = {"block": self._block, "levels": self._correlator.levels}
        return state | {"sums": sums + self._before[0], "counts": counts}

    def result(self, failed: Sequence[int], dropped: int) -> Correlations:
        """Collective. From the whole blocks after so many steps."""
        state = self.snapshot()
        kept = np.s_[:, math.ceil(dropped / self._block) : self._plan.clock.steps // self._block]

        def means() -> Array:
            blocks = state["sums"][kept] / state["counts"][kept][..., None, None]
            return np.delete(blocks, list(failed), axis=0)

        return self._correlator.result(means, diagnostics.standard_error)

    def _merged(self, saved: State) -> tuple[Array, Array]:
        """A checkpoint's sums and counts, whose blocks may be shorter, or go on for longer."""
        chains, count = saved["counts"].shape
        rows = np.minimum(np.arange(count) * saved["block"] // self._block, self._shape[0] - 1)
        sums, counts = np.zeros((self._chains, *self._shape)), np.zeros_like(self._counts)
        for old, new in enumerate(rows):
            sums[:chains, new] += saved["sums"][:, old]
            counts[:chains, new] += saved["counts"][:, old]
        return sums, counts
