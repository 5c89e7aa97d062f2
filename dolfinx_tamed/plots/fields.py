"""Pictures of a field's frames, drawn off screen."""

import gc
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from numpy.typing import NDArray
from PIL import Image
from vtkmodules.vtkCommonCore import vtkLogger, vtkObject

from dolfinx_tamed.plots import surfaces
from dolfinx_tamed.plots.colour_scale import ColourScale
from dolfinx_tamed.plots.digits import rounded
from dolfinx_tamed.plots.frames import Frame, Frames

_MAX_ASPECT = 100


@dataclass(frozen=True)
class _Style:
    """What all the frames of a picture share. `level` is that of the surface in 3D."""

    label: str
    colours: ColourScale
    level: float
    zoom: float


def draw_field(frames: Frames, target: Path, label: str) -> Path:
    """The last frame: a curve in 1D, colours in 2D, and in 3D a level surface and a slice."""
    style = _style(label, [frames.ranges[frames.last]], frames.held_value(), 1.0)
    _draw(frames[frames.last], style).save(target)
    return target


def animate(frames: Frames, target: Path, label: str) -> list[Path]:
    """A GIF on one colour scale, if there are frames enough."""
    if len(frames.ranges) < 2:
        return []
    style = _style(label, list(frames.ranges.values()), frames.held_value(), 0.6)
    first, *rest = (_draw(frames[k], style) for k in frames.ranges)
    first.save(target, save_all=True, append_images=rest, duration=150, loop=0)
    return [target]


def _style(label: str, ranges: list[list[float]], held: float | None, zoom: float) -> _Style:
    ends = [end for pair in ranges for end in pair]
    colours = ColourScale.between(min(ends, default=0.0), max(ends, default=0.0))
    # A surface just beside the value at which the boundary is held would wrap all the rest.
    if held is not None and not colours.signed and abs(held - colours.middle) < colours.half / 2:
        return _Style(label, colours, held, zoom)
    return _Style(label, colours, colours.middle, zoom)


def _draw(frame: Frame, style: _Style) -> Image.Image:
    # VTK reports a missing display as a warning, before it falls back on EGL or OSMesa.
    vtkObject.GlobalWarningDisplayOff()
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    grid, dim, label, colours = frame.grid, frame.dim, style.label, style.colours
    captions = [f"t = {frame.t:.4g}"]
    if colours.constant:
        captions.append(f"{label} = {colours.text(colours.middle)} everywhere")
    if dim == 1:
        return Image.fromarray(_curve(grid, "    ".join(captions), style)).convert("RGB")
    size = [int(style.zoom * side) for side in ((1200, 640) if dim == 3 else (800, 720))]
    plotter = pyvista.Plotter(off_screen=True, shape=(1, dim - 1), window_size=size, border=False)
    font = int(12 * style.zoom)
    bottom, top = grid.bounds[4:]
    factors, stretch = _stretching(grid, dim)
    grid = _normalised(grid, factors, colours)
    if dim == 3:
        if frame.cut is not None:
            grid = surfaces.thinned(grid, colours.unit(style.level))
        _add_surface(plotter, grid, None if colours.constant else colours.unit(style.level))
        if not colours.constant:
            captions.insert(0, f"The surface {label} = {colours.text(style.level)}")
        plotter.add_text("    ".join(captions), font_size=font)
        if frame.cut is not None:
            note = f"Sampled at {' x '.join(map(str, grid.dimensions))} points"
            plotter.add_text(note, position="lower_left", font_size=int(0.75 * font))
        plotter.subplot(0, 1)
        captions = [f"The slice z = {rounded(bottom / 2 + top / 2, (top - bottom) / 1000)}"]
        if frame.cut is None:
            grid = grid.slice(normal="z", origin=(0, 0, 1e-7 * grid.bounds[5]))
        else:
            grid = _normalised(frame.cut, factors, colours)
    grid = surfaces.flat_part(grid)
    if grid.n_points:  # the middle of a hollow mesh may be empty
        _add_colours(plotter, grid, style)
        outline = grid.extract_feature_edges(feature_edges=False, manifold_edges=False)
        plotter.add_mesh(outline, color="black")
        if isinstance(frame.grid, pyvista.ImageData):  # lines shorter than a pixel leave gaps
            plotter.add_mesh(outline, color="black", style="points", point_size=1, lighting=False)
    plotter.add_text("    ".join(captions + stretch), font_size=font)
    _face(plotter, grid, size[0] / (dim - 1) / size[1])
    image = Image.fromarray(plotter.screenshot(return_img=True))
    plotter.close()
    del plotter
    if frame.grid.n_points > 10_000:  # a plotter's cycles would keep the grids of many frames
        gc.collect()
    return image


