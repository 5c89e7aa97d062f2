"""What a problem's callables and `fem.Function`s need of its mesh, before they are used."""

from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import la
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import warn
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.inputs.ufl_data import is_ufl, samplers_in
from dolfinx_tamed.model.values import callables_in
from dolfinx_tamed.space.dofs import Dofs
from dolfinx_tamed.space.nodes import Nodes


class Data(dict[str, tuple[Any, Tree]]):
    """By its key, each datum as it was given, and its tree. The methods are collective."""

    _shared: tuple[NDArray[np.int64], Array] | None = None

    def share(self, key: str, nodes: Nodes) -> None:
        """Let the ranks agree on the values that the datum's functions have now."""
        value, tree = self[key]
        for sampler in samplers_in(tree) if nodes.comm.size > 1 and is_ufl(value) else ():
            if self._shared is None:
                # Where ranks meet, and the spread of nodes that `check` looks at on every rank.
                spread = nodes.x.T[nodes.labels % max(nodes.total // 200, 1) == 0]
                holders = _summed(nodes.dofs, np.s_[:], np.ones((1, len(nodes.dofs.x))))[0]
                self._shared = np.flatnonzero(holders > 1), np.vstack(nodes.comm.allgather(spread))
            sampler.function.x.scatter_forward()
            meeting, spread = self._shared
            sampler.share(nodes.dofs.x[meeting], partial(_summed, nodes.dofs, meeting))
            sampler.share(spread, nodes.comm.allreduce)

    def examine(self, key: str, nodes: Nodes, may_draw: bool = False) -> None:
        """Try a callable at some nodes, and warn if the result would not be the problem's alone."""
        self.share(key, nodes)
        for wrapped in callables_in(self[key][1]):
            wrapped.examine(nodes.x if nodes.count else nodes.geometry.box.T)
            wrapped.couples = nodes.comm.allreduce(wrapped.couples, MPI.LOR)
            wrapped.is_random = nodes.comm.allreduce(wrapped.is_random, MPI.LOR)
            if wrapped.is_random and not may_draw:
                warn(
                    f"{key} gives different values for the same arguments. If it draws random "
                    "numbers, seed does not fix them, and samples may share them. Give randomness "
                    "to the noise, or to the initial data."
                )
            elif wrapped.couples and nodes.comm.size > 1 and not wrapped.communicates:
                warn(
                    f"{key} does not act point by point, and on a split mesh it sees only one "
                    "rank's points. So the result depends on the number of ranks. Create the mesh "
                    "on MPI.COMM_SELF."
                )


def _summed(dofs: Dofs, chosen: Any, rows: Array) -> Array:
    """Values at some degrees of freedom, each summed over the ranks that have it."""
    vector = la.vector(dofs.index_map, len(rows))
    table = vector.array.reshape(-1, len(rows))
    table[chosen] = rows.T
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return table[chosen].T.copy()
