"""Lagrange functions at the points where a file format expects their values."""

from collections.abc import Mapping
from functools import cached_property

import basix
import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.exchange import Blocks
from dolfinx_tamed.io.orientation import upright_cells, upright_pieces
from dolfinx_tamed.space.geometry import with_ghosts
from dolfinx_tamed.space.nodes import Nodes
from dolfinx_tamed.space.sorting import rank_by
from dolfinx_tamed.space.subcells import Resampling

type Fields = fem.Function | Mapping[str, fem.Function]

# By dimension. ParaView contours and clips plain cells several times faster than Lagrange's.
_VTK_PLAIN, _VTK_LAGRANGE = {1: 3, 2: 5, 3: 10}, {1: 68, 2: 69, 3: 71}


def named(u: Fields) -> Mapping[str, fem.Function]:
    """The functions by the names of their arrays."""
    return u if isinstance(u, Mapping) else {"u": u}


class PointValues:
    """Viewers want a value at each point of a cell's geometry, and those points evenly spaced.

    Args:
        u: The function, or several of one space by name.
        max_degree: The highest that the format has. A function above it is shown on straight
            pieces of its cells, whose vertices are its nodes.
        least: A bound that the field cannot pass, though a polynomial through its nodes may.
        nodes: Those of `u`, whose labels may save a sort.

    Attributes:
        labels: The place of each point in the file, ghosts included, which no partition changes.
        cell_shape: How many of the file's cells this rank has, and the points of each.
    """

    def __init__(
        self,
        u: Fields,
        max_degree: int | None = None,
        least: float | None = None,
        nodes: Nodes | None = None,
    ) -> None:
        self.names, self._functions = tuple(named(u)), list(named(u).values())
        V = space = self._functions[0].function_space
        self._least, self.gdim = least, V.mesh.geometry.dim
        self.comm, self.topology = V.mesh.comm, V.mesh.topology
        own = V.element.basix_element.degree
        degree = max(own, V.mesh.geometry.cmaps[0].degree)
        self._in_pieces = own > (max_degree or degree)
        if degree > 1 and not self._in_pieces:
            space = _evenly(V, min(degree, max_degree or degree))
            self._resample = _resampling(V, space)
        self._space, self._is_resampled = space, space is not V  # its nodes are the file's points
        self._owned = space.dofmap.index_map.size_local
        self._pieces = (
            upright_pieces(space.element.basix_element) if self._in_pieces else _vtk_order(space)
        )
        dim, width = self.topology.dim, self._pieces.shape[1]
        self.cell_shape = self.topology.index_map(dim).size_local * len(self._pieces), width
        self.vtk_type = (_VTK_PLAIN if width == dim + 1 else _VTK_LAGRANGE)[dim]
        if nodes and degree == 1 and not nodes.periodic:
            labels = with_ghosts(nodes.index_map, nodes.labels)[nodes.of_dof[: self._owned]]
        else:
            labels = _labels(V.mesh, space)
        self.labels = with_ghosts(space.dofmap.index_map, labels)

    @cached_property
    def blocks(self) -> Blocks:
        total = self._space.dofmap.index_map.size_global
        return Blocks(self.comm, self.labels[: self._owned], total)

    def x(self) -> AnyArray:
        """The points that this rank owns, in three columns."""
        if self._in_pieces:
            return np.asarray(self._space.tabulate_dof_coordinates()[: self._owned])
        geometry = self._space.mesh.geometry
        point = np.empty(len(self.labels), np.int32)
        point[self._space.dofmap.list] = geometry.dofmaps[0]
        return np.asarray(geometry.x[point[: self._owned]])

    def cells(self, dtype: str) -> AnyArray:
        """The labels of the points of this rank's cells, in VTK's order."""
        nodes = upright_cells(self._space).take(self._pieces.ravel(), 1)
        return np.asarray(self.labels.astype(dtype)[nodes])

    def block(self) -> AnyArray:
        """This rank's part of a frame, from `u`, with a row for each function."""
        block = np.empty((len(self.names), len(self.blocks.own)))
        for row, u in zip(block, self._functions, strict=True):
            values = u.x.array
            if self._is_resampled:
                values = self._resample(values).clip(self._least, np.inf)
            row[:] = self.blocks.collect(values[: self._owned])
        return block

    def assign(self, block: AnyArray) -> None:
        """Set `u` from each rank's part of a frame."""
        V = self._functions[0].function_space
        resample = _resampling(self._space, V) if self._is_resampled else None
        for row, u in zip(block, self._functions, strict=True):
            values = with_ghosts(self._space.dofmap.index_map, self.blocks.fetch(row))
            u.x.array[:] = resample(values) if resample else values


def _evenly(V: fem.FunctionSpace, degree: int) -> fem.FunctionSpace:
    """The same polynomials, by their values at evenly spaced points of the same cells."""
    even = basix.LagrangeVariant.equispaced
    cell_map = fem.coordinate_element(V.mesh.topology.cell_type, degree, int(even))
    element = basix.ufl.element("Lagrange", V.mesh.basix_cell(), degree, even)
    return fem.functionspace(fem.interpolate_geometry(V.mesh, cell_map), element)


def _resampling(source: fem.FunctionSpace, target: fem.FunctionSpace) -> Resampling:
    points = target.element.basix_element.points
    table = source.element.basix_element.tabulate(0, points)[0, :, :, 0]
    return Resampling(table, source.dofmap.list, target.dofmap.list)


def _vtk_order(V: fem.FunctionSpace) -> AnyArray:
    width = V.element.basix_element.dim
    return np.argsort(dolfinx.cpp.io.perm_vtk(V.mesh.topology.cell_type, width))[None]


def _labels(domain: dolfinx.mesh.Mesh, V: fem.FunctionSpace) -> AnyArray:
    """Vertices go by position. That of other points is rounded, so they go by their vertices."""
    geometry, dofs, element = domain.geometry, V.dofmap.index_map, V.element.basix_element
    cells, corners, owned = V.dofmap.list, domain.topology.dim + 1, dofs.size_local
    point = np.full(owned + dofs.num_ghosts, -1, np.int32)
    point[cells[:, :corners]] = geometry.dofmaps[0][:, :corners]
    vertices = np.flatnonzero(point[:owned] >= 0)
    numbers = np.asarray(geometry.input_global_indices)[point[vertices]]
    labels = np.zeros(owned, np.int64)
    labels[vertices] = rank_by(domain.comm, np.vstack([numbers, geometry.x[point[vertices]].T]))
    if element.degree == 1:
        return labels
    seen = np.empty(len(point), np.int64)
    seen[cells.ravel()] = np.arange(cells.size)
    cell, place = np.divmod(seen[:owned], cells.shape[1])
    shares = np.c_[1 - element.points.sum(axis=1), element.points]
    weights = np.rint(element.degree * shares).astype(np.int64)[place]
    names = with_ghosts(dofs, labels)[cells[cell, :corners]] * (element.degree + 1) + weights
    return rank_by(domain.comm, np.sort(np.where(weights > 0, names, -1), axis=1).T)