def _stretching(grid: Any, dim: int) -> tuple[NDArray[np.float64], list[str]]:
    """A factor for each axis that makes the mesh of order 1, and captions for those stretched."""
    extent, captions = np.ptp(np.reshape(grid.bounds, (3, 2)), axis=1), []
    factors = np.ones(3)
    for axis in np.argsort(-extent)[:dim]:
        if extent.max() > _MAX_ASPECT * extent[axis] > 0:  # a film would be thinner than a pixel
            factors[axis] = float(f"{extent.max() / extent[axis] / 5:.0e}")
            captions.append(f"{'xyz'[axis]} stretched by {factors[axis]:g}")
    return factors / extent.max(), captions


def _normalised(grid: Any, factors: NDArray[np.float64], colours: ColourScale) -> Any:
    """A copy about the origin, whose points and values are of order 1."""
    grid = grid.copy()
    if isinstance(grid, pyvista.ImageData):
        steps = np.subtract(grid.dimensions, 1)
        spacing = np.where(steps, factors * grid.spacing, 1)
        grid.spacing, grid.origin = spacing, -spacing * steps / 2
    else:
        grid.points = (grid.points - grid.center) * factors
    grid["u"] = colours.unit(grid["u"])
    return grid


def _add_colours(plotter: Any, grid: Any, style: _Style) -> None:
    colours, zoom = style.colours, style.zoom
    name = "RdBu_r" if colours.signed else "viridis"
    plotter.add_mesh(
        grid, scalars="u", clim=(-1, 1), cmap=name, lighting=False, show_scalar_bar=False
    )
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
    middle = colours.middle - background
    limits = middle - colours.half, middle + colours.half
    bar.SetLookupTable(pyvista.LookupTable(name, scalar_range=limits))


def _add_surface(plotter: Any, grid: Any, level: float | None) -> None:
    if level is not None and (surface := surfaces.level_surface(grid, level)).n_points:
        sides = {"color": "#d6604d", "backface_params": {"color": "#4393c3"}}
        plotter.add_mesh(surface, smooth_shading=True, specular=0.3, ambient=0.15, **sides)
    if (hull := surfaces.hull(grid)).n_points:
        plotter.add_mesh(hull, color="grey", opacity=0.08)
    plotter.view_vector((1, 0.7, 0.55))
    plotter.enable_parallel_projection()
    plotter.camera.parallel_scale = 1.15 * np.linalg.norm(hull.points, axis=1).max(initial=0.5)


def _face(plotter: Any, grid: Any, aspect: float) -> None:
    """Look straight at a flat mesh, with room below it for the colour bar."""
    extent = np.ptp(np.reshape(grid.bounds, (3, 2)), axis=1)
    normal = 2 - int(np.argmin(extent[::-1]))
    width, height = np.delete(extent, normal)
    (plotter.view_yz, plotter.view_xz, plotter.view_xy)[normal]()
    plotter.enable_parallel_projection()
    plotter.camera.parallel_scale = max(0.64 * height, 0.53 * width / aspect, 1e-300)
    plotter.camera.SetWindowCenter(0, -0.07)


def _curve(grid: Any, caption: str, style: _Style) -> NDArray[np.uint8]:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    x = grid.points[:, int(np.argmax(np.ptp(grid.points, axis=0)))]
    figure, order = Figure((6.4, 4), 130 * style.zoom, layout="constrained"), np.argsort(x)
    axes, colours = figure.add_subplot(), style.colours
    label, background, _ = colours.labels(style.label)
    middle, half = colours.middle - background, 1.1 * colours.half
    axes.plot(x[order], grid["u"][order] - background)
    axes.set(xlabel="x", ylabel=label, ylim=(middle - half, middle + half))
    axes.set_title(caption)
    axes.locator_params("x", nbins=6)
    axes.grid(alpha=0.25)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())
