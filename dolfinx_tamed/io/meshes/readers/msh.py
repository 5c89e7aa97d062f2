"""gmsh's `.msh` files."""

import codecs
import itertools
import re
from pathlib import Path

import gmsh

from . import gmsh_model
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
    Path("mesh.msh").write_bytes(data)

    gmsh_model.start()
    # Version 2 gives each element a group, but gmsh keeps groups by entity, and converters put
    # all elements in one entity. Switching the two tags makes an entity of each group.
    by_element = header[1] == b"2"
    gmsh.option.setNumber("Mesh.SwitchElementTags", by_element)
    gmsh.merge("mesh.msh")
    if not by_element:
        return gmsh_model.extract(gmsh_model.physical_groups())
    entities = gmsh.model.getEntities()
    return gmsh_model.extract({(d, n): gmsh_model.labels(d, abs(n)) for d, n in entities if n})


def _renumbered(data: bytes) -> bytes:
    """A version 2 text file in which no two elements have the same number.

    Some writers repeat the number of an element that is in two groups, and gmsh keeps only one.
    """
    start, end = data.index(b"$Elements"), data.index(b"$EndElements")
    numbers = itertools.count(1)
    body = re.sub(rb"\n *\d+(?=[ \t]+\d)", lambda _: b"\n%d" % next(numbers), data[start:end])
    return data[:start] + body + data[end:]
