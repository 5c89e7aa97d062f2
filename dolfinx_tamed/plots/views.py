"""The ways to show a frame on Matplotlib axes. Only the field itself is made of pixels."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.plots import scene
from dolfinx_tamed.plots.colour_bar import add_bar, add_title, constancy
from dolfinx_tamed.plots.digits import rounded
from dolfinx_tamed.plots.frames import Frame
from dolfinx_tamed.plots.raster import Raster, extent_of
from dolfinx_tamed.plots.ruler import Ruler
from dolfinx_tamed.plots.scene import VIEW, Style
from dolfinx_tamed.plots.sheet import Size

type Show = Callable[[Frame], None]

_MAX_ASPECT = 10  # beyond which the short side has no room for its ticks


class Plane:
    """A flat mesh or a middle slice, which covers about a square of `side` inches.

    Attributes:
        size: Its width and height in inches.
        notes: What a title must say of it.
    """

    def __init__(self, frame: Frame, side: float, dpi: float) -> None:
        axes, bounds = extent_of(frame)
        self._names = ["xyz"[axis] for axis in axes]
        self._rulers = [Ruler.between(*ends) for ends in bounds.tolist()]
        self.notes = []
        if frame.dim == 3:
            bottom, top = frame.grid.bounds[4:]
            self.notes += [f"The slice z = {rounded(bottom / 2 + top / 2, (top - bottom) / 1000)}"]
        sides = np.ptp(bounds, axis=1)
        if (aspect := sides.max() / sides.min()) > 1.001 * _MAX_ASPECT:
            factor, short = float(f"{aspect / 5:.0e}"), sides.argmin()
            self.notes += [f"{self._names[short]} stretched by {factor:g}"]
            sides[short] *= factor
        longest = side * min(np.sqrt(sides.max() / sides.min()), 1.6)
        width, height = (longest * sides / sides.max()).tolist()
        self.size: Size = width, height
        self.is_wide = width > 2.5 * height
        self.raster = Raster(frame, [int(dpi * inches) for inches in self.size])
        self._outline = self.raster.outline()

    def add(self, axes: Axes) -> Callable[[AnyArray], None]:
        """Returns what shows the colours of the raster's points, as [x, y, channel]."""
        limits = np.array([ruler.limits for ruler in self._rulers])
        lengths, covered = np.ptp(limits, axis=1), self.raster.covered
        margins = np.outer(lengths / (np.array(covered.shape) - 1), [-0.5, 0.5])
        image = axes.imshow([[0]], origin="lower", extent=tuple((limits + margins).ravel()))
        outline = limits[:, 0] + lengths * self._outline
        axes.plot(*outline.T, color="black", linewidth=0.6, solid_capstyle="round")
        xlim, ylim = (ruler.widened(0.005) for ruler in self._rulers)
        axes.set(xlim=xlim, ylim=ylim, aspect="auto")
        for k, axis in enumerate((axes.xaxis, axes.yaxis)):
            self._rulers[k].mark(axis, self._names[k], self.size[k])
        return lambda colours: image.set_data(as_pixels(colours, covered))


def as_pixels(colours: AnyArray, covered: AnyArray) -> AnyArray:
    """Rows of an image that is white outside the mesh."""
    return np.where(covered[..., None], 255 * colours + 0.5, 255).astype(np.uint8).swapaxes(0, 1)


def add_picture(axes: Axes) -> Callable[[AnyArray], None]:
    """For a square view of a body, which has no axes to measure along."""
    axes.set_axis_off()
    return axes.imshow([[0]]).set_data


def add_flat(axes: Axes, plane: Plane, style: Style) -> Show:
    fill = plane.add(axes)
    add_title(axes, *plane.notes)
    add_bar(axes, style.label, style.colours, plane.size, plane.is_wide)
    return lambda frame: fill(style.colours.paint(plane.raster.values(frame)))


def add_curve(axes: Axes, frame: Frame, style: Style, size: Size) -> Show:
    (axis,), bounds = extent_of(frame)
    colours, x = style.colours, np.asarray(frame.grid.points[:, axis])
    along, up = Ruler.between(*bounds[0].tolist()), Ruler.between(colours.low, colours.high)
    order, (low, high) = np.argsort(x), up.limits
    line: Any = axes.plot(along.shown(x[order]), np.zeros(len(x)))[0]
    axes.set(xlim=along.widened(0), ylim=(low - (high - low) / 20, high + (high - low) / 20))
    along.mark(axes.xaxis, "xyz"[axis], size[0])
    up.mark(axes.yaxis, style.label, size[1])
    axes.grid(alpha=0.25)
    if colours.constant:
        add_title(axes, constancy(style.label, colours))
    return lambda frame: line.set_ydata(up.shown(np.asarray(frame.grid["u"])[order]))


def add_level_surface(axes: Axes, frame: Frame, style: Style, pixels: int) -> Show:
    fill, colours = add_picture(axes), style.colours
    surface = "" if colours.constant else f"The surface {style.label} = {colours.text(style.level)}"
    add_title(axes, surface, *scene.stretching(frame.grid, 3)[1])
    footnote = _add_footnote(axes, frame.note)

    def show(frame: Frame) -> None:
        image, note = scene.level_surface(frame, style, pixels)
        fill(image)
        footnote.set_text(note)

    return show


def add_both_sides(
    front: Axes, back: Axes, frame: Frame, style: Style, side: float, dpi: float
) -> Show:
    fills = add_picture(front), add_picture(back)
    add_title(front, *scene.stretching(frame.grid, 3)[1])
    _add_footnote(front, frame.note)
    add_title(back, "From the opposite side")
    add_bar(back, style.label, style.colours, (side, side))

    def show(frame: Frame) -> None:
        images = scene.curved(frame, style.colours, [VIEW, -VIEW], int(side * dpi))
        for fill, image in zip(fills, images, strict=True):
            fill(image)

    return show


def _add_footnote(axes: Axes, note: str) -> Any:
    return axes.text(0.5, 0, note, transform=axes.transAxes, ha="center", va="top", size="small")
