"""Meshes, and an independent dense computation, for elements of degree 2 and 3."""

import itertools

import basix.ufl
import numpy as np
from dolfinx import fem, graph, mesh

from dolfinx_tamed.meshes.partition import partitioned
from support import SELF, box, from_arrays


def bent(*cells, order, comm=SELF, shuffle=False, idle=False):
    """The unit box in cells of this order. If they are curved, its top bulges.

    `shuffle` reorders each cell's vertices, and `idle` puts all cells on the last rank.
    """
    flat, dim = box(*cells), len(cells)
    corners = flat.geometry.dofmaps[0]
    if shuffle:
        corners = np.random.default_rng(0).permuted(corners, axis=1)
    flat = from_arrays(flat.geometry.x[:, :dim], corners)
    space = fem.functionspace(flat, ("Lagrange", order))
    x = space.tabulate_dof_coordinates()[:, :dim]
    x[:, -1] *= 1 + (order > 1) * x[:, 0] * (1 - x[:, 0])
    mine = slice(None if comm.rank == 0 else 0)
    rows = space.dofmap.list[mine].astype(np.int64)

    def last_rank(*_):
        return graph.adjacencylist(np.full((len(rows), 1), comm.size - 1, np.int32))._cpp_object

    element = basix.ufl.element("Lagrange", flat.basix_cell(), order, shape=(dim,))
    if idle:
        return mesh.create_mesh(comm, rows, element, x.round(13)[mine], last_rank)
    return partitioned(comm, rows, element, x.round(13)[mine])


def dense_matrices(V):
    """M and K on straight cells, from monomials that are fitted to each cell's points."""
    dim, degree = V.mesh.topology.dim, V.ufl_element().degree
    x = V.tabulate_dof_coordinates()[:, :dim]
    powers = itertools.product(range(degree + 1), repeat=dim)
    powers = np.array([p for p in powers if sum(p) <= degree])
    points, weights = basix.make_quadrature(V.mesh.basix_cell(), 2 * degree)
    M, K = np.zeros((2, len(x), len(x)))
    for cell in V.dofmap.list:
        local = x[cell] - x[cell[0]]
        edges = local[1 : dim + 1]
        inverse = np.linalg.inv(np.prod(local[:, None] ** powers, axis=2))
        y, dx = (points @ edges)[:, None], weights * abs(np.linalg.det(edges))
        values = np.prod(y**powers, axis=2) @ inverse
        M[np.ix_(cell, cell)] += values.T * dx @ values
        for axis, unit in enumerate(np.eye(dim)):
            slopes = powers[:, axis] * np.prod(y ** np.maximum(powers - unit, 0), axis=2) @ inverse
            K[np.ix_(cell, cell)] += slopes.T * dx @ slopes
    return M, K
