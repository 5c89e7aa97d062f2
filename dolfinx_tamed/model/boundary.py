"""Boundary conditions: which facets have no flux, which have values, and which wrap around."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError, shorten, suggest
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points, evaluate
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.values import as_list, choice, function_tree
from dolfinx_tamed.space.facets import count_distinct
from dolfinx_tamed.space.geometry import AXES, FACES, Geometry
from dolfinx_tamed.space.nodes import FREE, Nodes


@dataclass(frozen=True)
class Boundary:
    """The conditions on the parts of the boundary.

    Attributes:
        parts: Each part's name with its Dirichlet value, or None for no flux. The default comes
            first, and a later part overrides an earlier one.
        periodic: The periodic axes.
        given: The condition of each part, as the user wrote it.
    """

    parts: dict[str, Tree | None]
    periodic: tuple[int, ...]
    given: dict[str, Any]

    @staticmethod
    def table_of(given: Any) -> dict[str, Any]:
        """From a mapping like the case file's table, or from one condition for all."""
        table = dict(given) if isinstance(given, Mapping) else {"default": given}
        reserved = ("default", "periodic")
        return {str(k).lower() if str(k).lower() in reserved else str(k): table[k] for k in table}

    @classmethod
    def parse(cls, given: Any, parameters: Mapping[str, float]) -> "Boundary":
        table = cls.table_of(given)
        names = as_list(table.pop("periodic", []))
        axes = {AXES.index(choice(name, "boundary.periodic", list(AXES))) for name in names}
        table = {"default": 0} | table
        parts = {k: _condition(v, f"boundary.{k}", parameters) for k, v in table.items()}
        return cls(parts, tuple(sorted(axes)), table)

    @property
    def is_steady(self) -> bool:
        """A callable or a DOLFINx object may change between steps, even if it takes no t."""
        trees = (tree for tree in self.parts.values() if tree is not None)
        return not any(tree.has(s.t) or s.uses_python(tree) for tree in trees)

    def facet_parts(self, geometry: Geometry) -> NDArray[np.int64]:
        """For each boundary facet, the number of its Dirichlet part, or `FREE`."""
        wrapped = np.zeros(len(geometry.facets), bool)
        for axis in self.periodic:
            wrapped |= geometry.on_face(axis, 0) | geometry.on_face(axis, 1)
        part = np.full(len(wrapped), FREE)
        for number, (name, value) in enumerate(self.parts.items()):
            chosen = ~wrapped if name == "default" else _select(geometry, name)
            if geometry.comm.allreduce(int(np.sum(chosen & wrapped))):
                raise InputError(f"boundary.{name} lies on a periodic face. Remove one of the two.")
            part[chosen] = FREE if value is None else number
        return part

    def values(self, nodes: Nodes, times: NDArray[np.float64]) -> NDArray[np.float64]:
        """The values of this rank's Dirichlet nodes, with a row for each time."""
        values = np.zeros((len(times), len(nodes.part)))
        for number, tree in enumerate(self.parts.values()):
            if tree is not None and (chosen := np.flatnonzero(nodes.part == number)).size:
                points = at_points(nodes.x[:, nodes.free + chosen])
                values[:, chosen] = evaluate(tree, t=times[:, None], **points)
        return values


def _condition(value: Any, key: str, parameters: Mapping[str, float]) -> Tree | None:
    word = value.strip().lower() if isinstance(value, str) else None
    if word in ("neumann", "no-flux"):
        return None
    if word in ("periodic", "dirichlet"):
        remedy = 'periodic = ["x"]' if word == "periodic" else "the value itself, such as 0"
        raise InputError(f"{key} = {shorten(value)}: write {remedy}.")
    return function_tree(value, key, [s.x, s.t], parameters, live=True)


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
    else:
        known = [*geometry.groups, *faces, "default", "periodic"]
        raise InputError(f"boundary.{name}: the mesh has no such part. {suggest(name, known)}")
    if not geometry.comm.allreduce(int(chosen.sum())):
        raise InputError(
            f"boundary.{name}: no facet of the mesh lies there. Name a group of the mesh file, "
            "or set boundary.default."
        )
    return chosen
