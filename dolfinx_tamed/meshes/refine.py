"""`mesh.refine`: halve every edge of a distributed mesh, alike on any number of ranks."""

import itertools
from collections.abc import Mapping
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem, mesh

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.meshes.curved import CELLS
from dolfinx_tamed.meshes.part import Part, with_points
from dolfinx_tamed.meshes.partition import partitioned
from dolfinx_tamed.space import cell_maps
from dolfinx_tamed.space.exchange import Blocks, Route
from dolfinx_tamed.space.facets import exterior_sides, facet_keys, facets_among
from dolfinx_tamed.space.footprint import MeshSize, base_bytes
from dolfinx_tamed.space.geometry import Geometry
from dolfinx_tamed.space.grouped import GroupedMesh
from dolfinx_tamed.space.memory import require_memory
from dolfinx_tamed.space.refinement import Refinement, child_table, oriented

MOST = 40
_FEW = 200  # cells a rank, below which a partition is too uneven to keep


def checked_refinements(times: Any) -> int:
    if isinstance(times, bool) or not np.isscalar(times) or times not in range(MOST + 1):
        raise InputError(f"mesh.refine = {shorten(times)}: give a whole number from 0 to {MOST}.")
    return range(MOST + 1).index(times)  # type: ignore[arg-type]


def refined(domain: Any, times: int, round_degree: int = 0) -> Any:
    """Child k of cell c has the number 2^d c + k. Each rank keeps its own facets of the groups.

    Args:
        round_degree: For a mesh of the unit disk, ball or sphere, the degree of the cells that are
            to follow its surface.
    """
    comm, dim = domain.comm, domain.topology.dim
    vertices = domain.topology.index_map(0).size_global * 2 ** (dim * times)
    what = f"mesh.refine = {times}: a mesh of about {vertices:.2g} vertices"
    needed = base_bytes(MeshSize.of_vertices(dim, 1, vertices))
    require_memory(comm, needed / 2, what, "Lower it, or use more machines.")
    if domain.geometry.cmaps[0].degree > 1:
        for _ in range(times):
            domain = Refinement(Geometry(domain)).mesh
        return domain
    part, groups = Part.of(domain), getattr(domain, "groups", {})
    for _ in range(times):
        is_uneven = comm.size > 1 and comm.allreduce(len(part.cells)) < _FEW * comm.size
        part, groups = _halved(part, groups, is_round=round_degree > 0)
        if is_uneven:
            part, groups = _shared_anew(part, groups)
    fine = _bent(part, round_degree) if round_degree > 1 else part.to_mesh()
    if not hasattr(domain, "groups"):
        return fine
    fine = GroupedMesh(fine, groups, domain.regions.inherited(domain, fine, times))
    fine.halvings = domain.halvings + times
    return fine


class _Edges:
    """Those of a part's cells, by their local ends. The methods are collective."""

    def __init__(self, part: Part, cells: AnyArray) -> None:
        self._part, self._size = part, len(part.x)
        self._keys, places = np.unique(self._keys_of(cells), return_inverse=True)
        self.of_cells = places.astype(np.int32)
        self.ends = np.array(np.divmod(self._keys, self._size))
        # All copies of an edge meet on the rank that has its lower end in its block of numbers.
        comm, (low, high) = part.comm, np.sort(part.numbers[self.ends], axis=0)
        self._total = max(comm.allgather(int(part.numbers.max(initial=0)))) + 1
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
        pairs = _pairs(simplices.shape[1])
        a, b = simplices[:, pairs[0]], simplices[:, pairs[1]]
        return np.minimum(a, b) * np.int64(self._size) + np.maximum(a, b)


def _pairs(corners: int) -> AnyArray:
    return np.array(list(itertools.combinations(range(corners), 2)), int).reshape(-1, 2).T


def _halved(
    part: Part, groups: Mapping[str, AnyArray], is_round: bool
) -> tuple[Part, dict[str, AnyArray]]:
    cells = oriented(part.x, part.cells) if part.cells.shape[1] == 4 else part.cells
    edges = _Edges(part, cells)
    middles = (part.x[edges.ends[0]] + part.x[edges.ends[1]]) / 2
    if is_round:
        outer = edges.on_surface()
        middles[outer] /= np.sqrt(sum(column * column for column in middles[outer].T))[:, None]

    def children(simplices: AnyArray, sides: AnyArray) -> AnyArray:
        corners = simplices.shape[1]
        column = np.diag(np.arange(corners))
        column[*_pairs(corners)] = corners + np.arange(sides.shape[1])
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
    own = facets_among(cells, part.numbers, {k: facet_keys(rows) for k, rows in groups.items()})
    return fine, {name: numbers[children(rows, edges.of(rows))] for name, rows in own.items()}


def _shared_anew(part: Part, groups: Mapping[str, AnyArray]) -> tuple[Part, dict[str, AnyArray]]:
    comm, dim = part.comm, part.cells.shape[1] - 1

    def in_order(numbers: AnyArray, rows: AnyArray) -> AnyArray:
        total = max(comm.allgather(int(numbers.max(initial=0)))) + 1
        return np.ascontiguousarray(Blocks(comm, numbers, total).collect(rows.T).T)

    cells, x = in_order(part.cell_numbers, part.numbers[part.cells]), in_order(part.numbers, part.x)
    element = basix.ufl.element("Lagrange", CELLS[dim], 1, shape=x.shape[1:])
    whole = {name: np.vstack(comm.allgather(rows)) for name, rows in groups.items()}
    return Part.of(partitioned(comm, cells, element, x)), whole


def _bent(part: Part, degree: int) -> mesh.Mesh:
    """`curved.onto_sphere` for a distributed mesh. Sorted sums leave no trace of the partition."""
    straight, edges = part.to_mesh(), _Edges(part, part.cells)
    squares = sum(c * c for c in (part.x[edges.ends[0]] - part.x[edges.ends[1]]).T)
    squares, V = squares * edges.on_surface(), fem.functionspace(straight, ("Lagrange", degree))
    points, dofs = V.element.basix_element.points, V.dofmap
    count = dofs.index_map.size_local + dofs.index_map.num_ghosts
    cell, place = cell_maps.first_places(dofs.list, count)
    x = cell_maps.push_forward(straight, cell, points[place], points)[:, : part.x.shape[1]]
    shares = cell_maps.snapped(cell_maps.barycentric(points))
    products = shares[:, _pairs(part.cells.shape[1])].prod(axis=1)
    q = np.sort(squares[edges.of_cells[cell]] * products[place], axis=1).sum(axis=1)
    vertices = straight.geometry.index_map().size_global
    further = np.ones(count, bool)
    further[dofs.list[:, : part.cells.shape[1]]] = False
    numbers = vertices + dofs.index_map.local_to_global(np.arange(count, dtype=np.int32))
    numbers[~further] = part.numbers[part.cells[cell[~further], place[~further]]]
    topology, x = straight.topology._cpp_object, x / np.sqrt(1 - q)[:, None]
    return with_points(part.comm, topology, degree, dofs.index_map, np.array(dofs.list), x, numbers)
