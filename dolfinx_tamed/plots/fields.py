"""Pictures of a field's frames, drawn off screen."""

import gc
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from numpy.typing import NDArray
from PIL import Image

from dolfinx_tamed.plots import scene, surfaces
from dolfinx_tamed.plots.digits import rounded
from dolfinx_tamed.plots.frames import Frame, Frames
from dolfinx_tamed.plots.scene import VIEW, Style


def draw_field(frames: Frames, target: Path, label: str) -> Path:
    """The last frame: a curve in 1D, colours in 2D, and in 3D a level surface and a slice.

    A curved surface is seen from two opposite sides.
    """
    style = Style.of(label, [frames.ranges[frames.last]], frames.held_value(), 1.0)
    draw_frame(frames[frames.last], style).save(target)
    return target


def animate(frames: Frames, target: Path, label: str) -> list[Path]:
    """A GIF on one colour scale, if there are frames enough."""
    if len(frames.ranges) < 2:
        return []
    style = Style.of(label, list(frames.ranges.values()), frames.held_value(), 0.6)
    return [save_gif((draw_frame(frames[k], style) for k in frames.ranges), target)]


def save_gif(images: Iterable[Image.Image], target: Path) -> Path:
    first, *rest = images
    first.save(target, save_all=True, append_images=rest, duration=150, loop=0)
    return target


def draw_frame(frame: Frame, style: Style) -> Image.Image:
    colours, captions = style.colours, [f"t = {frame.t:.4g}"]
    if colours.constant:
        captions.append(f"{style.label} = {colours.text(colours.middle)} everywhere")
    if frame.dim == 1:
        return Image.fromarray(_curve(frame.grid, "    ".join(captions), style)).convert("RGB")
    views = 2 if frame.is_curved else frame.dim - 1
    size = [int(style.zoom * side) for side in ((1200, 640) if views == 2 else (800, 720))]
    plotter = scene.window(size, views)
    add = _add_both_sides if frame.is_curved else _add_views
    add(plotter, frame, style, captions, size[0] / views / size[1])
    image = Image.fromarray(plotter.screenshot(return_img=True))
    plotter.close()
    del plotter
    if frame.grid.n_points > 10_000:  # a plotter's cycles would keep the grids of many frames
        gc.collect()
    return image


def slice_caption(grid: Any) -> str:
    bottom, top = grid.bounds[4:]
    return f"The slice z = {rounded(bottom / 2 + top / 2, (top - bottom) / 1000)}"


def _add_views(
    plotter: Any, frame: Frame, style: Style, captions: list[str], aspect: float
) -> None:
    colours, font = style.colours, int(12 * style.zoom)
    factors, stretch = scene.stretching(frame.grid, frame.dim)
    grid = scene.normalised(frame.grid, factors, colours)
    if frame.dim == 3:
        if frame.cut is not None:
            grid = surfaces.thinned(grid, colours.unit(style.level))
        scene.add_surface(plotter, grid, None if colours.constant else colours.unit(style.level))
        if not colours.constant:
            captions.insert(0, f"The surface {style.label} = {colours.text(style.level)}")
        scene.add_text(plotter, "    ".join(captions), font)
        if frame.cut is not None:
            note = f"Sampled at {' x '.join(map(str, grid.dimensions))} points"
            scene.add_text(plotter, note, int(0.75 * font), "lower_left")
        plotter.subplot(0, 1)
        captions = [slice_caption(frame.grid)]
        if frame.cut is None:
            grid = surfaces.middle_slice(grid)
        else:
            grid = scene.normalised(frame.cut, factors, colours)
    grid = surfaces.flat_part(grid)
    if grid.n_points:  # the middle of a hollow mesh may be empty
        scene.add_flat(plotter, grid, colours, isinstance(frame.grid, pyvista.ImageData))
        scene.add_bar(plotter, style)
    scene.add_text(plotter, "    ".join(captions + stretch), font)
    scene.face(plotter, grid, aspect)


def _add_both_sides(
    plotter: Any, frame: Frame, style: Style, captions: list[str], aspect: float
) -> None:
    factors, stretch = scene.stretching(frame.grid, 3)
    grid, font = scene.normalised(frame.grid, factors, style.colours), int(12 * style.zoom)
    scene.add_curved(plotter, grid, style.colours, VIEW, aspect)
    scene.add_text(plotter, "    ".join(captions + stretch), font)
    if frame.note:
        scene.add_text(plotter, frame.note, int(0.75 * font), "lower_left")
    plotter.subplot(0, 1)
    scene.add_curved(plotter, grid, style.colours, -VIEW, aspect)
    scene.add_text(plotter, "From the opposite side", font)
    scene.add_bar(plotter, style)


def _curve(grid: Any, caption: str, style: Style) -> NDArray[np.uint8]:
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
