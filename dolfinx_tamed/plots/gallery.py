"""Many fields as small panels, beside a map of which field of a kind is the largest."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.plots import views
from dolfinx_tamed.plots.colour_bar import add_bar, add_title
from dolfinx_tamed.plots.frames import Frame, Frames
from dolfinx_tamed.plots.kinds import kinds, palette, span
from dolfinx_tamed.plots.outside import Outside
from dolfinx_tamed.plots.scene import Style
from dolfinx_tamed.plots.sheet import Sheet

_PANEL, _MAP = 1.5, 3.6  # inches


class _View:
    """What panels of one size share: a plane, or else the body from outside."""

    def __init__(self, frame: Frame, side: float, dpi: float, outside: bool) -> None:
        self.plane = None if outside else views.Plane(frame, side, dpi)
        self._pixels: Any
        self._pixels = self.plane.raster if self.plane else Outside(frame, int(side * dpi))
        self.size = self.plane.size if self.plane else (side, side)
        self.notes: list[str] = (self.plane or self._pixels).notes
        self.values = self._pixels.values

    def add(self, axes: Axes) -> Callable[[AnyArray], None]:
        if self.plane:
            return self.plane.add(axes)
        fill = views.add_picture(axes)
        return lambda colours: fill(self._pixels.image(colours))


def gallery(
    sheet: Sheet,
    fields: Mapping[str, Frames],
    styles: Mapping[str, Style],
    frame: Frame,
    has_maps: bool,
) -> tuple[Callable[[str, Frame], None], list[str]]:
    """Returns what shows a field's frame, given the fields in order, and lines for the title.

    Args:
        frame: Any of the frames, for its mesh.
        has_maps: Whether to draw those of the kinds. In 3D they show the body's outside, unless
            the fields are held constant there.
    """
    small, fills, maps = _View(frame, _PANEL, sheet.figure.dpi, frame.is_curved), {}, {}
    if mapped := [kind for kind in kinds(fields) if len(kind) > 1 and has_maps]:
        large = _map_view(fields[mapped[0][0]], frame, sheet.figure.dpi)
        notes = [note for note in large.notes if note not in small.notes]
        for kind, axes in zip(mapped, sheet.add([large.size] * len(mapped), 1), strict=True):
            maps[kind[-1]] = kind, large.add(axes)
            add_title(axes, f"The largest of {span(kind)}", *notes)
            _add_key(axes, kind, drop=0.5 / large.size[1] if large.plane else 0)
    columns = math.ceil(math.sqrt(len(fields) * min(small.size[1] / small.size[0], 1)))
    panels = sheet.add([small.size] * len(styles), columns)
    for k, ((name, style), axes) in enumerate(zip(styles.items(), panels, strict=True)):
        fills[name] = small.add(axes)
        if bar := add_bar(axes, style.label, style.colours, small.size):
            add_title(axes, bar.get_ylabel())  # where it is found faster among many
            bar.set_ylabel("")
        for axis, is_inner in (axes.xaxis, k + columns < len(styles)), (axes.yaxis, k % columns):
            if is_inner:
                axis.set_tick_params(label1On=False)
                axis.set_label_text("")
    values = {name: np.zeros(0) for kind in mapped for name in kind}

    def fill(name: str, frame: Frame) -> None:
        fills[name](styles[name].colours.paint(small.values(frame)))
        if name in values:
            values[name] = large.values(frame)
        if name in maps:
            kind, fill_map = maps[name]
            fill_map(_largest(np.array([values[other] for other in kind])))

    return fill, [note for note in (*small.notes, frame.note) if note]


def _map_view(frames: Frames, frame: Frame, dpi: float) -> _View:
    dpi = min(dpi, 200)  # every field of a kind is held at this size
    view = _View(frame, _MAP, dpi, frame.is_curved or frame.dim == 3)
    if frame.dim == 3:
        outside = view.values(frames[frames.last])
        if not outside.size or np.ptp(outside) <= 1e-14 * abs(outside[0]):
            return _View(frame, _MAP, dpi, outside=False)
    return view


def _add_key(axes: Axes, kind: list[str], drop: float) -> None:
    patches = [Patch(color=tuple(colour)) for colour in palette(len(kind))]
    place: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, -drop), "frameon": False}
    columns = max(28 // (3 + max(map(len, kind))), 1)
    axes.legend(patches, kind, ncols=columns, handlelength=1, columnspacing=1, **place)


def _largest(values: AnyArray) -> AnyArray:
    """The colour of each pixel's largest field, darker where the next one comes close."""
    values = np.nan_to_num(values, copy=False, nan=0, posinf=0, neginf=0)
    second, first = np.partition(values, -2, axis=0)[-2:]
    lead = (first - second)[..., None]
    clearness = lead / (lead.max(initial=0) or 1)
    colours = palette(len(values))[values.argmax(axis=0)] * (0.45 + 0.55 * np.sqrt(clearness))
    return np.where(lead > 0, colours, 0.5)
