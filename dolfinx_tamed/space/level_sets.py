"""The set where a nodal function is positive: its connected parts, and the measure of its edge."""

from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.exchange import ghosts_to_owners
from dolfinx_tamed.native.compiler import ffi, pointer
from dolfinx_tamed.native.level_sets import level_set_kernels
from dolfinx_tamed.native.program import Program, Slots
from dolfinx_tamed.space.nodes import Nodes
from dolfinx_tamed.space.subcells import pieces_of

KINDS = ("count", "interface")


class LevelSets:
    """The function is linear between its nodes. Above degree 1 that is on pieces of the cells.

    Args:
        lanes: How many functions lie side by side in the arrays of a program.
        order: The node at each place of those arrays, if that is not the nodes' own order.
    """

    def __init__(
        self, nodes: Nodes, lanes: int = 1, order: NDArray[np.int64] | None = None
    ) -> None:
        dofs, self._nodes = nodes.dofs, nodes
        self._to_owners = ghosts_to_owners(nodes.comm, nodes.index_map)
        corners = dofs.geometry.dim + 1
        cells = dofs.cells if dofs.degree == 1 else dofs.cells[:, pieces_of(dofs.element)]
        node, on_boundary = nodes.of_dof, _on_boundary(nodes)
        if order is not None:
            node, on_boundary = np.argsort(order).astype(np.int32)[node], on_boundary[order]
        self._roots = np.empty(len(on_boundary), np.int32)
        points, node, on_boundary = (
            pointer(np.ascontiguousarray(k, np.int32)) for k in (cells, node, on_boundary)
        )
        x = pointer(np.ascontiguousarray(dofs.x))
        self._keep = points, node, x, on_boundary, pointer(self._roots)
        self._c = ffi.new(
            "tamed_level_cells *", (cells.size // corners, corners, lanes, *self._keep)
        )

    def add_to(self, program: Program, kind: str, values: Slots, result: Slots) -> None:
        """Append one of `KINDS`, for a mesh that is whole on this rank."""
        operands = {"inputs": np.array([values[0], -1]), "target": result, "data": self._c}
        program.add("MAP", n=len(values), map=_kernel(kind), **operands)
        program.keep(self)

    def share(self, kind: str, values: Array) -> float:
        """This rank's share of one of `KINDS`, from the values at its own nodes. Collective."""
        values, result = self._nodes.with_ghosts(values), np.empty(1)
        simplices = ffi.cast("double *", self._c)
        _kernel(kind)(len(values), simplices, ffi.NULL, 0, [pointer(values)], pointer(result))
        if kind == "count" and self._nodes.comm.size > 1:
            return float(0 * result[0] + self._parts_led())
        return float(result[0])

    def _parts_led(self) -> int:
        """How many parts have their lowest node here. That number spreads from rank to rank."""
        nodes, (route, asked) = self._nodes, self._to_owners
        numbers = np.r_[np.arange(*nodes.index_map.local_range), nodes.index_map.ghosts]
        roots = np.where(self._roots < 0, np.arange(len(numbers)), self._roots)
        lowest = numbers.copy()
        np.minimum.at(lowest, roots, numbers)
        ghosts, owned = roots[nodes.count :], roots[asked]
        while True:
            before = lowest[np.r_[owned, ghosts]]
            np.minimum.at(lowest, owned, route.send(lowest[ghosts]))
            np.minimum.at(lowest, ghosts, route.reply(lowest[owned]))
            has_changed = bool(np.any(lowest[np.r_[owned, ghosts]] != before))
            if not nodes.comm.allreduce(has_changed, MPI.LOR):
                leads = (lowest[roots] == numbers) & (self._roots >= 0)
                return int(leads[: nodes.count].sum())


def _kernel(kind: str) -> Any:
    return getattr(level_set_kernels(), f"tamed_{kind}")


def _on_boundary(nodes: Nodes) -> NDArray[np.bool_]:
    """For the owned nodes and the ghosts. A periodic face is no boundary."""
    is_wall = np.ones(len(nodes.dofs.facets), bool)
    for axis in nodes.periodic:
        is_wall &= ~(nodes.geometry.on_face(axis, 0) | nodes.geometry.on_face(axis, 1))
    marks = np.zeros(nodes.count + nodes.index_map.num_ghosts)
    marks[nodes.of_dof[nodes.dofs.facets[is_wall]]] = 1
    return nodes.with_ghosts(nodes.sum_ghosts(marks)) > 0
