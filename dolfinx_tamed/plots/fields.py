"""Pictures of the fields in a VTKHDF file, drawn off screen."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from numpy.typing import NDArray
from PIL import Image
from vtkmodules.vtkCommonCore import vtkLogger, vtkObject
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.io.fields import LEAST
from dolfinx_tamed.plots.colour_scale import ColourScale
from dolfinx_tamed.plots.digits import rounded
from dolfinx_tamed.plots.subdivision import Subdivision

_MAX_FRAMES = 40
_MAX_ASPECT = 100


@dataclass(frozen=True)
class _Style:
    """What all the frames of a picture share. `level` is that of the surface in 3D."""

    label: str
    colours: ColourScale
    level: float
    zoom: float


def draw_field(source: Path, target: Path, label: str) -> Path:
    """The last frame: a curve in 1D, colours in 2D, and in 3D a level surface and a slice."""
    frames = _Frames(source)
    grid = frames.grid(len(frames.times) - 1)
    _draw(grid, frames.times[-1], _style(label, [_range(grid)], grid, 1.0)).save(target)
    return target


def animate(source: Path, target: Path, label: str) -> list[Path]:
    """A GIF on one colour scale, if there are frames enough."""
    frames = _Frames(source)
    if (count := len(frames.times)) < 2:
        return []
    chosen = np.unique(np.linspace(0, count - 1, _MAX_FRAMES).round().astype(int)).tolist()
    style = _style(label, [_range(frames.grid(k)) for k in chosen], frames.grid(count - 1), 0.6)
    first, *rest = (_draw(frames.grid(k), frames.times[k], style) for k in chosen)
    first.save(target, save_all=True, append_images=rest, duration=150, loop=0)
    return [target]


class _Frames:
    def __init__(self, path: Path) -> None:
        # VTK reports a missing display as a warning, before it falls back on EGL or OSMesa.
        vtkObject.GlobalWarningDisplayOff()
        vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
        try:
            self._reader = pyvista.get_reader(path)
            self._reader.reader.UpdateInformation()
            steps = vtkStreamingDemandDrivenPipeline.TIME_STEPS()
            # VTK gives no time for a single frame.
            self.times = list(self._reader.reader.GetOutputInformation(0).Get(steps) or [None])
            last = self._read(len(self.times) - 1)
            last["u"]
        except Exception as error:
            raise InputError(f"{path} cannot be read. Write it again with --resume.") from error
        self._subdivide, self._least = Subdivision(last), LEAST.get(path.stem)

    def grid(self, frame: int) -> Any:
        """Of straight cells."""
        return self._subdivide(self._read(frame), self._least)

    def _read(self, frame: int) -> Any:
        self._reader.reader.SetStep(frame)
        return self._reader.read()


def _range(grid: Any) -> list[float]:
    finite = grid["u"][np.isfinite(grid["u"])]
    return [float(finite.min()), float(finite.max())] if finite.size else []


def _style(label: str, ranges: list[list[float]], last: Any, zoom: float) -> _Style:
    ends = [end for pair in ranges for end in pair]
    colours = ColourScale.between(min(ends, default=0.0), max(ends, default=0.0))
    # A surface just beside the value at which the boundary is held would wrap all the rest.
    values, counts = np.unique(last["u"], return_counts=True)
    usual = float(values[counts.argmax()])
    held = counts.max() > 2 * last.n_points ** (2 / 3) and not colours.signed
    near = abs(usual - colours.middle) < colours.half / 2
    return _Style(label, colours, usual if held and near else colours.middle, zoom)


def _draw(grid: Any, t: float | None, style: _Style) -> Image.Image:
    dim, label, colours = grid.get_cell(0).dimension, style.label, style.colours
    captions = [] if t is None else [f"t = {t:.4g}"]
    if colours.constant:
        captions.append(f"{label} = {colours.text(colours.middle)} everywhere")
    if dim == 1:
        return Image.fromarray(_curve(grid, "    ".join(captions), style)).convert("RGB")
    size = [int(style.zoom * side) for side in ((1200, 640) if dim == 3 else (800, 720))]
    plotter = pyvista.Plotter(off_screen=True, shape=(1, dim - 1), window_size=size, border=False)
    font = int(12 * style.zoom)
    bottom, top = grid.bounds[4:]
    grid, stretch = _normalised(grid, dim, colours)
    if dim == 3:
        _add_surface(plotter, grid, None if colours.constant else colours.unit(style.level))
        if not colours.constant:
            captions.insert(0, f"The surface {label} = {colours.text(style.level)}")
        plotter.add_text("    ".join(captions), font_size=font)
        plotter.subplot(0, 1)
        captions = [f"The slice z = {rounded(bottom / 2 + top / 2, (top - bottom) / 1000)}"]
        grid = grid.slice(normal="z", origin=(0, 0, 1e-7 * grid.bounds[5]))
    if grid.n_points:  # the middle of a hollow mesh may be empty
        _add_colours(plotter, grid, style)
        plotter.add_mesh(
            grid.extract_feature_edges(feature_edges=False, manifold_edges=False), color="black"
        )
    plotter.add_text("    ".join(captions + stretch), font_size=font)
    _face(plotter, grid, size[0] / (dim - 1) / size[1])
    image = Image.fromarray(plotter.screenshot(return_img=True))
    plotter.close()
    return image


def _normalised(grid: Any, dim: int, colours: ColourScale) -> tuple[Any, list[str]]:
    """A copy whose points and values are of order 1, and captions for the axes it stretches."""
    grid, extent, captions = grid.copy(), np.ptp(grid.points, axis=0), []
    points = (grid.points - grid.center) / extent.max()
    for axis in np.argsort(-extent)[:dim]:
        if extent.max() > _MAX_ASPECT * extent[axis] > 0:  # a film would be thinner than a pixel
            factor = float(f"{extent.max() / extent[axis] / 5:.0e}")
            points[:, axis] *= factor
            captions.append(f"{'xyz'[axis]} stretched by {factor:g}")
    grid.points, grid["u"] = points, colours.unit(grid["u"])
    return grid, captions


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
    if level is not None:
        # A boundary that is held at the level would hide all the rest.
        off_level = grid["u"] != level
        inner = grid if off_level.all() else grid.extract_points(off_level, adjacent_cells=False)
        surface = inner.contour([level], "u") if inner.n_cells else inner
        if surface.n_points:
            sides = {"color": "#d6604d", "backface_params": {"color": "#4393c3"}}
            plotter.add_mesh(surface, smooth_shading=True, specular=0.3, ambient=0.15, **sides)
    plotter.add_mesh(grid.extract_surface(algorithm="dataset_surface"), color="grey", opacity=0.08)
    plotter.view_vector((1, 0.7, 0.55))
    plotter.enable_parallel_projection()
    plotter.camera.parallel_scale = 1.15 * np.linalg.norm(grid.points, axis=1).max()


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
