"""Writes the files of this folder. It needs gmsh 5."""

from pathlib import Path

import gmsh

gmsh.initialize(readConfigFiles=False)
occ, mesh = gmsh.model.occ, gmsh.model.mesh
occ.addRectangle(0, 0, 0, 2, 1)
point = occ.addPoint(0.5, 0.5, 0)
line = occ.addLine(occ.addPoint(1.5, 0.25, 0), occ.addPoint(1.5, 0.75, 0))
occ.synchronize()
mesh.embed(0, [point], 2, 1)
mesh.embed(1, [line], 2, 1)
gmsh.model.addPhysicalGroup(2, [1], 1, "body")
gmsh.model.addPhysicalGroup(1, [4], 2, "left")
gmsh.option.setNumber("Mesh.MeshSizeMin", 0.5)
mesh.generate(2)


def write(name, **options):
    for key, value in options.items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    gmsh.write(name)


write("old.msh", MshFileVersion=4.1)
write("text.msh", MshFileVersion=4.2)
nodes, x, _ = mesh.getNodes()
cells, corners = mesh.getElementsByType(2)
u = dict(zip(nodes, 1 + x[::3], strict=True))
at_corners = [u[node] for node in corners]
views = {
    "NodeData": (nodes, list(u.values())),
    "ElementData": (cells, [sum(at_corners[k : k + 3]) / 3 for k in range(0, len(corners), 3)]),
    "ElementNodeData": (cells, at_corners),
}
for binary, name in enumerate(["views.msh", "binary_views.msh"]):
    gmsh.option.setNumber("Mesh.Binary", binary)
    for k, (kind, (owners, values)) in enumerate(views.items()):
        view = gmsh.view.add(kind)
        for step in (0, 1):
            scaled = [step * value for value in values]
            gmsh.view.addHomogeneousModelData(view, step, "", kind, owners, scaled, step)
        gmsh.option.setNumber("PostProcessing.SaveMesh", k == 0)
        gmsh.view.write(view, name, append=k > 0)
mesh.createEdges()
gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", 1)
mesh.partition(3)
write("partitioned.msh", Binary=1)
write("piece.msh", PartitionSplitMeshFiles=1)
write("old_piece.msh", MshFileVersion=4.1, Binary=0)
for pattern in ("*_[13].msh", "*.geo"):
    for path in Path().glob(pattern):
        path.unlink()
