"""Boundary conditions: which facets have a flux, which have values, and which wrap around."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import InputError, shorten, suggest
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points, evaluate
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.inputs.settings import contents, held_by
from dolfinx_tamed.model.values import as_list, choice, function_tree
from dolfinx_tamed.space.facets import count_distinct
from dolfinx_tamed.space.geometry import AXES, FACES, Geometry
from dolfinx_tamed.space.nodes import FREE, Nodes

_EXAMPLE = "{flux = 3, transfer = 1}"


class Flux(NamedTuple):
    """κ ∂u/∂n = flux − transfer · u, with n outward."""

    flux: Tree
    transfer: Tree


@dataclass(frozen=True)
class Boundary:
    """The conditions on the parts of the boundary.

    Attributes:
        parts: Each part's name with its Dirichlet value, or None if it has none. The default comes
            first, and a later part overrides an earlier one.
        periodic: The periodic axes.
        given: The condition of each part, as the user wrote it.
        fluxes: Those parts with no Dirichlet value whose flux or transfer is not 0.
    """

    parts: dict[str, Tree | None]
    periodic: tuple[int, ...]
    given: dict[str, Any]
    fluxes: dict[str, Flux]
    _held: tuple[list[Any], list[bytes]]  # the transfers' DOLFINx objects, and their contents

    @staticmethod
    def table_of(given: Any) -> dict[str, Any]:
        """From a mapping like the case file's table, or from one condition for all."""
        table = dict(given) if isinstance(given, Mapping) else {"default": given}
        reserved = ("default", "periodic")
        return {str(k).lower() if str(k).lower() in reserved else str(k): table[k] for k in table}

    @classmethod
    def replaced(cls, common: Any, own: Any) -> Any:
        """A field's own takes the place of the problem's, but for the periodic axes."""
        wraps = {k: v for k, v in cls.table_of(common).items() if k == "periodic"}
        return common if own is None else wraps | cls.table_of(own)

    @classmethod
    def parse(cls, given: Any, parameters: Mapping[str, float]) -> Boundary:
        table = cls.table_of(given)
        names = as_list(table.pop("periodic", []))
        axes = {AXES.index(choice(name, "boundary.periodic", list(AXES))) for name in names}
        table = {"default": 0} | table
        parts = {k: _condition(v, f"boundary.{k}", parameters) for k, v in table.items()}
        fluxes = {}
        for name, value in table.items():
            if isinstance(value, Mapping):
                table[name] = value = _flux_table(value, key := f"boundary.{name}")
                flux = function_tree(value["flux"], f"{key}.flux", [s.x, s.t], parameters, True)
                transfer = function_tree(value["transfer"], f"{key}.transfer", [s.x], parameters)
                if not all(tree.is_Number and tree.is_zero for tree in (flux, transfer)):
                    fluxes[name] = Flux(flux, transfer)
        held = held_by(value["transfer"] for value in table.values() if isinstance(value, Mapping))
        return cls(parts, tuple(sorted(axes)), table, fluxes, (held, contents(held)))

    @property
    def data(self) -> dict[str, tuple[Any, Tree]]:
        """`flux_data`, after the Dirichlet values."""
        held = ((name, tree) for name, tree in self.parts.items() if tree is not None)
        return {f"boundary.{k}": (self.given[k], tree) for k, tree in held} | self.flux_data

    @property
    def flux_data(self) -> dict[str, tuple[Any, Tree]]:
        """By key, each flux and transfer as it was given, and its tree."""
        return {
            f"boundary.{name}.{key}": (self.given[name][key], tree)
            for name, trees in self.fluxes.items()
            for key, tree in trees._asdict().items()
        }

    @property
    def is_stale(self) -> bool:
        """Whether a transfer, which goes into the matrix, has changed on this rank."""
        return contents(self._held[0]) != self._held[1]

    @property
    def is_steady(self) -> bool:
        """Of the Dirichlet values. A callable or a DOLFINx object may change even with no t."""
        trees = (tree for tree in self.parts.values() if tree is not None)
        return not any(tree.has(s.t) or s.uses_python(tree) for tree in trees)

    def facet_parts(self, geometry: Geometry) -> NDArray[np.int64]:
        """For each boundary facet, the number of its Dirichlet part, or `FREE`."""
        owners = self.facet_owners(geometry)
        fixed = [number for number, value in enumerate(self.parts.values()) if value is not None]
        return np.where(np.isin(owners, fixed), owners, FREE)

    def facet_owners(self, geometry: Geometry) -> NDArray[np.int64]:
        """For each boundary facet, the number of its part, or `FREE` if it is periodic."""
        wrapped = np.zeros(len(geometry.facets), bool)
        for axis in self.periodic:
            wrapped |= geometry.on_face(axis, 0) | geometry.on_face(axis, 1)
        part = np.full(len(wrapped), FREE)
        for number, name in enumerate(self.parts):
            chosen = ~wrapped if name == "default" else _select(geometry, name)
            if geometry.comm.allreduce(int(np.sum(chosen & wrapped))):
                raise InputError(f"boundary.{name} lies on a periodic face. Remove one of the two.")
            part[chosen] = number
        return part

    def values(self, nodes: Nodes, times: Array) -> Array:
        """The values of this rank's Dirichlet nodes, with a row for each time."""
        values = np.zeros((len(times), len(nodes.part)))
        for number, tree in enumerate(self.parts.values()):
            if tree is not None and (chosen := np.flatnonzero(nodes.part == number)).size:
                points = at_points(nodes.x[:, nodes.free + chosen])
                values[:, chosen] = evaluate(tree, t=times[:, None], **points)
        return values


