"""Pictures of the fields in a VTKHDF file, drawn off screen."""

from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from numpy.typing import NDArray
from PIL import Image
from vtkmodules.vtkCommonCore import vtkLogger, vtkObject
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline

from dolfinx_tamed.errors import InputError

_MAX_FRAMES = 40

type Range = tuple[float, float]


def draw_field(source: Path, target: Path, label: str) -> Path:
    """The last frame: a curve in 1D, colours in 2D, and in 3D a level surface and a slice."""
    frames = _Frames(source)
    grid = frames.grid(len(frames.times) - 1)
    _draw(grid, frames.times[-1], label, _range(grid), 1.0).save(target)
    return target


def animate(source: Path, target: Path, label: str) -> list[Path]:
    """A GIF on one colour scale, if there are frames enough."""
    frames = _Frames(source)
    if (count := len(frames.times)) < 2:
        return []
    chosen = np.unique(np.linspace(0, count - 1, _MAX_FRAMES).round().astype(int)).tolist()
    lows, highs = zip(*(_range(frames.grid(k)) for k in chosen), strict=True)
    span = min(lows), max(highs)
    first, *rest = (_draw(frames.grid(k), frames.times[k], label, span, 0.6) for k in chosen)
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
            self.grid(len(self.times) - 1)["u"]
        except Exception as error:
            raise InputError(f"{path} cannot be read. Write it again with --resume.") from error

    def grid(self, frame: int) -> Any:
        self._reader.reader.SetStep(frame)
        return self._reader.read()


def _range(grid: Any) -> Range:
    return float(grid["u"].min()), float(grid["u"].max())


def _draw(grid: Any, t: float | None, label: str, span: Range, scale: float) -> Image.Image:
    dim = grid.get_cell(0).dimension
    reach = max(map(abs, span)) or 1.0
    signed = min(-span[0], span[1]) > 0.01 * reach  # more than a slight undershoot
    limits = (-reach, reach) if signed else span if span[0] < span[1] else (-reach, reach)
    caption = "" if t is None else f"t = {t:.4g}"
    if dim == 1:
        return Image.fromarray(_curve(grid, caption, label, limits, scale)).convert("RGB")
    size = [int(scale * side) for side in ((1200, 640) if dim == 3 else (800, 720))]
    plotter = pyvista.Plotter(off_screen=True, shape=(1, dim - 1), window_size=size, border=False)
    bar = {
        "title": f"{label}\n",
        "position_x": 0.15,
        "width": 0.7,
        "position_y": 0.02,
        "fmt": "%.3g",
    }
    bar |= {"title_font_size": int(18 * scale), "label_font_size": int(16 * scale), "height": 0.07}
    colours = {"scalars": "u", "clim": limits, "cmap": "RdBu_r" if signed else "viridis"}
    if dim == 3:
        level = 0.0 if signed else sum(span) / 2
        _add_surface(plotter, grid, level)
        plotter.add_text(
            f"The surface {label} = {level:.3g}    {caption}", font_size=int(12 * scale)
        )
        plotter.subplot(0, 1)
        caption = f"The slice z = {round(grid.center[2], 3) + 0:g}"
        grid = grid.slice(normal="z", origin=np.add(grid.center, [0, 0, 1e-7 * grid.length]))
    if grid.n_points:  # the middle of a hollow mesh may be empty
        plotter.add_mesh(grid, lighting=False, scalar_bar_args=bar, **colours)
        plotter.add_mesh(
            grid.extract_feature_edges(feature_edges=False, manifold_edges=False), color="black"
        )
    plotter.add_text(caption, font_size=int(12 * scale))
    _face(plotter, grid, size[0] / (dim - 1) / size[1])
    image = Image.fromarray(plotter.screenshot(return_img=True))
    plotter.close()
    return image


def _add_surface(plotter: Any, grid: Any, level: float) -> None:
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
    plotter.camera.parallel_scale = 1.15 * np.linalg.norm(grid.points - grid.center, axis=1).max()


def _face(plotter: Any, grid: Any, aspect: float) -> None:
    """Look straight at a flat mesh, with room below it for the colour bar."""
    extent = np.ptp(np.reshape(grid.bounds, (3, 2)), axis=1)
    normal = 2 - int(np.argmin(extent[::-1]))
    width, height = np.delete(extent, normal)
    (plotter.view_yz, plotter.view_xz, plotter.view_xy)[normal]()
    plotter.enable_parallel_projection()
    plotter.camera.parallel_scale = max(0.64 * height, 0.53 * width / aspect, 1e-300)
    plotter.camera.SetWindowCenter(0, -0.07)


def _curve(grid: Any, caption: str, label: str, limits: Range, scale: float) -> NDArray[np.uint8]:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    x = grid.points[:, int(np.argmax(np.ptp(grid.points, axis=0)))]
    figure, order = Figure((6.4, 4), 130 * scale, layout="constrained"), np.argsort(x)
    axes, margin = figure.add_subplot(), 0.05 * (limits[1] - limits[0])
    axes.plot(x[order], grid["u"][order])
    axes.set(xlabel="x", ylabel=label, ylim=(limits[0] - margin, limits[1] + margin))
    axes.set_title(caption)
    axes.grid(alpha=0.25)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())
