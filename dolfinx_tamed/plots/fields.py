"""The frames of a field, or of all a system's, as a still and as an animation."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import batched
from pathlib import Path
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from dolfinx_tamed.plots import views
from dolfinx_tamed.plots.colour_scale import ColourScale
from dolfinx_tamed.plots.field_file import Unreadable
from dolfinx_tamed.plots.frames import Frame, Frames
from dolfinx_tamed.plots.gallery import gallery
from dolfinx_tamed.plots.kinds import kinds
from dolfinx_tamed.plots.scene import Style
from dolfinx_tamed.plots.sheet import Sheet

type Fields = Mapping[str, Frames]
type Show = Callable[[str, Frame], None]

_FEW = 4  # fields, which are each drawn as one alone would be
_SIDE = 3.0  # inches
_ANIMATION_DPI = 100


def shared_frames(fields: Fields) -> list[int]:
    """The numbers of the frames that every field has."""
    if numbers := sorted(set.intersection(*(set(frames.ranges) for frames in fields.values()))):
        return numbers
    raise Unreadable(f"No frame has all of {', '.join(fields)}. Write them again with --resume.")


def still(fields: Fields, label: str, dpi: float) -> Figure:
    """The last frame: a curve in 1D, colours in 2D, and in 3D a level surface and a slice.

    A curved surface is seen from two opposite sides. A field's name goes in `label`'s braces.
    """
    numbers = shared_frames(fields)[-1:]
    figure, show = _compose(fields, label, numbers, dpi)
    show(numbers[0])
    return figure


def animate(fields: Fields, label: str, target: Path) -> list[Path]:
    """A GIF with one colour scale for each field, if there are frames enough."""
    if len(numbers := shared_frames(fields)) < 2:
        return []
    first, *rest = _images(*_compose(fields, label, numbers, _ANIMATION_DPI), numbers)
    first.save(target, save_all=True, append_images=rest, duration=150, loop=0)
    return [target]


def _images(
    figure: Any, show: Callable[[int], None], numbers: Sequence[int]
) -> Iterator[Image.Image]:
    """The ticks and bars take the longest to draw, so they are drawn once."""
    moving = [*figure.texts]
    for axes in (axes for axes in figure.axes if axes.images or axes.lines):
        frame = axes.spines.values() if axes.axison else ()
        moving += [*axes.images, *axes.lines, *frame, *axes.texts, axes.title]
    for artist in moving:
        artist.set_animated(True)
    canvas: Any = FigureCanvasAgg(figure)
    background = None
    for number in numbers:
        show(number)
        if background is None:
            canvas.draw()
            background = canvas.copy_from_bbox(figure.bbox)
        canvas.restore_region(background)
        for artist in moving:
            figure.draw_artist(artist)
        yield Image.frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba()).convert(
            "RGB"
        )


def _compose(
    fields: Fields, label: str, numbers: Sequence[int], dpi: float
) -> tuple[Figure, Callable[[int], None]]:
    """A figure whose scales suit those frames, and what shows one of them in it."""
    frame = next(iter(fields.values()))[numbers[-1]]
    is_few = len(fields) <= _FEW and len(kinds(fields)) == len(fields)
    styles = {}
    for name, frames in fields.items():
        times, ranges = [frames.times[k] for k in numbers], [frames.ranges[k] for k in numbers]
        held = frames.held_value() if is_few and frame.dim == 3 else None
        styles[name] = Style.of(label.format(name), ColourScale.of_frames(times, ranges), held)
    sheet, notes = Sheet(dpi), list[str]()
    if is_few or frame.dim == 1:
        fill = _side_by_side(sheet, styles, frame)
    else:  # the largest of some variances means nothing
        fill, notes = gallery(sheet, fields, styles, frame, has_maps="variance" not in label)
    if len(panels := sheet.figure.axes) == 1:
        heading = panels[0].title
        notes = heading.get_text().splitlines()
    else:
        heading = sheet.figure.text(0, 0, "")

    def tell(number: int) -> None:
        text = "\n".join([f"t = {frames.times[number]:.6g}", *notes])
        heading.set(text=text, fontsize="medium")

    def show(number: int) -> None:
        for name, frames in fields.items():
            fill(name, frames[number])
        tell(number)

    tell(numbers[-1])
    sheet.arrange()
    return sheet.figure, show


def _side_by_side(sheet: Sheet, styles: Mapping[str, Style], frame: Frame) -> Show:
    count, dpi, shows = len(styles), sheet.figure.dpi, dict[str, list[views.Show]]()
    columns, of_pairs, square = math.ceil(math.sqrt(count)), 2 + 2 * (count > 2), (_SIDE, _SIDE)
    if frame.dim == 1:
        size = (4.4, 2.6) if count <= _FEW else (2.6, 1.6)
        for name, axes in zip(styles, sheet.add([size] * count, columns), strict=True):
            shows[name] = [views.add_curve(axes, frame, styles[name], size)]
    elif frame.is_curved:
        pairs = batched(sheet.add([square, square] * count, of_pairs), 2, strict=True)
        for name, (front, back) in zip(styles, pairs, strict=True):
            shows[name] = [views.add_both_sides(front, back, frame, styles[name], _SIDE, dpi)]
    elif frame.dim == 2:
        plane = views.Plane(frame, _SIDE, dpi)
        panels = sheet.add([plane.size] * count, 1 if plane.is_wide else columns)
        for name, axes in zip(styles, panels, strict=True):
            shows[name] = [views.add_flat(axes, plane, styles[name])]
    else:
        plane = views.Plane(frame, 0.9 * _SIDE, dpi)
        pairs = batched(sheet.add([square, plane.size] * count, of_pairs), 2, strict=True)
        for name, (left, right) in zip(styles, pairs, strict=True):
            surface = views.add_level_surface(left, frame, styles[name], int(_SIDE * dpi))
            shows[name] = [surface, views.add_flat(right, plane, styles[name])]

    def fill(name: str, frame: Frame) -> None:
        for show in shows[name]:
            show(frame)

    return fill