def _condition(value: Any, key: str, parameters: Mapping[str, float]) -> Tree | None:
    word = value.strip().lower() if isinstance(value, str) else None
    if word in ("neumann", "no-flux") or isinstance(value, Mapping):
        return None
    if word in ("robin", "flux"):
        raise InputError(f"{key} = {shorten(value)}: write {_EXAMPLE}.")
    if word in ("periodic", "dirichlet"):
        remedy = 'periodic = ["x"]' if word == "periodic" else "the value itself, such as 0"
        raise InputError(f"{key} = {shorten(value)}: write {remedy}.")
    return function_tree(value, key, [s.x, s.t], parameters, live=True)


def _flux_table(given: Mapping[Any, Any], key: str) -> dict[str, Any]:
    table = {str(name).strip().lower(): value for name, value in given.items()}
    for name in table:
        if name not in Flux._fields:
            label = shorten(f"{key}.{name}")[1:-1]
            raise InputError(f"{label} is not a known key. {suggest(name, Flux._fields)}")
    if not table or len(table) < len(given):
        raise InputError(f"{key} = {shorten(given)}: give each key once, as in {_EXAMPLE}.")
    return dict.fromkeys(Flux._fields, 0) | table


def _select(geometry: Geometry, name: str) -> NDArray[np.bool_]:
    """The facets of a group of the mesh, or else of a face of its box."""
    alike = [group for group in geometry.groups if group.lower() == name.lower()]
    faces = [face for face, (axis, _) in FACES.items() if axis in geometry.axes]
    if name in geometry.groups or len(alike) == 1:
        group = name if name in geometry.groups else alike[0]
        chosen = geometry.in_group(group)
        size = count_distinct(geometry.comm, geometry.groups[group])
        if geometry.comm.allreduce(int(chosen.sum())) < size:
            raise InputError(
                f"boundary.{name}: this group has facets inside the domain. Conditions apply to "
                "the boundary only, so give its outer facets a group of their own."
            )
    elif name.lower() in faces:
        chosen = geometry.on_face(*FACES[name.lower()])
    elif name.lower() in Flux._fields:
        raise InputError(
            f"boundary.{name}: the mesh has no such part. For the whole boundary, write "
            f"default = {_EXAMPLE}."
        )
    else:
        known = [*geometry.groups, *faces, "default", "periodic"]
        raise InputError(f"boundary.{name}: the mesh has no such part. {suggest(name, known)}")
    if not geometry.comm.allreduce(int(chosen.sum())):
        raise InputError(
            f"boundary.{name}: no facet of the mesh lies there. Name a group of the mesh file, "
            "or set boundary.default."
        )
    return chosen
