"""From an image's samples to the grey levels that a viewer shows."""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_tamed.arrays import AnyArray

ORIENTATION = 274  # the tag, in TIFF and in EXIF
_BRIGHTNESS = (299, 587, 114)  # thousandths, as in Pillow


class Grey(NamedTuple):
    """Levels as [row, column], or a stack of such pages, and the level of white."""

    levels: AnyArray
    white: float


def of_bytes(image: Any) -> Grey:
    """Of a Pillow image with up to 8 bits a sample."""
    from PIL import Image  # slow to import

    if image.has_transparency_data:
        paper = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(paper, image.convert("RGBA"))
    return Grey(np.asarray(image.convert("L")), 255)


def of_samples(samples: AnyArray, white: float, is_premultiplied: bool = False) -> Grey:
    """Of [row, column, sample] at any depth: grey or RGB, and then perhaps the opacity."""
    count = samples.shape[2]
    levels = samples[..., 0]
    if count >= 3:
        levels = samples[..., :3].astype(float) @ _BRIGHTNESS / 1000
    if count in (2, 4):
        opacity = samples[..., -1] / white
        levels = levels * (1 if is_premultiplied else opacity) + white * (1 - opacity)
    return Grey(levels, white)


def upright(grey: Grey, orientation: int) -> Grey:
    """Turned and mirrored as the tag says."""
    levels = grey.levels.swapaxes(-1, -2) if orientation in (5, 6, 7, 8) else grey.levels
    levels = levels[..., ::-1] if orientation in (2, 3, 6, 7) else levels
    return grey._replace(levels=levels[..., ::-1, :] if orientation in (3, 4, 7, 8) else levels)
