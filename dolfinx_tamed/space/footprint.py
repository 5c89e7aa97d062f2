"""The counts of a mesh that need not exist, and the memory that a run on it takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

# The memory model, in bytes of peak resident memory. benchmarks/estimates.py tests it against runs.
BYTES = {
    "process": 235e6,  # Python, DOLFINx, PETSc and SymPy
    "rank of several": 15e6,  # MPI's buffers
    "node": 300,  # coordinates, numberings, vectors
    "nonzero": 68,  # M, K, and each copy of M + τκK
    "cell 1D": 190,  # DOLFINx's mesh, at its peak
    "cell 2D": 60,
    "cell 3D": 105,
    "meshing a cell": 600,  # on rank 0, with the reader's or gmsh's own process
    "quadrature, a cell's node": 25,
    "quadrature in batches, a point": 350,
    "implicit, a nonzero": 40,
    "further solve, a node": 30,
    "further field, a node": 40,
    "further diffusion, a nonzero": 23,
    "further numbering, a node": 100,  # for a field with other Dirichlet nodes
    "further numbering, a nonzero": 29,
    "white noise, a cell's node": 60,
    "matern noise, a nonzero": 20,
    "stored mode, a node": 8,
    "eigenmode, a node": 40,  # while it is computed
    "batch, a node": 1500,
    "factor, a nonzero": 105,  # while it is computed
    "path, a node": 32,
}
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
    """The mesh, the matrices and one path, summed over the ranks that share them."""
    cells = BYTES[f"cell {size.dim}D"] * size.cells
    return BYTES["node"] * size.nodes + BYTES["nonzero"] * size.nonzeros + cells


def smallest_group(ranks: int, copies: float) -> int:
    """The fewest ranks a mesh that leave at most so many copies of it, if any do."""
    return next((n for n in range(1, ranks) if ranks % n == 0 and ranks / n <= copies), ranks)
