"""A mesh as its file holds it, and how it travels between processes."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

type Indices = NDArray[np.int64]
type Points = NDArray[np.float64]
type Source = tuple[int, str]  # of a cell array: its grid's position in the file, and its name


class Kind(NamedTuple):
    """A cell's shape, whatever its order."""

    dim: int
    corners: int


KINDS = {
    "point": Kind(0, 1),
    "line": Kind(1, 2),
    "triangle": Kind(2, 3),
    "quadrilateral": Kind(2, 4),
    "tetrahedron": Kind(3, 4),
    "pyramid": Kind(3, 5),
    "prism": Kind(3, 6),
    "hexahedron": Kind(3, 8),
}

COPY_AGAIN = "Copy or export it again."
HDF_SUFFIXES = (".vtkhdf", ".hdf")


class Fault(Exception):
    """What is wrong with a mesh, and the remedy. The caller adds the file's name."""


class Block(NamedTuple):
    """Cells of one kind, corners first, and the groups that all of them belong to."""

    kind: str
    nodes: Indices
    groups: tuple[str, ...]


class Tags(NamedTuple):
    """A number for each cell of a block."""

    block: int
    source: Source
    values: Indices


@dataclass
class RawMesh:
    """What a reader found. Nothing in it has been checked.

    Attributes:
        points: Coordinates, one row for each node, in the file's precision.
        blocks: Cells of every dimension, as row numbers of `points`. A cell may appear twice.
        node_sets: Named sets of nodes, which stand for the boundary facets that they cover.
        notes: Warnings for the user.
        tags: Cell arrays, whose numbers are regions. So are the groups of the domain's cells.
    """

    points: Points
    blocks: list[Block] = field(default_factory=list)
    node_sets: dict[str, Indices] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    tags: list[Tags] = field(default_factory=list)

    def add(self, kind: str, nodes: ArrayLike, groups: Iterable[str] = ()) -> None:
        """Add cells that all belong to the same groups."""
        rows = np.asarray(nodes, dtype=np.int64)
        if rows.size:
            self.blocks.append(Block(kind, rows, tuple(groups)))

    def add_labelled(self, kind: str, nodes: Indices, labels: Indices, prefix: str = "") -> None:
        """Add cells that each carry the number of their group."""
        for label, rows in by_label(labels):
            self.add(kind, nodes[rows], [f"{prefix}{label}"])

    def add_tagged(
        self,
        kind: str,
        nodes: Indices,
        arrays: Mapping[str, Indices],
        grid: int = 0,
        groups: Iterable[str] = (),
    ) -> None:
        """Add cells in their order, each with a number from every array."""
        if len(nodes):
            self.tags += [Tags(len(self.blocks), (grid, k), v) for k, v in arrays.items()]
            self.add(kind, nodes, groups)

    def plain(self) -> RawMesh:
        """With no array of a library's own class, which another process would have to import."""
        return RawMesh(
            np.asarray(self.points),
            [block._replace(nodes=np.asarray(block.nodes, np.int64)) for block in self.blocks],
            {name: np.asarray(nodes, np.int64) for name, nodes in self.node_sets.items()},
            self.notes,
            [tags._replace(values=np.asarray(tags.values, np.int64)) for tags in self.tags],
        )


def by_label(labels: Indices) -> Iterator[tuple[int, Indices]]:
    """Each label, in rising order, and the places that have it."""
    order = np.argsort(labels, kind="stable")
    distinct, starts = np.unique(labels[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts)[1:], strict=True)


def truncated(evidence: str) -> Fault:
    """The fault of a file that ends too early."""
    return Fault(f"the file is truncated: {evidence}. {COPY_AGAIN}")


def unsupported(cell: str) -> Fault:
    """The fault of a cell that cannot be made into simplices."""
    return Fault(
        f"cells of type {cell} are not supported. Export the mesh as triangles or tetrahedra."
    )
