"""The parts of a picture that VTK draws off screen: colours, surfaces, text and the camera."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import matplotlib
import numpy as np
import pyvista
from numpy.typing import NDArray
from vtkmodules.vtkCommonCore import VTK_FONT_FILE, vtkLogger, vtkObject

from dolfinx_tamed.plots import surfaces
from dolfinx_tamed.plots.colour_scale import ColourScale

FONT = str(Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSans.ttf"))  # VTK's lacks Greek
VIEW = np.array([1, 0.7, 0.55])
SHADED = {"ambient": 0.55, "diffuse": 0.5}  # enough to see a shape, and still read its colours
_MAX_ASPECT = 100


@dataclass(frozen=True)
class Style:
    """What all the frames of a picture share. `level` is that of the surface in 3D."""

    label: str
    colours: ColourScale
    level: float
    zoom: float

    @classmethod
    def of(cls, label: str, ranges: list[list[float]], held: float | None, zoom: float) -> Self:
        ends = [end for pair in ranges for end in pair]
        colours = ColourScale.between(min(ends, default=0.0), max(ends, default=0.0))
        # A surface just beside the value at which the boundary is held would wrap all the rest.
        if held is None or colours.signed or abs(held - colours.middle) >= colours.half / 2:
            return cls(label, colours, colours.middle, zoom)
        return cls(label, colours, held, zoom)


def window(size: list[int], views: int = 1) -> Any:
    # VTK reports a missing display as a warning, before it falls back on EGL or OSMesa.
    vtkObject.GlobalWarningDisplayOff()
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    return pyvista.Plotter(
        off_screen=True, notebook=False, shape=(1, views), window_size=size, border=False
    )


def add_text(plotter: Any, text: str, size: int, position: str = "upper_left") -> None:
    plotter.add_text(
        text, position=position, font_size=size, font_file=None if text.isascii() else FONT
    )


def add_curved(plotter: Any, grid: Any, colours: ColourScale, view: Any, aspect: float) -> None:
    """A surface in space, seen from a direction."""
    plotter.add_mesh(
        grid, scalars="u", clim=(-1, 1), cmap=colours.map, show_scalar_bar=False, **SHADED
    )
    look(plotter, grid, view, aspect)


def look(plotter: Any, grid: Any, view: Any, aspect: float) -> None:
    """Fit a body in the view from a direction, with room below it for the colour bar."""
    right = np.cross([0, 0, 1], view)
    axes = np.array([a / np.linalg.norm(a) for a in (right, np.cross(view, right))])
    seen = np.asarray(grid.points) @ axes.T
    (width, height), middle = np.ptp(seen, axis=0), (seen.min(axis=0) + seen.max(axis=0)) / 2 @ axes
    plotter.camera_position = [middle + 3 * view, middle, (0, 0, 1)]
    plotter.enable_parallel_projection()
    plotter.camera.parallel_scale = max(0.64 * height, 0.53 * width / aspect)
    plotter.camera.SetWindowCenter(0, -0.07)
    plotter.reset_camera_clipping_range()


def stretching(grid: Any, dim: int) -> tuple[NDArray[np.float64], list[str]]:
    """A factor for each axis that makes the mesh of order 1, and captions for those stretched."""
    extent, captions = np.ptp(np.reshape(grid.bounds, (3, 2)), axis=1), []
    factors = np.ones(3)
    for axis in np.argsort(-extent)[:dim]:
        if extent.max() > _MAX_ASPECT * extent[axis] > 0:  # a film would be thinner than a pixel
            factors[axis] = float(f"{extent.max() / extent[axis] / 5:.0e}")
            captions.append(f"{'xyz'[axis]} stretched by {factors[axis]:g}")
    return factors / extent.max(), captions


def normalised(grid: Any, factors: NDArray[np.float64], colours: ColourScale) -> Any:
    """A copy about the origin, whose points and values are of order 1."""
    grid = centred(grid, factors)
    grid["u"] = colours.unit(grid["u"])
    return grid


def centred(grid: Any, factors: NDArray[np.float64]) -> Any:
    grid = grid.copy()
    if isinstance(grid, pyvista.ImageData):
        steps = np.subtract(grid.dimensions, 1)
        spacing = np.where(steps, factors * grid.spacing, 1)
        grid.spacing, grid.origin = spacing, -spacing * steps / 2
    else:
        grid.points = (grid.points - grid.center) * factors
    return grid


def add_flat(plotter: Any, grid: Any, colours: ColourScale, is_sampled: bool) -> None:
    plotter.add_mesh(
        grid, scalars="u", clim=(-1, 1), cmap=colours.map, lighting=False, show_scalar_bar=False
    )
    outline = grid.extract_feature_edges(feature_edges=False, manifold_edges=False)
    plotter.add_mesh(outline, color="black")
    if is_sampled:  # lines shorter than a pixel leave gaps
        plotter.add_mesh(outline, color="black", style="points", point_size=1, lighting=False)


def add_bar(plotter: Any, style: Style) -> None:
    colours, zoom = style.colours, style.zoom
    title, background, form = colours.labels(style.label)
    bar = plotter.add_scalar_bar(
        f"{title}\n",
        position_x=0.15,
        position_y=0.02,
        width=0.7,
        height=0.07,
        fmt=form,
        title_font_size=int(18 * zoom),
        label_font_size=int(16 * zoom),
    )
    if not title.isascii():
        bar.GetTitleTextProperty().SetFontFamily(VTK_FONT_FILE)
        bar.GetTitleTextProperty().SetFontFile(FONT)
    middle = colours.middle - background
    limits = middle - colours.half, middle + colours.half
    bar.SetLookupTable(pyvista.LookupTable(colours.map, scalar_range=limits))


def add_surface(plotter: Any, grid: Any, level: float | None) -> None:
    if level is not None and (surface := surfaces.level_surface(grid, level)).n_points:
        sides = {"color": "#d6604d", "backface_params": {"color": "#4393c3"}}
        plotter.add_mesh(surface, smooth_shading=True, specular=0.3, ambient=0.15, **sides)
    if (hull := surfaces.hull(grid)).n_points:
        plotter.add_mesh(hull, color="grey", opacity=0.08)
    plotter.view_vector(VIEW)
    plotter.enable_parallel_projection()
    plotter.camera.parallel_scale = 1.15 * np.linalg.norm(hull.points, axis=1).max(initial=0.5)


def face(plotter: Any, grid: Any, aspect: float) -> None:
    """Look straight at a flat mesh, with room below it for the colour bar."""
    extent = np.ptp(np.reshape(grid.bounds, (3, 2)), axis=1)
    normal = 2 - int(np.argmin(extent[::-1]))
    width, height = np.delete(extent, normal)
    (plotter.view_yz, plotter.view_xz, plotter.view_xy)[normal]()
    plotter.enable_parallel_projection()
    plotter.camera.parallel_scale = max(0.64 * height, 0.53 * width / aspect, 1e-300)
    plotter.camera.SetWindowCenter(0, -0.07)
