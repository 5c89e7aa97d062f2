"""Uniform refinement: for `mesh.refine`, and for the levels of a study."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import basix.ufl
import numpy as np
import scipy.sparse as sp
from dolfinx import mesh

from dolfinx_tamed.arrays import AnyArray, Array
from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.exchange import Blocks
from dolfinx_tamed.meshes.curved import CELLS
from dolfinx_tamed.meshes.halving import Edges, child_table, halved, oriented, pairs_of
from dolfinx_tamed.meshes.part import Part
from dolfinx_tamed.meshes.partition import partitioned
from dolfinx_tamed.space import cell_maps
from dolfinx_tamed.space.facets import facet_keys
from dolfinx_tamed.space.footprint import MeshSize, base_bytes
from dolfinx_tamed.space.geometry import Geometry
from dolfinx_tamed.space.grouped import GroupedMesh
from dolfinx_tamed.space.memory import require_memory
from dolfinx_tamed.space.nodes import Nodes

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
        keys = {name: facet_keys(rows) for name, rows in groups.items()}
        part = replace(part, cells=oriented(part.x, part.cells))
        part, groups = halved(part, keys, is_round=round_degree > 0)
        if is_uneven:
            part, groups = _shared_anew(part, groups)
    fine = _onto_sphere(part, round_degree) if round_degree > 1 else part.to_mesh()
    if not hasattr(domain, "groups"):
        return fine
    fine = GroupedMesh(fine, groups, domain.regions.inherited(domain, fine, times))
    fine.halvings = domain.halvings + times
    return fine


class Refinement:
    """One level finer, with the interpolation to it. Children stay on the rank of their parent.

    The children of a curved cell fill it exactly, so the coarse space lies in the fine one.
    """

    def __init__(self, coarse: Geometry) -> None:
        self._coarse, self._parents = coarse, oriented(coarse.x, coarse.cells)
        part, groups = halved(Part.of_corners(coarse, self._parents), coarse.groups)
        regions = coarse.regions.taken(np.arange(len(part.cells)) >> coarse.dim)
        fine = self._bent(part) if coarse.is_curved else part.to_mesh()
        self.mesh = GroupedMesh(fine, groups, regions)
        self.mesh.halvings = coarse.halvings + 1
        if coarse.is_curved:
            self.mesh.coarse_box = coarse.box

    def prolongation(self, coarse: Nodes, fine: Nodes) -> sp.csr_array:
        """The matrix that interpolates from coarse to fine nodes, with ghosts on both sides."""
        shape = [nodes.count + nodes.index_map.num_ghosts for nodes in (fine, coarse)]
        cell, place = cell_maps.first_places(fine.of_dof[fine.dofs.cells], shape[0])
        parent, points = self._in_parent(cell, fine.dofs.barycentric[place])
        # In P1 the weights are then 1 and ½ to the bit.
        values = (coarse.dofs.basis if fine.dofs.degree > 1 else cell_maps.barycentric)(points)
        rows, columns = np.nonzero(abs(values) > 1e-12)
        nodes = coarse.of_dof[coarse.dofs.cells[parent[rows], columns]]
        return sp.csr_array((values[rows, columns], (rows, nodes)), tuple(shape))

    def _in_parent(self, cells: AnyArray, shares: Array) -> tuple[AnyArray, Array]:
        """For a point of each fine cell, by its vertices' shares: the parent, and where in that."""
        parent, child = np.divmod(cells, 2**self._coarse.dim)
        ends = self._parents[parent[:, None, None], child_table(self._coarse.dim + 1)[child]]
        corners = self._coarse.cells[parent, 1:]
        halves = (ends[..., None] == corners[:, None, None]).sum(axis=2, dtype=np.int8)
        return parent, np.einsum("pv,pvk->pk", shares, halves) / 2

    def _bent(self, part: Part) -> mesh.Mesh:
        """The fine cells, each with the map of its parent."""
        coarse, dim = self._coarse.mesh, self._coarse.dim
        mapping = cell_maps.map_element(coarse)
        shares = cell_maps.barycentric(mapping.points)
        known = np.vstack([*shares @ np.eye(dim + 1)[child_table(dim + 1), 1:].mean(axis=2)])

        def position(_: mesh.Mesh, cell: AnyArray, place: AnyArray) -> Array:
            return cell_maps.push_forward(coarse, *self._in_parent(cell, shares[place]), known)

        return part.to_curved_mesh(mapping, position)


def _shared_anew(part: Part, groups: Mapping[str, AnyArray]) -> tuple[Part, dict[str, AnyArray]]:
    comm, dim = part.comm, part.cells.shape[1] - 1

    def in_order(numbers: AnyArray, rows: AnyArray) -> AnyArray:
        total = max(comm.allgather(int(numbers.max(initial=0)))) + 1
        return np.ascontiguousarray(Blocks(comm, numbers, total).collect(rows.T).T)

    cells, x = in_order(part.cell_numbers, part.numbers[part.cells]), in_order(part.numbers, part.x)
    element = basix.ufl.element("Lagrange", CELLS[dim], 1, shape=x.shape[1:])
    whole = {name: np.vstack(comm.allgather(rows)) for name, rows in groups.items()}
    return Part.of(partitioned(comm, cells, element, x)), whole


def _onto_sphere(part: Part, degree: int) -> mesh.Mesh:
    """`curved.onto_sphere` for a distributed mesh. Sorted sums leave no trace of the partition."""
    edges, corners = Edges(part, part.cells), part.cells.shape[1]
    squares = sum(c * c for c in (part.x[edges.ends[0]] - part.x[edges.ends[1]]).T)
    squares = squares * edges.on_surface()
    mapping = basix.ufl.element("Lagrange", CELLS[corners - 1], degree).basix_element
    points = mapping.points
    products = cell_maps.snapped(cell_maps.barycentric(points))[:, pairs_of(corners)].prod(axis=1)

    def position(straight: mesh.Mesh, cell: AnyArray, place: AnyArray) -> Array:
        q = np.sort(squares[edges.of_cells[cell]] * products[place], axis=1).sum(axis=1)
        x = cell_maps.push_forward(straight, cell, points[place], points)
        return x / np.sqrt(1 - q)[:, None]

    return part.to_curved_mesh(mapping, position)
