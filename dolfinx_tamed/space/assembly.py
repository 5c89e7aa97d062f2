"""Two ways to a rank's rows of M and K: by DOLFINx, and by a kernel for linear elements."""

import functools
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.native.compiler import PRELUDE, ffi, load, pointer, source
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.exchange import Route
from dolfinx_tamed.space.forms import compile_form
from dolfinx_tamed.space.nodes import Nodes

ffi.cdef(source("linear_elements.h"))


class Rows(NamedTuple):
    """Two matrices on one pattern, with sorted columns. The nodes' own ghosts come first."""

    column_map: Any
    starts: NDArray[np.int32]
    columns: NDArray[np.int32]
    mass: NDArray[np.float64]
    stiffness: NDArray[np.float64]


def by_forms(nodes: Nodes) -> Rows:
    u, v = ufl.TrialFunction(nodes.space), ufl.TestFunction(nodes.space)
    integrands = u * v, ufl.dot(ufl.grad(u), ufl.grad(v))
    forms = [compile_form(integrand * ufl.dx, nodes.comm) for integrand in integrands]
    matrix, values = fem.create_matrix(forms[0]), []
    starts = _narrowed(nodes, matrix.indptr[: nodes.count + 1])
    for form in forms:
        matrix.set_value(0.0)
        fem.assemble_matrix(matrix, form)
        matrix.scatter_reverse()
        values.append(matrix.data[: starts[-1]].copy())
    return Rows(matrix.index_map(1), starts, matrix.indices[: starts[-1]].copy(), *values)


def weighted_stiffness(nodes: Nodes, kappa: NDArray[np.float64]) -> la.MatrixCSR:
    """∫ κ∇u·∇v dx, from a number or a matrix for each owned cell."""
    u, v = ufl.TrialFunction(nodes.space), ufl.TestFunction(nodes.space)
    cellwise = fem.functionspace(nodes.geometry.mesh, ("DG", 0, kappa.shape[1:]))
    k = fem.Function(cellwise)
    k.x.array.reshape(-1, *kappa.shape[1:])[cellwise.dofmap.list[: len(kappa), 0]] = kappa
    form = compile_form(ufl.dot(k * ufl.grad(u), ufl.grad(v)) * ufl.dx, nodes.comm)
    matrix = fem.assemble_matrix(form)
    matrix.scatter_reverse()
    return matrix


def by_kernel(nodes: Nodes) -> Rows:
    """For degree 1 on straight cells. DOLFINx spends most of its time finding the entries."""
    cells, node, x, ghosts = _cells_at_own_nodes(nodes)
    with together(nodes.comm):
        library = _library(cells.shape[1])
    first, seen = np.zeros(nodes.count + 2, np.int64), np.full(nodes.count + len(ghosts), -1, "i4")
    scratch = np.empty(cells.size, np.int32), np.empty((len(cells), 8), np.int32), seen
    arrays = list(map(pointer, (cells, node, x, first, *scratch)))
    simplices = ffi.new("tamed_simplices *", (nodes.count, len(cells), *arrays))
    lengths = np.zeros(nodes.count + 1, np.int64)
    library.tamed_count_entries(simplices, pointer(lengths[1:]))
    starts, seen[:] = _narrowed(nodes, lengths.cumsum()), -1
    entries = np.empty(starts[-1], np.int32), np.zeros(starts[-1]), np.zeros(starts[-1])
    library.tamed_fill_entries(simplices, pointer(starts), *map(pointer, entries))
    owners = nodes.owner(ghosts).astype(np.int32)
    column_map = dolfinx.common.IndexMap(nodes.comm, nodes.count, ghosts, owners, 0)
    return Rows(column_map, starts, *entries)


@functools.cache
def _library(corners: int) -> Any:
    files = map(source, ["linear_elements.h", "linear_elements.c"])
    return load("\n".join([PRELUDE, f"#define CORNERS {corners}", *files]))


def _cells_at_own_nodes(nodes: Nodes) -> tuple[NDArray[Any], ...]:
    """With other ranks' cells: their vertices, those's nodes and places, and all the ghosts."""
    comm, index_map, geometry = nodes.comm, nodes.index_map, nodes.geometry
    cells, node, x = geometry.cells, nodes.of_dof, geometry.x
    if comm.size == 1:
        return cells, node, x, index_map.ghosts
    cell, corner = np.nonzero((node >= nodes.count)[cells])
    owner = index_map.owners[node[cells[cell, corner]] - nodes.count]
    cell, owner = np.divmod(np.unique(cell * comm.size + owner), comm.size)
    route, sent = Route(comm, owner), cells[cell]
    numbers = route.send(index_map.local_to_global(node[sent].ravel()).reshape(sent.shape).T).T
    points = route.send(x[sent].T).T.reshape(-1, 3)
    local = index_map.global_to_local(numbers.ravel())
    new, place = np.unique(numbers.ravel()[local < 0], return_inverse=True)
    local[local < 0] = nodes.count + index_map.num_ghosts + place
    added = np.arange(len(x), len(x) + len(points), dtype=np.int32).reshape(numbers.shape)
    pairs = (cells, added), (node, local), (x, points), (index_map.ghosts, new)
    return tuple(np.ascontiguousarray(np.concatenate(pair)) for pair in pairs)


def _narrowed(nodes: Nodes, starts: NDArray[np.int64]) -> NDArray[np.int32]:
    with together(nodes.comm):
        if starts[-1] >= 2**31:
            raise InputError(
                f"One rank's matrix has {starts[-1]:.3g} entries, and the limit is 2.1e9. Run on "
                "more ranks."
            )
    return starts.astype(np.int32)
