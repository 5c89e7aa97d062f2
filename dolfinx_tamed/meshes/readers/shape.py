"""The built-in shapes that gmsh meshes."""

import gmsh

from . import gmsh_model
from .raw import RawMesh

_L_OUTLINE = [(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)]


def read(shape: str, size: str) -> RawMesh:
    """Mesh a disk, a ball, a sphere or an L with cells of that size."""
    gmsh_model.start()
    occ = gmsh.model.occ
    if shape in ("ball", "sphere"):
        occ.addSphere(0, 0, 0, 1)
    elif shape == "disk":
        occ.addDisk(0, 0, 0, 1, 1)
    else:
        corners = [occ.addPoint(x, y, 0) for x, y in _L_OUTLINE]
        sides = [occ.addLine(corners[i - 1], corner) for i, corner in enumerate(corners)]
        occ.addPlaneSurface([occ.addCurveLoop(sides)])
    occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", float(size))
    gmsh.model.mesh.generate(3 if shape == "ball" else 2)
    return gmsh_model.extract({})
