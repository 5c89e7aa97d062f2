"""gmsh's `.msh` files."""

import codecs
import itertools
import re
from pathlib import Path

import gmsh

from . import gmsh_model
from .msh_revision import as_4_1, has_one_halo
from .raw import Fault, RawMesh, truncated


def read(path: str) -> RawMesh:
    """Read version 2 or 4, text or binary."""
    data = Path(path).read_bytes().removeprefix(codecs.BOM_UTF8).lstrip()
    # gmsh runs a file as a script unless it starts with this very word.
    data = data[max(data.find(b"$MeshFormat"), 0) :]
    header = re.match(rb"\$MeshFormat\s+(\d)", data)
    if header is None or not re.search(rb"\$End\w+\s*$", data[-4096:]):
        raise truncated("its last section has no $End line")
    if b"$EndElements" not in data:
        raise Fault(
            "the file has no complete $Elements section: it is truncated, or was saved before "
            "meshing. Generate the mesh and save it again."
        )
    if re.match(rb"\$MeshFormat\s+2\S*\s+0", data):
        data = _renumbered(data)
    # Under its own name, gmsh would also run the script NAME.opt that may lie beside it.
    Path("mesh.msh").write_bytes(data if gmsh.GMSH_API_VERSION_MAJOR > 4 else as_4_1(data))

    gmsh_model.start()
    # Version 2 gives each element a group, but gmsh keeps groups by entity, and converters put
    # all elements in one entity. Switching the two tags makes an entity of each group.
    by_element = header[1] == b"2"
    gmsh.option.setNumber("Mesh.SwitchElementTags", by_element)
    gmsh.merge("mesh.msh")
    one_piece = _is_one_piece(Path(path)) or has_one_halo(data)
    gmsh_model.unpartition()
    groups = _groups_of_version_2(data) if by_element else gmsh_model.physical_groups()
    raw = gmsh_model.extract(groups)
    if one_piece:
        raw.notes.append(
            "it holds one partition of a larger mesh. For the whole, save the mesh with "
            "Mesh.PartitionSplitMeshFiles = 0."
        )
    return raw


def _is_one_piece(path: Path) -> bool:
    filled = {
        int(partition)
        for entity in gmsh.model.getEntities(gmsh.model.getDimension())
        if len(gmsh.model.mesh.getElementTypes(*entity))
        and not gmsh.model.getType(*entity).startswith("Ghost")
        for partition in gmsh.model.getPartitions(*entity)
    }
    # Version 2 does not count the partitions, so only the name tells on the first.
    several = gmsh.model.getNumberOfPartitions() > 1 or path.stem.endswith("_1")
    return len(filled) == 1 and several


def _groups_of_version_2(data: bytes) -> dict[gmsh_model.Entity, list[str]]:
    """A group may be split by partition. Its number is then in names that gmsh drops."""
    pieces = re.findall(
        rb'(\d)\s+(\d+)\s+"_part\{([\d,]+)\}_physical\{(\d+)\}', data[: data.index(b"$Elements")]
    )
    # What lies between partitions carries the number of a group of higher dimension.
    whole = {(int(d), int(n)): 0 if b"," in parts else int(group) for d, n, parts, group in pieces}
    numbers = {(d, n): whole.get((d, abs(n)), abs(n)) for d, n in gmsh.model.getEntities()}
    return {entity: gmsh_model.labels(entity[0], n) for entity, n in numbers.items() if n}


def _renumbered(data: bytes) -> bytes:
    """A version 2 text file in which no two elements have the same number.

    Some writers repeat the number of an element that is in two groups, and gmsh keeps only one.
    """
    start, end = data.index(b"$Elements"), data.index(b"$EndElements")
    numbers = itertools.count(1)
    body = re.sub(rb"\n *\d+(?=[ \t]+\d)", lambda _: b"\n%d" % next(numbers), data[start:end])
    return data[:start] + body + data[end:]
