"""TIFF images and stacks, through tifffile. Pillow misreads many depths and byte orders."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.reading import pixels
from dolfinx_tamed.reading.pixels import Grey

_COLOURS = {
    PHOTOMETRIC.MINISWHITE: "L",
    PHOTOMETRIC.MINISBLACK: "L",
    PHOTOMETRIC.PALETTE: "P",
    PHOTOMETRIC.RGB: "RGB",
    PHOTOMETRIC.SEPARATED: "CMYK",
    PHOTOMETRIC.YCBCR: "RGB",
}
_JPEG = (6, 7, 33007, 34892)
_NOT_DEPTH = {"T": "times", "C": "channels"}


def read(path: Path) -> Grey:
    """Its pages, less previews and masks, as [page, row, column]."""
    with tifffile.TiffFile(path) as file:
        pages = [page.aspage() for page in file.pages]
        _require_whole(file, pages)
        pages = [page for page in pages if not (page.is_reduced or page.is_mask)]
        if len({(page.shaped, page.dtype, page.bitspersample) for page in pages}) != 1:
            raise InputError("its pages differ in size or depth. Save the one that is meant alone.")
        series = next(s for s in file.series if not s.keyframe.is_reduced)
        _require_depth(series)
        if series.is_truncated:  # ImageJ describes only the first page of a large stack
            found = [(pages[0], data) for data in series.asarray().reshape(-1, *pages[0].shaped)]
        else:
            found = [(page, page.asarray().reshape(page.shaped)) for page in pages]
        greys = [
            pixels.upright(_grey(page, samples), page.tags.valueof(pixels.ORIENTATION, 1))
            for page, data in found
            for samples in np.moveaxis(data, 0, -1).reshape(*page.shaped[1:4], -1)
        ]
    return Grey(np.stack([grey.levels for grey in greys]), greys[0].white)


def _require_whole(file: Any, pages: list[Any]) -> None:
    """tifffile only logs that a stack is cut short, and gives the pages that are left."""
    handle = file.filehandle
    handle.seek(file.pages.next_page_offset)
    has_more = any(handle.read(file.tiff.offsetsize))
    ends = [max(np.add(page.dataoffsets, page.databytecounts)) for page in pages]
    if has_more or not pages or max(ends) > handle.size:
        raise InputError("it is cut short. Copy or save it again.")


def _require_depth(series: Any) -> None:
    """The pages must be slices, one above the other."""
    sizes = zip(series.axes, series.shape, strict=True)
    axes = [axis for axis, size in sizes if size > 1 and axis not in "YXS"]
    if len(axes) > 1 or set(axes) - set("ZQI"):
        held = " and ".join(_NOT_DEPTH.get(axis, "slices") for axis in axes)
        raise InputError(
            f"its pages are {held} (axes {series.axes}). Save one image, or one stack along z."
        )


def _grey(page: Any, samples: AnyArray) -> Grey:
    """Of one slice, given as [row, column, sample]."""
    kind = page.photometric if 262 in page.tags else PHOTOMETRIC.MINISBLACK
    if kind not in _COLOURS or samples.dtype.kind == "c":
        name = "complex" if kind in _COLOURS else getattr(kind, "name", kind)
        raise InputError(f"its pixels are {name}. Save it in grey or RGB.")
    mode, bits = _COLOURS[kind], page.bitspersample
    if not isinstance(bits, int):  # as in RGB565, which tifffile scales to its type
        bits = 8 * samples.itemsize
    # Floats, and signed and long integers, are measurements with no white.
    has_white = samples.dtype.kind in "bu" and bits < 32
    white = 2**bits - 1 if has_white else 1
    samples = samples.astype(np.uint8) if samples.dtype == bool else samples
    colours, extra = samples[..., : len(mode)], samples[..., len(mode) :]
    meaning = page.extrasamples[0] if page.extrasamples else EXTRASAMPLE.UNASSALPHA
    opacity = extra[..., : int(meaning != EXTRASAMPLE.UNSPECIFIED)]
    if mode == "L" and extra.shape[2] > opacity.shape[2]:
        raise InputError(f"it has {samples.shape[2]} channels, and no colours. Save one alone.")
    if opacity.size and not has_white and opacity.max() > 1:
        raise InputError(
            "it has an opacity, and numbers with no white. Save it without the former."
        )

    if kind == PHOTOMETRIC.MINISWHITE:
        if not has_white and (colours.min() < 0 or colours.max() > 1):
            raise InputError(
                "it has 0 for white, and no number for black. Save it with 0 for black (in ImageJ, "
                "without an inverting LUT), or as a .npy file."
            )
        colours = white - (colours if has_white else colours.astype(float))
    elif kind == PHOTOMETRIC.YCBCR and page.compression not in _JPEG:  # which comes as RGB
        colours, mode = colours[..., :1], "L"
    elif mode == "P":
        # Some writers leave the table at 8 bits.
        table = (page.colormap >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)
        colours, opacity = table.T[colours[..., 0]], (opacity * (255 / white)).astype(np.uint8)
        mode, white = "RGB", 255
    elif mode == "CMYK" and (white != 255 or opacity.size):
        inks = 1 - colours / white
        colours, mode = white * inks[..., :3] * inks[..., 3:], "RGB"
    samples = np.concatenate([colours, opacity], axis=2)
    is_premultiplied = meaning == EXTRASAMPLE.ASSOCALPHA
    if white != 255 or samples.dtype != np.uint8:
        return pixels.of_samples(samples, white, is_premultiplied)
    # So a picture gives the same levels as a TIFF and as a PNG.
    plain = mode + "A" * opacity.shape[2]
    stored = plain[:-1] + "a" if opacity.size and is_premultiplied else plain
    image = Image.frombytes(stored, samples.shape[1::-1], samples.tobytes())
    return pixels.of_bytes(image.convert(plain))
