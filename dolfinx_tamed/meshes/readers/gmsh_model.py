"""Starting gmsh, and taking the mesh out of its model."""

from collections import defaultdict
from collections.abc import Container

import gmsh
import numpy as np

from .no_exec import forbid_programs
from .raw import KINDS, RawMesh, unsupported

_KIND_OF: dict[tuple[int, int], str] = {shape: name for name, shape in KINDS.items()}

type Entity = tuple[int, int]


def start() -> None:
    """Start gmsh without the user's option files, which are scripts and would change the mesh."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    forbid_programs()


def unpartition() -> None:
    """Give the elements of a partitioned mesh back to the entities that they came from."""
    if gmsh.model.getNumberOfPartitions():
        gmsh.model.mesh.unpartition()


def labels(dim: int, number: int) -> list[str]:
    """What a physical group is called: its name, if it has one, and its number."""
    return [label for label in (gmsh.model.getPhysicalName(dim, number), str(number)) if label]


def physical_groups() -> dict[Entity, list[str]]:
    """The groups of each entity that has any."""
    groups: dict[Entity, list[str]] = defaultdict(list)
    for dim, number in gmsh.model.getPhysicalGroups():
        for tag in gmsh.model.getEntitiesForPhysicalGroup(dim, number):
            groups[dim, abs(int(tag))] += labels(dim, abs(number))
    return dict(groups)


def extract(groups: dict[Entity, list[str]], skip: Container[Entity] = ()) -> RawMesh:
    """The model's mesh, with its nodes in the order of their numbers."""
    numbers, coordinates, _ = gmsh.model.mesh.getNodes()
    numbers, first = np.unique(numbers, return_index=True)
    raw = RawMesh(np.reshape(coordinates, (-1, 3))[first])
    for entity in gmsh.model.getEntities():
        if entity in skip:
            continue
        types, _, node_lists = gmsh.model.mesh.getElements(*entity)
        for element, nodes in zip(types, node_lists, strict=True):
            name, dim, _, width, _, corners = gmsh.model.mesh.getElementProperties(element)
            if (dim, corners) not in _KIND_OF:
                raise unsupported(name)
            rows = np.searchsorted(numbers, nodes).reshape(-1, width)
            raw.add(_KIND_OF[dim, corners], rows, groups.get(entity, ()))
    return raw
