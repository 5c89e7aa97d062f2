"""Nodal arrays that no rank holds whole: in a study's state, and between groups of ranks."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.exchange import Blocks
from dolfinx_tamed.sampling.groups import RankGroups
from dolfinx_tamed.space.nodes import Nodes


@dataclass(frozen=True)
class Spread:
    """An array to save, whose last axis is the nodes in the order of their labels.

    Attributes:
        shape: Of the whole.
        nodes: The labels that this rank has.
        pieces: This rank's values, by where they begin on the first axis; by 0 if that is the
            nodes' own. Over all ranks, each entry occurs once.
    """

    shape: tuple[int, ...]
    nodes: range
    pieces: dict[int, Array]


class Saved(Protocol):
    """What stands for a `Spread` in a state that was loaded."""

    def read(self, nodes: range, paths: Any = ...) -> Array:
        """The values at some labels. `paths` is a slice of the first axis."""


class CommonBlocks:
    """The label order cut into a block for each rank of a study. The methods are collective.

    Groups meet in it, however each has split its mesh.

    Attributes:
        own: The labels in this rank's block.
    """

    def __init__(self, groups: RankGroups, nodes: Nodes) -> None:
        comm, self._groups, self.total = groups.comm, groups.size, nodes.total
        self._size = size = -(-nodes.total // comm.size)
        self.own = range(nodes.total)[comm.rank * size :][:size]
        numbers = nodes.labels * groups.size + groups.index
        self._blocks = Blocks(comm, numbers, size * groups.size * comm.size)

    def collect(self, values: Array) -> Array:
        """[group, ..., node]: each group's values in this rank's block."""
        block = self._blocks.collect(values).reshape(*values.shape[:-1], self._size, self._groups)
        return np.moveaxis(block, -1, 0)[..., : len(self.own)]

    def fetch(self, block: Array) -> Array:
        """The values at this rank's nodes, in every group."""
        return self._blocks.fetch(np.repeat(block, self._groups, axis=-1))
