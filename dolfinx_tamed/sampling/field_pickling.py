"""A field with its mesh as plain arrays, so that a result can be pickled.

It comes back whole, on `MPI.COMM_SELF`. Pickling never communicates, so the pieces of a split field
are gathered when its result is made.
"""

import hashlib
import weakref
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, mesh
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.space.grouped import GroupedMesh
from dolfinx_tamed.space.regions import Regions, cell_numbers

MAX_GATHERED_CELLS = 300_000  # every rank keeps a copy, of up to 20 MB in P1

# Fields of one mesh come back in one space, so that they can be combined.
_SPACES: weakref.WeakValueDictionary[str, fem.FunctionSpace] = weakref.WeakValueDictionary()


@dataclass(frozen=True)
class Packed:
    """Points, cells and values in the numbering of the mesh's input.

    Above degree 1, the values have a row for each cell.
    """

    element: tuple[str, int, int]  # the cell, and the geometry's degree and variant
    groups: dict[str, NDArray[np.int64]]
    cells: NDArray[np.int64]
    points: NDArray[np.float64]
    values: NDArray[np.float64]
    degree: int = 1
    regions: Regions | None = None


def is_field(value: Any) -> bool:
    """A function, or a system's by name."""
    parts = value.values() if isinstance(value, dict) and value else [value]
    return all(isinstance(part, fem.Function) for part in parts)


def gather_if_split(value: Any) -> None:
    """Keep the whole of a split field with it, unless it is large. Collective the first time."""
    if not is_field(value):
        return
    meshes: dict[int, Packed] = {}
    for u in value.values() if isinstance(value, dict) else [value]:
        if not hasattr(u, "_whole") and (domain := u.function_space.mesh).comm.size > 1:
            cells = domain.topology.index_map(domain.topology.dim).size_global
            u._whole = _whole(u, meshes) if cells <= _most_cells(u) else None


def pack(value: Any) -> Packed | str | dict[str, Packed | str]:
    """Each field, or why it has to be left out."""
    meshes: dict[int, Packed] = {}
    if isinstance(value, dict):
        return {name: _pack(u, meshes) for name, u in value.items()}
    return _pack(value, meshes)


def unpack(packed: Packed | str | dict[str, Packed | str], name: str) -> Any:
    if isinstance(packed, dict):
        return {field: _unpack(part, name, field) for field, part in packed.items()}
    return _unpack(packed, name, "u")


def _pack(u: fem.Function, meshes: dict[int, Packed]) -> Packed | str:
    if u.function_space.mesh.comm.size == 1:
        return _whole(u, meshes)
    if (whole := getattr(u, "_whole", None)) is None:
        return f"it had over {_most_cells(u)} cells"
    places, dofs = _places(u)
    if not np.array_equal(whole.values[places], u.x.array[dofs], equal_nan=True):
        return "it was changed after the study"
    return whole


def _whole(u: fem.Function, meshes: dict[int, Packed]) -> Packed:
    """Fields of one space share the arrays of its mesh, which a pickle then holds once."""
    comm, key = u.function_space.mesh.comm, id(u.function_space)
    gather = comm.allgather if comm.size > 1 else lambda own: [own]
    places, dofs = _places(u)
    places, held = map(np.concatenate, zip(*gather((places, u.x.array[dofs])), strict=True))
    values = np.zeros((places.max() + 1, *held.shape[1:]))
    values[places] = held
    if key not in meshes:
        meshes[key] = _join(u, gather(_piece(u)), values)
    return replace(meshes[key], values=values)


def _unpack(packed: Packed | str, name: str, field: str) -> fem.Function:
    if isinstance(packed, str):
        raise InputError(
            f"{name} was left out when this result was pickled: its mesh was split over ranks, and "
            f"{packed}. Write fields with save or a FieldWriter."
        )
    regions = packed.regions or Regions()
    arrays = packed.points, packed.cells, regions.labels, *regions.members.values()
    key = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
    if (space := _SPACES.get(key := f"{key} {[*packed.groups, *regions]} {packed.degree}")) is None:
        cell, degree, variant = packed.element
        shape, kind = packed.points.shape[1:], basix.LagrangeVariant(variant)
        element = basix.ufl.element("Lagrange", cell, degree, lagrange_variant=kind, shape=shape)
        domain = mesh.create_mesh(MPI.COMM_SELF, packed.cells, element, packed.points)
        domain = GroupedMesh(domain, packed.groups, regions.taken(cell_numbers(domain)))
        space = _SPACES[key] = fem.functionspace(domain, ("Lagrange", packed.degree))
    u = fem.Function(space, name=field)
    places, dofs = _places(u)
    u.x.array[dofs] = packed.values[places]
    return u


def _degree(u: fem.Function) -> int:
    return int(u.ufl_element().degree)


def _most_cells(u: fem.Function) -> int:
    return MAX_GATHERED_CELLS // _degree(u)


def _places(u: fem.Function) -> tuple[NDArray[np.int64], Any]:
    """Places in `Packed.values`, and the degrees of freedom that they hold."""
    if _degree(u) > 1:
        cells = u.function_space.mesh.topology.original_cell_index
        return np.array(cells), u.function_space.dofmap.list
    shape, dofs = u.function_space.mesh.geometry, u.function_space.dofmap.list
    numbers = np.zeros(len(u.x.array), np.int64)
    numbers[dofs] = shape.input_global_indices[shape.dofmaps[0][:, : dofs.shape[1]]]
    return numbers, slice(None)


def _piece(u: fem.Function) -> tuple[Any, ...]:
    domain = u.function_space.mesh
    shape, owned = domain.geometry, domain.topology.index_map(domain.topology.dim).size_local
    numbers = np.array(shape.input_global_indices)
    cells = np.array(domain.topology.original_cell_index[:owned]), numbers[shape.dofmaps[0][:owned]]
    labels = getattr(domain, "regions", Regions()).labels
    return *cells, numbers, shape.x[:, : shape.dim], labels, getattr(domain, "groups", {})


def _join(u: fem.Function, pieces: list[tuple[Any, ...]], values: NDArray[np.float64]) -> Packed:
    *arrays, parts = zip(*pieces, strict=True)
    order, cells, numbers, x, labels = map(np.concatenate, arrays)
    points = np.zeros((numbers.max() + 1, x.shape[1]))
    points[numbers] = x
    domain = u.function_space.mesh
    cmap = domain.geometry.cmaps[0]
    element = domain.topology.cell_name(), cmap.degree, int(cmap.variant)
    groups = {k: np.unique(np.vstack([part[k] for part in parts]), axis=0) for k in parts[0]}
    order, members = np.argsort(order), getattr(domain, "regions", Regions()).members
    regions = Regions(labels, members).taken(order)
    return Packed(element, groups, cells[order], points, values, _degree(u), regions)
