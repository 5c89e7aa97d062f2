"""Many fields as small panels, beside a map of which field of a kind is the largest."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from PIL import Image, ImageDraw, ImageFont

from dolfinx_tamed.plots.fields import slice_caption
from dolfinx_tamed.plots.frames import Frame, Frames
from dolfinx_tamed.plots.kinds import kinds, palette, span
from dolfinx_tamed.plots.panels import Array, Pixels
from dolfinx_tamed.plots.scene import FONT, Style

_LINE = 22  # pixels
_font = functools.cache(lambda size: ImageFont.truetype(FONT, size))


class Gallery:
    """Call it with a frame's number.

    Args:
        frame: Any of the frames, for its mesh.
        has_maps: Whether to draw those of the kinds. In 3D they show the body's outside, unless
            the fields are held constant there.
    """

    def __init__(
        self,
        fields: Mapping[str, Frames],
        styles: Mapping[str, Style],
        frame: Frame,
        zoom: float,
        has_maps: bool,
    ) -> None:
        self._fields, self._styles = fields, styles
        self._kinds = [kind for kind in kinds(fields) if len(kind) > 1 and has_maps]
        self._columns = math.ceil(math.sqrt(1.3 * len(fields)))
        self._side = max(int(zoom * min(1300 / self._columns, 360)), 140)
        self._step = self._side + _LINE, self._side + 3 * _LINE
        self._height = math.ceil(len(fields) / self._columns) * self._step[1]
        self._small = Pixels(frame, self._side)
        self._map_side = 0
        if self._kinds:
            self._map_side = min(
                max(self._height // len(self._kinds) - 2 * _LINE, 200), int(800 * zoom)
            )
            self._large = Pixels(frame, self._map_side, outside=True)
            outside = self._large.values((one := fields[self._kinds[0][0]])[one.last])
            if frame.dim == 3 and (not outside.size or np.ptp(outside) <= 1e-14 * abs(outside[0])):
                self._large = Pixels(frame, self._map_side)
        self._captions = [f"{slice_caption(frame.grid)} of each field"] * (frame.dim == 3)
        self._captions += [*self._small.captions, frame.note]

    def __call__(self, number: int) -> Image.Image:
        left = self._map_side + _LINE * (1 + bool(self._kinds))
        height = max(self._height, len(self._kinds) * (self._map_side + 2 * _LINE)) + 2 * _LINE
        image = Image.new("RGB", (left + self._columns * self._step[0], height), "white")
        pen, large = ImageDraw.Draw(image), {}
        keys = {n: c for kind in self._kinds for n, c in zip(kind, palette(len(kind)), strict=True)}
        for k, (name, frames) in enumerate(self._fields.items()):
            frame, (row, column) = frames[number], divmod(k, self._columns)
            corner = left + column * self._step[0], 2 * _LINE + row * self._step[1]
            self._panel(
                image, corner, self._small.values(frame), self._styles[name], keys.get(name)
            )
            if name in keys:
                large[name] = self._large.values(frame)
        for k, kind in enumerate(self._kinds):
            top = 2 * _LINE + k * (self._map_side + 2 * _LINE)
            _write(pen, (_LINE, top), f"The largest of {span(kind)}", self._map_side)
            colours = _largest(np.array([large[name] for name in kind]))
            image.paste(Image.fromarray(self._large.image(colours)), (_LINE, top + _LINE))
        caption = "    ".join([f"t = {frame.t:.4g}", *self._captions])
        _write(pen, (_LINE, _LINE // 2), caption, image.width - _LINE)
        return image

    def _panel(
        self, image: Image.Image, corner: tuple[int, int], values: Array, style: Style, key: Any
    ) -> None:
        """The name, after its colour on the map; the values; and their colour bar."""
        (x, y), side, colours, pen = corner, self._side, style.colours, ImageDraw.Draw(image)
        title, background, form = colours.labels(style.label)
        indent = 0 if key is None else _LINE
        if key is not None:
            pen.rectangle((x + 2, y + 3, x + 16, y + 17), tuple(int(255 * c) for c in key))
        _write(pen, (x + indent, y), title, side - indent)
        paint = colormaps[colours.map].with_extremes(bad="grey")
        shown = self._small.image(paint(colours.unit(values) / 2 + 0.5)[:, :3])
        image.paste(Image.fromarray(shown), (x, y + _LINE))
        y += _LINE + side + 2
        if colours.constant:
            return _write(pen, (x, y), f"{colours.text(colours.middle)} everywhere", side, 12)
        bar = paint(np.tile(np.linspace(0, 1, side), (8, 1)), bytes=True)
        image.paste(Image.fromarray(bar), (x, y))
        for at, sign, anchor in (x, -1, "la"), (x + side, 1, "ra"):
            text = form % (colours.middle - background + sign * colours.half)
            _write(pen, (at, y + 10), text, side // 2, 12, anchor)


def _largest(values: Array) -> Array:
    """The colour of each pixel's largest field, darker where the next one comes close."""
    values = np.nan_to_num(values, nan=0, posinf=0, neginf=0)
    second, first = np.partition(values, -2, axis=0)[-2:]
    lead = first - second
    clearness = lead / (lead.max(initial=0) or 1)
    colours = (
        palette(len(values))[values.argmax(axis=0)] * (0.45 + 0.55 * np.sqrt(clearness))[:, None]
    )
    return np.where(lead[:, None] > 0, colours, 0.5)


def _write(
    pen: Any, at: tuple[int, int], text: str, room: int, size: int = 16, anchor: str = "la"
) -> None:
    """In smaller letters if it would not fit."""
    size = max(min(size, int(size * room / max(_font(size).getlength(text), 1))), 6)
    pen.text(at, text, "black", _font(size), anchor)
