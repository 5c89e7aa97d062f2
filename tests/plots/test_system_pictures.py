"""Pictures of several fields, and of curved surfaces."""

import basix.ufl
import numpy as np
import pytest
import pyvista
from dolfinx import fem, mesh
from PIL import Image

import dolfinx_tamed as tamed
from dolfinx_tamed.io.fields import FieldFile
from dolfinx_tamed.plots import scene
from dolfinx_tamed.plots.field_file import OpenFile
from dolfinx_tamed.plots.fields import still
from dolfinx_tamed.plots.figures import draw
from dolfinx_tamed.plots.frames import Frame, Frames
from dolfinx_tamed.plots.kinds import palette
from dolfinx_tamed.plots.raster import Raster
from dolfinx_tamed.plots.streaming.server import Limits
from field_files import SUFFIXES
from support import SELF, box


def sphere(splits, order=1):
    surface = pyvista.Icosphere(nsub=splits)
    x, cells = np.array(surface.points, float), surface.regular_faces.astype(np.int64)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
    domain = mesh.create_mesh(SELF, cells, element, x)
    if order > 1:
        cell_map = fem.coordinate_element(domain.topology.cell_type, order)
        domain = fem.interpolate_geometry(domain, cell_map)
    domain.geometry.x[:] /= np.linalg.norm(domain.geometry.x, axis=1, keepdims=True)
    return domain


def write(path, domain, formulas, times=(0, 1), degree=1):
    V = fem.functionspace(domain, ("Lagrange", degree))
    fields = {name: fem.Function(V) for name in formulas}
    file = FieldFile(path, fields)
    for t in times:
        for name, formula in formulas.items():
            fields[name].interpolate(lambda x, t=t, formula=formula: formula(x, t))
        file.write(t)
    return path


def share_of(path, colour):
    with Image.open(path) as image:
        return np.mean(abs(np.array(image.convert("RGB"), float) - colour).max(axis=2) < 12)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_large_surface_keeps_its_shape_and_values(tmp_path, suffix):
    formulas = {"φ": lambda x, t: x[0] + t, "a": lambda x, t: 300 + x[2]}
    path = write(tmp_path / f"u{suffix}", sphere(3, 2), formulas, degree=2)
    with OpenFile(path, Limits(whole=0, chunk=300, samples=2000)) as file:
        assert list(file.arrays) == ["φ", "a"]
        frames = Frames(file, "φ")
        for name, formula in formulas.items():
            grid = (frame := frames.of(name)[1]).grid
            np.testing.assert_allclose(grid["u"], formula(grid.points.T, 1), atol=1e-12)
    assert frame.is_curved
    assert 250 < grid.n_points <= 500
    assert grid.area == pytest.approx(4 * np.pi, rel=0.05)


def test_each_field_has_its_name_and_scale_on_both_sides_of_a_sphere(tmp_path):
    formulas = {"φ": lambda x, t: scene.VIEW @ x, "T": lambda x, t: 300 + 1e-5 * x[2]}
    with OpenFile(write(tmp_path / "mean.vtkhdf", sphere(2), formulas, [1])) as file:
        panels = still({name: Frames(file, name) for name in formulas}, "mean of {}", 40).axes
    bars = [axes.child_axes[0] for axes in panels[1::2]]
    assert [bar.get_ylabel() for bar in bars] == ["mean of φ", "((mean of T) − 300) / 10⁻⁶"]
    assert bars[1].get_ylim() == pytest.approx((-10, 10), abs=1e-3)
    front, back = (axes.images[0].get_array()[60, 60] for axes in panels[:2])
    assert (np.argmax(front), np.argmax(back)) == (0, 2)  # red and blue


@pytest.mark.parametrize("sampled", [False, True])
def test_a_panel_shows_the_middle_slice(sampled):
    def field(grid):
        grid["u"] = grid.points @ [1, -2, 3]
        return grid

    image = pyvista.ImageData(dimensions=(4, 4, 4), spacing=[1 / 3] * 3)
    cut = pyvista.ImageData(dimensions=(4, 4, 1), spacing=[1 / 3] * 3, origin=(0, 0, 0.5))
    grids = [image, cut] if sampled else [image.to_tetrahedra(6)]
    frame = Frame(0, 3, *map(field, grids))
    raster = Raster(frame, (4, 4) if sampled else (51, 31))
    x, y = np.meshgrid(*(np.linspace(0, 1, n) for n in raster.covered.shape), indexing="ij")
    np.testing.assert_allclose(raster.values(frame), x - 2 * y + 1.5, atol=1e-6)
    pieces = np.linalg.norm(np.diff(raster.outline(), axis=0), axis=1)
    assert np.nansum(pieces) == pytest.approx(0 if sampled else 4)  # the axes' frame is the rest


def test_a_map_shows_which_field_of_a_kind_is_largest(tmp_path):
    """η2 is the largest everywhere at the end, and η1 nowhere."""
    formulas = {f"η{k}": lambda x, t, k=k: x[0] + t * (k == 2) for k in (1, 2, 3)}
    write(tmp_path / "u.vtkhdf", box(3, 3), formulas)
    picture, animation = tamed.plot(tmp_path)
    first, second, _ = (share_of(picture, 255 * colour) for colour in palette(3))
    assert 0 < first < 0.01 < 0.15 < second
    with Image.open(animation) as image:
        assert image.n_frames == 2


def test_the_observables_of_one_kind_share_panels():
    fields = ["T", *(f"η{k}" for k in range(31))]
    series = {f"{kind}({name})": [0, 1] for name in fields for kind in ("l2", "min", "max")}
    figure = draw("run", {}, {"series": {"t": [0, 1], **series}})
    found = {axes.get_ylabel(): len(axes.lines) for axes in figure.axes}
    assert (len(found), found["min(T)"], found["min(η0 … η30)"]) == (6, 1, 31)
