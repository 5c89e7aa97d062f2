"""Fields that DOLFINx, VTK and gmsh wrote."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
from dolfinx import fem, io, mesh

import dolfinx_tamed as tamed
from starting import assert_is_warmth, first, warmth
from support import SELF, box, run


def plate(comm, cell):
    return mesh.create_rectangle(comm, [[0, 0], [2, 1]], [4, 2], mesh.CellType[cell])


def write(path, u):
    """A series, of which only the last frame is the warmth."""
    domain = u.function_space.mesh
    if path.suffix == ".bp":
        file = io.VTXWriter(domain.comm, path, [u], "BP4")
    else:
        file = {".pvd": io.VTKFile, ".xdmf": io.XDMFFile}[path.suffix](domain.comm, path, "w")
    with file:
        if path.suffix == ".xdmf":
            file.write_mesh(domain)
        for t in 0, 1:
            u.interpolate(lambda x, t=t: t * warmth(*x))
            file.write(t) if path.suffix == ".bp" else file.write_function(u, t)
            if path.suffix == ".xdmf":
                file.write_function(
                    fem.Function(fem.functionspace(domain, ("P", 1, (2,))), name="v"), t
                )
    return path


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "cell", "degree"),
    [("u.pvd", "triangle", 2), ("u.bp", "quadrilateral", 1), ("u.xdmf", "triangle", 1)],
)
def test_a_series_of_dolfinx(folder, name, cell, degree):
    u = fem.Function(fem.functionspace(plate(MPI.COMM_WORLD, cell), ("P", degree)))
    path = write(folder / name, u)
    MPI.COMM_WORLD.barrier()
    assert_is_warmth(path, comm=MPI.COMM_WORLD)


@pytest.mark.parametrize("name", ["u.pvd", "u.bp", "u.xdmf"])
def test_a_node_takes_the_mean_of_the_cells_around_it(tmp_path, name):
    u = fem.Function(fem.functionspace(plate(SELF, "quadrilateral"), ("DG", 0)))
    (x, y, _), values = first(box(4, 2, upper=[2, 1]), write(tmp_path / name, u))
    np.testing.assert_allclose(values, warmth(x.clip(0.25, 1.75), y.clip(0.25, 0.75)))


@pytest.mark.mpi
def test_a_loss_of_order_is_measured(folder, comm):
    u = fem.Function(fem.functionspace(plate(comm, "quadrilateral"), ("P", 2)))
    u.interpolate(lambda x: (x[1] - 0.5) ** 2)
    with io.VTKFile(comm, path := folder / "u.pvd", "w") as file:
        file.write_function(u, 0)
    comm.barrier()
    (_, y, _), values = first(box(8, 4, upper=[2, 1], comm=comm), path)
    np.testing.assert_allclose(values, (y - 0.5) ** 2, atol=1e-15)
    # A chord of length 1/2 is 1/16 above the parabola, whose range is 1/4.
    with pytest.warns(tamed.TamedWarning, match="off by up to 25%"):
        first(box(1, 3, upper=[2, 1], comm=comm), path)


def image(scale=1):
    grid = pyvista.ImageData(dimensions=(5, 3, 1), spacing=(scale / 2, scale / 2, 1))
    grid["T"] = warmth(*grid.points.T / scale)
    return grid


def test_labels_are_no_field(tmp_path):
    grid = image()
    grid.point_data["GlobalNodeId"] = np.arange(grid.n_points)
    del grid.point_data["T"]
    grid.cell_data["region"] = np.full(grid.n_cells, 7)
    grid.save(path := tmp_path / "u.vti")
    with pytest.raises(tamed.InputError, match="only labels"):
        first(box(2, 2), path)
    grid.cell_data["c"] = 1 + grid.cell_centers().points[:, 0]
    grid.save(path)
    problem = tamed.Problem(
        box(4, 2, upper=[2, 1]), tamed.Equation(0, 0), None, path, boundary="neumann"
    )
    result = tamed.solve(problem, tamed.TamedEuler(1), 1, observables={"m": "mean(u)"})
    assert result.observables["m"] == pytest.approx(2)


def test_millimetres_on_a_mesh_in_metres(tmp_path):
    image(1000).save(path := tmp_path / "u.vti")
    with pytest.warns(tamed.TamedWarning, match=r"length_unit = 0\.001"):
        first(box(2, 2, upper=[2, 1]), path)
    assert_is_warmth(path, length_unit=1e-3)


# Their HDF5 cannot share a process with PETSc's.
WRITE = """
import os, sys, gmsh, h5py, numpy as np, pyvista
from vtkmodules.vtkIOHDF import vtkHDFWriter
os.chdir(sys.argv[1])
warmth = lambda x: 300 + x @ [5, 2.5, 1]
grid = pyvista.ImageData(dimensions=(5, 3, 1), spacing=(0.5, 0.5, 1)).cast_to_unstructured_grid()
grid["T"] = warmth(grid.points)
halves = pyvista.MultiBlock([grid.extract_cells(range(k, k + 4)) for k in (0, 4)])
for name, data in ("whole", grid.triangulate()), ("halves", halves):
    writer = vtkHDFWriter()
    writer.SetFileName(f"{name}.vtkhdf")
    writer.SetInputData(data)
    writer.Write()

