"""All the fields of a system in one picture, each with its own name and colour scale."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from dolfinx_tamed.plots.field_file import Unreadable
from dolfinx_tamed.plots.fields import draw_frame, save_gif
from dolfinx_tamed.plots.frames import Frames
from dolfinx_tamed.plots.gallery import Gallery
from dolfinx_tamed.plots.kinds import kinds
from dolfinx_tamed.plots.scene import Style

_FEW = 4  # fields, which are each drawn as one alone would be
_MAX_CURVES = 320  # in an animation, since each takes a tenth of a second


def draw_system(fields: Mapping[str, Frames], picture: Path, label: str) -> list[Path]:
    """The last frame, and an animation if there are several. A name goes in `label`'s braces."""
    numbers = sorted(set.intersection(*(set(frames.ranges) for frames in fields.values())))
    if not numbers:
        raise Unreadable(f"No frame for {picture.name}.png has all the fields. Use --resume.")
    frame = next(iter(fields.values()))[numbers[-1]]
    if frame.dim == 1:
        chosen = np.linspace(0, len(numbers) - 1, _MAX_CURVES // len(fields)).round().astype(int)
        numbers = [numbers[k] for k in np.unique(chosen)]
    is_few = len(fields) <= _FEW and len(kinds(fields)) == len(fields)

    def painter(shown: Sequence[int], zoom: float) -> Callable[[int], Image.Image]:
        styles = {}
        for name, frames in fields.items():
            held = frames.held_value() if is_few and frame.dim == 3 else None
            ranges = [frames.ranges[k] for k in shown]
            styles[name] = Style.of(label.format(name), ranges, held, zoom)
        if not is_few and frame.dim > 1:
            # The largest of some variances means nothing.
            return Gallery(fields, styles, frame, zoom, has_maps="variance" not in label)
        columns = 1 if len(fields) < 3 and (frame.dim == 3 or frame.is_curved) else None
        return lambda k: _tiled([draw_frame(fields[n][k], styles[n]) for n in fields], columns)

    zoom = 1.0 if len(fields) <= _FEW or frame.dim > 1 else 0.7
    painter(numbers[-1:], zoom)(numbers[-1]).save(still := picture.with_suffix(".png"))
    if len(numbers) < 2:
        return [still]
    return [
        still,
        save_gif(map(painter(numbers, 0.6 * zoom), numbers), picture.with_suffix(".gif")),
    ]


def _tiled(images: list[Image.Image], columns: int | None) -> Image.Image:
    (width, height), columns = images[0].size, columns or math.ceil(math.sqrt(len(images)))
    whole = Image.new("RGB", (columns * width, math.ceil(len(images) / columns) * height), "white")
    for k, image in enumerate(images):
        whole.paste(image, (k % columns * width, k // columns * height))
    return whole
