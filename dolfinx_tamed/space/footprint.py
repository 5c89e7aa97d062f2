"""The counts of a mesh that need not exist, and the memory that a run on it takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from dolfinx_tamed.space.nodes import Nodes

# The mean length of a row of M, by dimension and degree.
_ROW = {1: (3, 4, 5), 2: (7, 11.5, 17), 3: (15, 29, 49)}


@dataclass(frozen=True)
class MeshSize:
    """The counts of a simplex mesh, from which those of its refinements follow.

    Attributes:
        facets: Those on the boundary.
        euler: Vertices − edges + faces − tetrahedra, which is 1 without holes.
        copies: The degrees of freedom that periodic boundaries take away.
    """

    dim: int
    degree: int
    vertices: int
    cells: int
    facets: int
    euler: int = 1
    copies: int = 0

    @classmethod
    def of(cls, nodes: Nodes) -> Self:
        """Of a mesh that is built. Collective."""
        geometry, copies = nodes.geometry, nodes.dofs.index_map.size_global - nodes.total
        cells = geometry.mesh.topology.index_map(geometry.dim).size_global
        counts = geometry.index_map.size_global, cells, nodes.comm.allreduce(len(geometry.facets))
        return cls(geometry.dim, nodes.dofs.degree, *counts, copies=copies)

    @classmethod
    def of_grid(cls, counts: Sequence[int], degree: int, periodic: Sequence[int] = ()) -> Self:
        dim, boxes = len(counts), math.prod(counts)
        facets = 2 * math.factorial(dim - 1) * sum(boxes // n for n in counts)
        vertices = math.prod(n + 1 for n in counts)
        size = cls(dim, degree, vertices, math.factorial(dim) * boxes, facets)
        nodes = math.prod(degree * n + (axis not in periodic) for axis, n in enumerate(counts))
        return replace(size, copies=size.points - nodes)

    @classmethod
    def of_vertices(cls, dim: int, degree: int, vertices: int) -> Self:
        """Roughly, where nothing else is known."""
        return cls(dim, degree, vertices, math.factorial(dim) * vertices, 0)

    @property
    def points(self) -> int:
        """The degrees of freedom."""
        return self._lattice(self.degree)

    @property
    def nodes(self) -> int:
        return self.points - self.copies

    @property
    def nodes_of_a_cell(self) -> int:
        return math.comb(self.dim + self.degree, self.dim)

    @property
    def nonzeros(self) -> float:
        return _ROW[self.dim][self.degree - 1] * self.nodes

    def refined(self, times: int) -> Self:
        """With every edge halved so many times. Exact, but for periodic copies."""
        k, side = 2**times, 2 ** (times * (self.dim - 1))
        counts = {"cells": self.cells * side * k, "facets": self.facets * side}
        return replace(self, vertices=self._lattice(k), copies=self.copies * side, **counts)

    def _lattice(self, k: int) -> int:
        """The points that cut every edge in k parts."""
        inner = ((self.dim + 1) * self.cells + self.facets) // 2
        faces, tetrahedra = {1: (0, 0), 2: (self.cells, 0), 3: (inner, self.cells)}[self.dim]
        edges = self.vertices + faces - tetrahedra - self.euler
        entities = self.vertices, edges, faces, tetrahedra
        return sum(count * math.comb(k - 1, d) for d, count in enumerate(entities))


def base_bytes(size: MeshSize) -> float:
    """The peak for a mesh, its matrices and one path, summed over the ranks that share them."""
    # Numberings and vectors; M and K while they are assembled; DOLFINx's mesh.
    return 300 * size.nodes + 72 * size.nonzeros + (300, 20, 40)[size.dim - 1] * size.cells
