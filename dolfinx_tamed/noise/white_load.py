"""The load vector of white noise: a sparse factor of M, with no factorisation of the whole."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.noise.streams import MAX_NORMALS
from dolfinx_tamed.space.cell_maps import cell_masses
from dolfinx_tamed.space.dofs import Dofs
from dolfinx_tamed.space.geometry import Geometry
from dolfinx_tamed.space.nodes import Nodes
from dolfinx_tamed.space.sorting import rank_by

type Load = tuple[NDArray[np.int64], sp.csc_array]

_CHUNK = 1 << 10  # curved cells at a time, which bounds the memory


def white_load(problem: FieldProblem, lumped: bool) -> Load:
    """Indices of normals, and a matrix H with H Hᵀ = M once its ghost rows are summed.

    In P1, a straight cell's mass matrix is c (I + 1 1ᵀ), with c = |T| / ((d + 1)(d + 2)). So one
    normal for each node and one for each cell give M exactly.
    """
    nodes, geometry = problem.nodes, problem.geometry
    if not lumped and (problem.degree > 1 or geometry.is_curved):
        return _cell_by_cell(nodes)
    rows, d = nodes.count + nodes.index_map.num_ghosts, geometry.dim
    own = np.sqrt(problem.matrices.weights / (1 if lumped else d + 2))
    places = np.arange(nodes.count, dtype=np.int32)
    if lumped:
        return nodes.labels, sp.csc_array((own, (places, places)), shape=(rows, nodes.count))
    labels = np.concatenate([nodes.labels, nodes.total + _cell_labels(geometry, 1, nodes.total)])
    shared = np.sqrt(geometry.volumes() / ((d + 1) * (d + 2)))
    values = np.concatenate([own, shared.repeat(d + 1)])
    starts = np.r_[places, nodes.count : len(values) + 1 : d + 1]
    starts = starts.astype(np.int32 if len(values) < 2**31 else np.int64)
    columns = values, np.concatenate([places, nodes.of_dof[geometry.cells].ravel()]), starts
    return labels, sp.csc_array(columns, shape=(rows, len(labels)))


def _cell_by_cell(nodes: Nodes) -> Load:
    """A normal for each point of each cell, and the square root of the cell's mass matrix.

    The root is the symmetric one, since no other is the same for every order of the vertices.
    """
    dofs, (count, size) = nodes.dofs, nodes.dofs.cells.shape
    by_position = np.lexsort(dofs.x.T[:, dofs.cells])
    columns = _roots(dofs)[np.arange(count)[:, None], by_position]
    rows = nodes.of_dof[dofs.cells].repeat(size, axis=0)
    shape = (nodes.count + nodes.index_map.num_ghosts, count * size)
    load = sp.csc_array((columns.ravel(), rows.ravel(), np.arange(0, rows.size + 1, size)), shape)
    load.sum_duplicates()  # a cell may reach across a whole period
    return (size * _cell_labels(dofs.geometry, size)[:, None] + np.arange(size)).ravel(), load


def _roots(dofs: Dofs) -> NDArray[np.float64]:
    geometry, cells = dofs.geometry, np.arange(len(dofs.cells))
    if not geometry.is_curved or not len(cells):
        return np.sqrt(geometry.volumes())[:, None, None] * _root(dofs.reference_mass)
    parts = np.split(cells, range(_CHUNK, len(cells), _CHUNK))
    return np.vstack([_root(cell_masses(geometry.mesh, dofs.element, part)) for part in parts])


def _root(matrices: NDArray[np.float64]) -> NDArray[np.float64]:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.sqrt(values)[..., None, :] @ vectors.swapaxes(-1, -2)


def _cell_labels(geometry: Geometry, each: int, others: int = 0) -> NDArray[np.int64]:
    """For so many normals on each cell, and so many others."""
    if (count := each * geometry.comm.allreduce(len(geometry.cells)) + others) > MAX_NORMALS:
        raise InputError(
            f"This noise needs {count:.3g} normals a step on this mesh, and the limit is "
            f'{MAX_NORMALS:.3g}. Use a coarser mesh, or white noise with assembly = "lumped".'
        )
    centres = [np.sort(row[geometry.cells], axis=1).sum(axis=1) for row in geometry.x.T]
    return rank_by(geometry.comm, np.array(centres))
