"""A field in 1D over all its frames: x against t, coloured by the value."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.errors import warn
from dolfinx_tamed.plots.colour_bar import add_bar
from dolfinx_tamed.plots.colour_scale import ColourScale
from dolfinx_tamed.plots.field_file import Unreadable
from dolfinx_tamed.plots.frames import Frames, finite_range
from dolfinx_tamed.plots.raster import Raster, extent_of
from dolfinx_tamed.plots.ruler import Ruler
from dolfinx_tamed.plots.sheet import Sheet
from dolfinx_tamed.plots.views import as_pixels

_MAX_PIXELS = 8e6  # of all the fields together


def space_time(fields: Mapping[str, Frames], label: str, last: int, dpi: float) -> Figure | None:
    """Up to frame `last`, if any time has passed by then.

    A column of pixels shows the frame that is nearest in time. A blend of two would show a front
    in two places at once.
    """
    first = next(iter(fields.values()))
    times, frame = np.array(first.times[: last + 1]), first[last]
    if frame.dim != 1 or times.min() == times.max():
        return None
    size = (4.6, 2.6) if len(fields) <= 4 else (2.6, 1.6)
    columns = 1 if len(fields) <= 3 else math.ceil(math.sqrt(len(fields) / 2))
    sheet = Sheet(dpi)
    panels = sheet.add([size] * len(fields), columns)
    density = min(dpi, math.sqrt(_MAX_PIXELS / len(fields) / math.prod(size)))
    width, height = (int(density * inches) for inches in size)
    numbers, of_column = np.unique(nearest_frames(times, width), return_inverse=True)
    (axis,), bounds = extent_of(frame)
    along, up = Ruler.between(times.min(), times.max()), Ruler.between(*bounds[0].tolist())
    raster = Raster(frame, [height])
    rows = np.linspace(0, len(raster.covered) - 1, height).round().astype(int)
    for (name, frames), axes in zip(fields.items(), panels, strict=True):
        values, ranges = _read(frames, numbers.tolist(), raster, rows)
        colours = ColourScale.of_frames(times[numbers].tolist(), ranges)
        pixels = as_pixels(colours.paint(values), raster.covered[rows])[:, of_column]
        extent = (*along.limits, *up.limits)
        axes.imshow(pixels, origin="lower", extent=extent, aspect="auto", interpolation="nearest")
        axes.set(xlim=along.widened(0), ylim=up.widened(0))
        along.mark(axes.xaxis, "t", size[0])
        up.mark(axes.yaxis, "xyz"[axis], size[1])
        add_bar(axes, label.format(name), colours, size)
    sheet.arrange()
    return sheet.figure


def nearest_frames(times: AnyArray, count: int) -> AnyArray:
    """For each of so many equal spans of time, the frame that is nearest to its middle."""
    order = np.argsort(times, kind="stable")
    shares = (times[order] - times.min()) / np.ptp(times)
    return order[np.searchsorted((shares[1:] + shares[:-1]) / 2, (np.arange(count) + 0.5) / count)]


def _read(
    frames: Frames, numbers: list[int], raster: Raster, rows: AnyArray
) -> tuple[AnyArray, list[list[float]]]:
    """The values as [frame, row], and each frame's range. It holds one whole frame at a time."""
    values, ranges = np.full((len(numbers), len(rows)), np.nan), [list[float]() for _ in numbers]
    faults = []
    for k, number in enumerate(numbers):
        try:
            frame = frames[number]
        except Unreadable as error:
            faults.append(f"At t = {frames.times[number]:g}, {error}")
            if frames.revive():  # each later frame would cost the same wait
                break
            continue
        values[k], ranges[k] = raster.values(frame)[rows], finite_range(frame.grid["u"])
    if faults:
        warn(f"The space–time picture is grey where frames are missing. {faults[0]}")
    return values, ranges