grid, frames = grid.triangulate(), ""
with h5py.File("moving.h5", "w") as file:
    for t in 0, 1:
        x = grid.points * (3 - t)
        file[f"x{t}"], file[f"c{t}"], file[f"T{t}"] = x, grid.cells_dict[5], warmth(x)
        item = lambda k: (
            f'<DataItem Format="HDF" Dimensions="{len(file[k])}">moving.h5:{k}</DataItem>'
        )
        frames += f'''<Grid><Time Value="{t}"/>
            <Topology TopologyType="Triangle">{item(f"c{t}")}</Topology>
            <Geometry>{item(f"x{t}")}</Geometry>
            <Attribute Name="T" Center="Node">{item(f"T{t}")}</Attribute></Grid>'''
series = f'<Grid GridType="Collection" CollectionType="Temporal">{frames}</Grid>'
open("moving.xdmf", "w").write(f"<Xdmf><Domain>{series}</Domain></Xdmf>")

gmsh.initialize()
gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
gmsh.model.occ.synchronize()
gmsh.model.mesh.generate(2)
x = gmsh.model.mesh.getNodesByElementType(2)[1].reshape(-1, 3)
cells, view = gmsh.model.mesh.getElementsByType(2)[0], gmsh.view.add("T")
gmsh.view.addHomogeneousModelData(view, 0, "", "ElementNodeData", cells, warmth(x))
gmsh.view.write(view, "view.msh")
"""


def test_the_files_of_paraview_and_gmsh_and_a_mesh_that_moves(tmp_path):
    assert run([sys.executable, "-c", WRITE, tmp_path]).returncode == 0
    for name in "whole.vtkhdf", "halves.vtkhdf", "moving.xdmf", "view.msh":
        assert_is_warmth(tmp_path / name)
    assert tamed.read_mesh(tmp_path / "whole.vtkhdf", SELF).topology.index_map(2).size_global == 16


def test_only_a_run_that_stopped_is_called_unfinished(tmp_path):
    class Failing(tamed.Observer):
        def handle(self, t, u):
            if t > 1:
                raise KeyError(t)

    problem = tamed.Problem(box(2), tamed.Equation(0, 0), None, 3, boundary="neumann")
    done, cut = (tamed.FieldWriter(tmp_path / name / "u.vtkhdf") for name in ("done", "cut"))
    tamed.solve(problem, tamed.TamedEuler(1), 3, observers=[done])
    assert first(box(2), tmp_path / "done")[1] == pytest.approx(3)
    with pytest.raises(KeyError):
        tamed.solve(problem, tamed.TamedEuler(1), 3, observers=[cut, Failing()])
    with pytest.warns(tamed.TamedWarning, match="has not finished"):
        first(box(2), tmp_path / "cut")


@pytest.mark.parametrize("is_image", [True, False])
def test_legacy_text_that_is_cut_short(tmp_path, is_image):
    grid = pyvista.ImageData(dimensions=(3, 2, 1))
    grid["u"] = 1e-20 * warmth(*grid.points.T)
    (grid if is_image else grid.triangulate()).save(path := tmp_path / "u.vtk", binary=False)
    text = path.read_text().rstrip()
    path.write_text(text)
    x, values = first(box(2, 1, upper=[2, 1]), path)
    np.testing.assert_allclose(values, 1e-20 * warmth(*x))
    for cut in text[:-1], text[:-4], text.rsplit(maxsplit=2)[0] + "\n":
        path.write_text(cut)
        with pytest.raises(tamed.InputError, match=r"truncated|cannot be read"):
            first(box(2, 1, upper=[2, 1]), path)


@pytest.mark.parametrize("word", ["0.5-100", "1.5D-03", "1,5"])
def test_text_that_vtk_would_read_as_other_numbers(tmp_path, word):
    grid = pyvista.ImageData(dimensions=(2, 2, 1))
    grid["u"] = [1.0, 2, 3, 77]
    grid.save(path := tmp_path / "u.vti", binary=False)
    path.write_text(path.read_text().replace("3 77", f"3 {word}"))
    with pytest.raises(tamed.InputError, match=f"{word} is not a number"):
        first(box(1, 1), path)
