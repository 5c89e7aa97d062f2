"""Halving every edge of a distributed mesh, alike on any number of ranks.

DOLFINx breaks ties between edges by their global index, which depends on the number of ranks.
"""

import itertools
from collections.abc import Mapping

import numpy as np

from dolfinx_tamed.arrays import AnyArray, Array
from dolfinx_tamed.exchange import Route
from dolfinx_tamed.meshes.part import Part
from dolfinx_tamed.space.facets import exterior_sides, facets_among

# Children by their corners. "01" is the middle of the edge from corner 0 to 1, and "00" corner 0.
_CHILDREN = {
    1: "00",
    2: "00 01, 01 11",
    3: "00 01 02, 01 11 12, 02 12 22, 01 02 12",
    4: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33,"
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}
# Orders of a tetrahedron's corners that make each diagonal of its inner octahedron 02–13.
_DIAGONALS = np.array([[0, 1, 2, 3], [0, 1, 3, 2], [0, 2, 1, 3]])


def halved(
    part: Part, groups: Mapping[str, AnyArray], is_round: bool = False
) -> tuple[Part, dict[str, AnyArray]]:
    """Child k of cell c has the number 2^d c + k, and that place on its parent's rank. Collective.

    Args:
        part: A part whose cells are `oriented`.
        groups: The keys of each group's facets. Their children come back as rows of numbers.
        is_round: Whether new vertices of the surface go onto the unit sphere.
    """
    cells = part.cells
    edges = Edges(part, cells)
    middles = (part.x[edges.ends[0]] + part.x[edges.ends[1]]) / 2
    if is_round:
        outer = edges.on_surface()
        middles[outer] /= np.sqrt(sum(column * column for column in middles[outer].T))[:, None]

    def children(simplices: AnyArray, sides: AnyArray) -> AnyArray:
        corners = simplices.shape[1]
        column = np.diag(np.arange(corners))
        column[*pairs_of(corners)] = corners + np.arange(sides.shape[1])
        points = np.hstack([simplices, len(part.x) + sides])
        return points[:, column[*child_table(corners).T].T].reshape(-1, corners)

    numbers, count = np.r_[part.numbers, edges.numbers()], 2 ** (cells.shape[1] - 1)
    fine = Part(
        part.comm,
        children(cells, edges.of_cells),
        (count * part.cell_numbers[:, None] + np.arange(count)).ravel(),
        np.vstack([part.x, middles]),
        numbers,
        np.r_[part.owners, edges.owners()],
    )
    own = facets_among(cells, part.numbers, groups)
    return fine, {name: numbers[children(rows, edges.of(rows))] for name, rows in own.items()}


def oriented(x: Array, cells: AnyArray) -> AnyArray:
    """Tetrahedra with their shortest inner diagonal at 02–13, and ties broken by position.

    A box of DOLFINx then refines to the box with twice the cells.
    """
    if cells.shape[1] < 4:
        return cells
    height = x[:, 0] + x[:, 1] * 1.0123456789 + x[:, 2] * 1.0314159265
    cells = np.take_along_axis(cells, np.argsort(height[cells], axis=1), axis=1)
    lengths = np.empty((len(cells), 3))
    for k, (a, b, c, d) in enumerate(_DIAGONALS):
        diagonal = x[cells[:, a]] + x[cells[:, c]] - x[cells[:, b]] - x[cells[:, d]]
        lengths[:, k] = (diagonal**2).sum(axis=1) * (1 + 1e-6 * k)
    return np.take_along_axis(cells, _DIAGONALS[lengths.argmin(axis=1)], axis=1)


def child_table(corners: int) -> AnyArray:
    """For each corner of each child, the two corners of the parent that it lies between."""
    return np.array([[list(map(int, p)) for p in c.split()] for c in _CHILDREN[corners].split(",")])


class Edges:
    """Those of a part's cells, by their local ends. The methods are collective."""

    def __init__(self, part: Part, cells: AnyArray) -> None:
        self._part, self._size = part, len(part.x)
        self._keys, places = np.unique(self._keys_of(cells), return_inverse=True)
        self.of_cells = places.astype(np.int32)
        self.ends = np.array(np.divmod(self._keys, self._size))
        # All copies of an edge meet on the rank that has its lower end in its block of numbers.
        comm, (low, high) = part.comm, np.sort(part.numbers[self.ends], axis=0)
        self._total = part.next_number()
        block = -(-self._total // comm.size)
        self._route = Route(comm, low // block)
        met = self._route.send(low % block * self._total + high)
        _, self._first, self._copy_of = np.unique(met, return_index=True, return_inverse=True)

    def of(self, simplices: AnyArray) -> AnyArray:
        return np.searchsorted(self._keys, self._keys_of(simplices))

    def numbers(self) -> AnyArray:
        """They follow those of the vertices."""
        comm = self._part.comm
        before = sum(comm.allgather(len(self._first))[: comm.rank])
        return self._route.reply(self._total + before + self._copy_of)

    def owners(self) -> AnyArray:
        ranks = self._route.send(np.full(len(self._keys), self._part.comm.rank, np.int32))
        return self._route.reply(ranks[self._first][self._copy_of])

    def on_surface(self) -> AnyArray:
        """Those on the boundary, or all if the mesh is itself a surface."""
        part, marks = self._part, np.zeros(len(self._keys), np.int8)
        if part.cells.shape[1] == part.x.shape[1]:
            return marks == 0
        cells, opposite = exterior_sides(part.comm, part.cells, part.numbers)
        others = np.arange(part.cells.shape[1] - 1)
        marks[self.of(part.cells[cells[:, None], others + (others >= opposite[:, None])])] = 1
        anywhere = np.bincount(self._copy_of, self._route.send(marks), len(self._first))
        return self._route.reply(anywhere[self._copy_of]) > 0

    def _keys_of(self, simplices: AnyArray) -> AnyArray:
        pairs = pairs_of(simplices.shape[1])
        a, b = simplices[:, pairs[0]], simplices[:, pairs[1]]
        return np.minimum(a, b) * np.int64(self._size) + np.maximum(a, b)


def pairs_of(corners: int) -> AnyArray:
    return np.array(list(itertools.combinations(range(corners), 2)), int).reshape(-1, 2).T
