"""A P1 field with its mesh as plain arrays, so that a result can be pickled.

It comes back whole, on `MPI.COMM_SELF`. Pickling never communicates, so the pieces of a split field
are gathered when its result is made.
"""

import hashlib
import weakref
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, mesh
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.space.grouped import GroupedMesh

MAX_GATHERED_CELLS = 300_000  # every rank keeps a copy, of up to 20 MB

# Fields of one mesh come back in one space, so that they can be combined.
_SPACES: weakref.WeakValueDictionary[str, fem.FunctionSpace] = weakref.WeakValueDictionary()


@dataclass(frozen=True)
class Packed:
    """Points, cells and values in the numbering of the mesh's input."""

    element: tuple[str, int, int]  # the cell, and the geometry's degree and variant
    groups: dict[str, NDArray[np.int64]]
    cells: NDArray[np.int64]
    points: NDArray[np.float64]
    values: NDArray[np.float64]


def is_field(value: Any) -> bool:
    return isinstance(value, fem.Function)


def gather_if_split(u: Any) -> None:
    """Keep the whole of a split field with it, unless it is large. Collective the first time."""
    if is_field(u) and not hasattr(u, "_whole") and (domain := u.function_space.mesh).comm.size > 1:
        small = domain.topology.index_map(domain.topology.dim).size_global <= MAX_GATHERED_CELLS
        u._whole = _join(u, domain.comm.allgather(_piece(u))) if small else None


def pack(u: fem.Function) -> Packed | str:
    """The field, or why it has to be left out."""
    if u.function_space.mesh.comm.size == 1:
        return _join(u, [_piece(u)])
    if (whole := getattr(u, "_whole", None)) is None:
        return f"it had over {MAX_GATHERED_CELLS} cells"
    if not np.array_equal(whole.values[_vertices(u)], u.x.array, equal_nan=True):
        return "it was changed after the study"
    return whole


def unpack(packed: Packed | str, name: str) -> fem.Function:
    if isinstance(packed, str):
        raise InputError(
            f"{name} was left out when this result was pickled: its mesh was split over ranks, and "
            f"{packed}. Write fields with save or a FieldWriter."
        )
    key = hashlib.sha256(packed.points.tobytes() + packed.cells.tobytes()).hexdigest()
    if (space := _SPACES.get(key := f"{key} {list(packed.groups)}")) is None:
        cell, degree, variant = packed.element
        shape, kind = packed.points.shape[1:], basix.LagrangeVariant(variant)
        element = basix.ufl.element("Lagrange", cell, degree, lagrange_variant=kind, shape=shape)
        domain = mesh.create_mesh(MPI.COMM_SELF, packed.cells, element, packed.points)
        space = _SPACES[key] = fem.functionspace(
            GroupedMesh(domain, packed.groups), ("Lagrange", 1)
        )
    u = fem.Function(space, name="u")
    u.x.array[:] = packed.values[_vertices(u)]
    return u


def _vertices(u: fem.Function) -> NDArray[np.int64]:
    """The input's number of the point at each degree of freedom."""
    shape, dofs = u.function_space.mesh.geometry, u.function_space.dofmap.list
    numbers = np.zeros(len(u.x.array), np.int64)
    numbers[dofs] = shape.input_global_indices[shape.dofmaps[0][:, : dofs.shape[1]]]
    return numbers


def _piece(u: fem.Function) -> tuple[Any, ...]:
    domain = u.function_space.mesh
    shape, owned = domain.geometry, domain.topology.index_map(domain.topology.dim).size_local
    numbers = np.array(shape.input_global_indices)
    cells = np.array(domain.topology.original_cell_index[:owned]), numbers[shape.dofmaps[0][:owned]]
    return *cells, numbers, shape.x[:, : shape.dim], _vertices(u), u.x.array


def _join(u: fem.Function, pieces: list[tuple[Any, ...]]) -> Packed:
    order, cells, numbers, x, vertices, at_vertices = map(np.concatenate, zip(*pieces, strict=True))
    points, values = np.zeros((numbers.max() + 1, x.shape[1])), np.zeros(numbers.max() + 1)
    points[numbers], values[vertices] = x, at_vertices
    domain = u.function_space.mesh
    cmap = domain.geometry.cmaps[0]
    element = domain.topology.cell_name(), cmap.degree, int(cmap.variant)
    return Packed(element, getattr(domain, "groups", {}), cells[np.argsort(order)], points, values)
