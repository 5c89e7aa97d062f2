"""What VTK draws off screen: the pixels of a level surface, or of a curved one."""

import gc
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyvista
from numpy.typing import NDArray
from vtkmodules.vtkCommonCore import vtkLogger, vtkObject

from dolfinx_tamed.plots import surfaces
from dolfinx_tamed.plots.colour_scale import ColourScale
from dolfinx_tamed.plots.frames import Frame

VIEW = np.array([1, 0.7, 0.55])
_SHADED = {"ambient": 0.55, "diffuse": 0.5}  # enough to see a shape, and still read its colours
_MAX_ASPECT = 100


@dataclass(frozen=True)
class Style:
    """What all the frames of a picture share. `level` is that of the surface in 3D."""

    label: str
    colours: ColourScale
    level: float

    @classmethod
    def of(cls, label: str, colours: ColourScale, held: float | None) -> Self:
        # A surface just beside the value at which the boundary is held would wrap all the rest.
        if held is None or colours.signed or abs(held - colours.middle) >= colours.half / 2:
            return cls(label, colours, colours.middle)
        return cls(label, colours, held)


def window(size: list[int], views: int = 1) -> Any:
    # VTK reports a missing display as a warning, before it falls back on EGL or OSMesa.
    vtkObject.GlobalWarningDisplayOff()
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    return pyvista.Plotter(
        off_screen=True, notebook=False, shape=(1, views), window_size=size, border=False
    )


def level_surface(frame: Frame, style: Style, pixels: int) -> tuple[NDArray[np.uint8], str]:
    """A square picture of it inside the faint hull, and a note if that is of samples."""
    colours, plotter, note = style.colours, window([pixels, pixels]), ""
    grid = normalised(frame.grid, stretching(frame.grid, 3)[0], colours)
    level = colours.unit(style.level)
    if frame.cut is not None:
        grid = surfaces.thinned(grid, level)
        note = f"Sampled at {' x '.join(map(str, grid.dimensions))} points"
    if not colours.constant and (surface := surfaces.level_surface(grid, level)).n_points:
        sides = {"color": "#d6604d", "backface_params": {"color": "#4393c3"}}
        plotter.add_mesh(surface, smooth_shading=True, specular=0.3, ambient=0.15, **sides)
    if (hull := surfaces.hull(grid)).n_points:
        plotter.add_mesh(hull, color="grey", opacity=0.08)
        _look(plotter, hull, VIEW)
    return _screenshot(plotter, grid), note


def curved(
    frame: Frame, colours: ColourScale, views: list[Any], pixels: int
) -> list[NDArray[np.uint8]]:
    """A square picture of a surface in space from each direction."""
    plotter = window([len(views) * pixels, pixels], len(views))
    grid = normalised(frame.grid, stretching(frame.grid, 3)[0], colours)
    for k, view in enumerate(views):
        plotter.subplot(0, k)
        plotter.add_mesh(
            grid, scalars="u", clim=(-1, 1), cmap=colours.map, show_scalar_bar=False, **_SHADED
        )
        _look(plotter, grid, view)
    return np.hsplit(_screenshot(plotter, grid), len(views))


def _look(plotter: Any, grid: Any, view: Any) -> None:
    """Fit a body in the view from a direction."""
    right = np.cross([0, 0, 1], view)
    axes = np.array([a / np.linalg.norm(a) for a in (right, np.cross(view, right))])
    seen = np.asarray(grid.points) @ axes.T
    middle = (seen.min(axis=0) + seen.max(axis=0)) / 2 @ axes
    plotter.camera_position = [middle + 3 * view, middle, (0, 0, 1)]
    plotter.enable_parallel_projection()
    plotter.camera.parallel_scale = 0.52 * np.ptp(seen, axis=0).max()
    plotter.reset_camera_clipping_range()


def _screenshot(plotter: Any, grid: Any) -> NDArray[np.uint8]:
    image = np.array(plotter.screenshot(return_img=True))
    plotter.close()
    if grid.n_points > 10_000:  # the cycles of earlier plotters would keep their grids
        gc.collect()
    return image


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
