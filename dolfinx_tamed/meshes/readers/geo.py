"""gmsh's `.geo` scripts."""

from pathlib import Path
from uuid import uuid4

import gmsh

from . import gmsh_model
from .geo_script import vetted
from .raw import Fault, RawMesh


def read(path: str) -> RawMesh:
    """Build the geometry, and mesh it unless the script has done so."""
    copy = f"{uuid4().hex}.geo"  # which no script's own words hold, if gmsh quotes them
    Path(copy).write_text(vetted(Path(path)), encoding="utf-8")
    gmsh_model.start()
    try:
        gmsh.open(copy)
        dim = gmsh.model.getDimension()
        if dim > 0 and not len(gmsh.model.mesh.getElementTypes(dim)):
            gmsh.model.mesh.generate(dim)
    except Exception as error:
        detail = " ".join(str(error).replace(copy, Path(path).name).split())[:200]
        raise Fault(
            f"gmsh cannot mesh it ({detail}). Correct the script. If it has lengths below 1e-6, "
            "which OpenCASCADE cannot resolve, use larger numbers and Mesh.ScalingFactor."
        ) from error
    gmsh_model.unpartition()
    groups = gmsh_model.physical_groups()
    # As in the file that gmsh would save, physical groups choose the parts of the domain, and
    # the coordinates are scaled.
    parts = set(gmsh.model.getEntities(dim))
    chosen = parts & set(groups) and not gmsh.option.getNumber("Mesh.SaveAll")
    raw = gmsh_model.extract(groups, skip=parts - set(groups) if chosen else ())
    raw.points *= gmsh.option.getNumber("Mesh.ScalingFactor")
    return raw
