"""Telling what a file of initial data is, and reading arrays and images."""

import math
import os
import re
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.meshes.readers.text import is_lfs_pointer
from dolfinx_tamed.reading import pixels
from dolfinx_tamed.reading.record import has_finished

_SUFFIXES = {
    "array": ".npy",
    "table": ".csv .tsv .txt .dat",
    "image": ".png .jpg .jpeg .tif .tiff .bmp .gif .pgm .pbm .ppm .webp",
    "mesh": ".vtu .vtk .vti .vtp .vtr .vts .pvtu .pvti .pvtp .pvtr .pvts .pvd .vtm .vtpd .vtkhdf "
    ".hdf .xdmf .xmf .msh .bp",
}
_IMAGES = ("PNG", "JPEG", "BMP", "GIF", "PPM", "WEBP")
_PNG_DEPTH = 24  # the place of the byte that gives it
_MAPPED_BYTES = 2**24  # a smaller array is copied, so that its file is free to change
# Where a series is in another format, its last frame is also in last.vtkhdf, at full degree.
_FRAMES = ("u.vtkhdf", "last.vtkhdf", "u.xdmf", "u.bp")


def kind_of(path: Path) -> str:
    """One of "array", "table", "image", "mesh" and "run"."""
    suffix = path.suffix.lower()
    if not os.path.exists(path):
        raise InputError(
            "there is no such file or folder. Check the path, which in a case file starts from "
            "that file's folder."
        )
    if path.is_dir():
        return "mesh" if suffix == ".bp" else "run"
    if not path.is_file() or not os.access(path, os.R_OK):
        raise InputError("it cannot be opened as a file. Check the path, and its rights.")
    if is_lfs_pointer(path):
        raise InputError("this is a Git LFS pointer, not the data. Run `git lfs pull`.")
    for kind, suffixes in _SUFFIXES.items():
        if suffix in suffixes.split():
            return kind
    raise InputError(
        "the format is unknown. Give a .npy or .csv file, an image, a VTK, XDMF or gmsh file with "
        "a field, or the folder of a run."
    )


def frames_in(folder: Path) -> Path:
    """The field file of an earlier run."""
    for path in (folder / name for name in _FRAMES):
        if path.exists():
            return path
    for mean in folder.glob("mean.[vxb]*"):
        raise InputError(f"an ensemble has no last state. To start from its mean, name {mean}.")
    raise InputError(
        f"the folder has no field file, such as {_FRAMES[0]}. Name one that `run` wrote, with an "
        'output.format other than "none".'
    )


def doubts_about_run(folder: Path) -> list[str]:
    if has_finished(folder):
        return []
    return ["that run has not finished. Its last frame is used."]


def doubts_about_range(levels: AnyArray, scale: tuple[float, float, float]) -> list[str]:
    """A `range` is of little use for whole numbers with no white, or that stay far below it."""
    low, high, white = scale
    # A wider range, such as the one that is advised, is taken to allow for that.
    if white >= 255 and 0.5 <= abs(high - low) <= 2 and levels.min() < levels.max() < white / 16:
        top = float(levels.max())
        reached, needed = (low + (high - low) * share for share in (top / white, white / top))
        return [
            f"its brightest pixel is {top:g} and white is {white:g}, as in a mask or a camera's "
            f"raw data, so the start only reaches {reached:.3g}. For that pixel to give {high:g}, "
            f"give range = [{low:g}, {needed:.10g}]."
        ]
    if levels.dtype.kind == "f" or white != 1 or 0 <= levels.min() <= levels.max() <= 1:
        return []
    ends = [low + (high - low) * float(level) for level in (levels.min(), levels.max())]
    return [
        f"its pixels are numbers with no white, so range gives the values at 0 and at 1, and the "
        f"start runs from {ends[0]:g} to {ends[1]:g}. If that is not meant, save it with 8 or 16 "
        "bits and no sign."
    ] * bool((low, high) != (0, 1) and abs(high - low) >= 0.5)


def read_array(path: Path) -> AnyArray:
    try:
        mapped = np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # a damaged header fails in many ways
        raise InputError(
            f"it is not a whole array of numbers ({shorten(error)}). Save it again, with "
            "numpy.save(name, numpy.asarray(u, float))."
        ) from None
    with path.open("rb") as file:
        file.seek(mapped.offset + mapped.nbytes)
        if file.read(6) == np.lib.format.MAGIC_PREFIX:
            raise InputError("it holds several arrays, one after another. Save one alone.")
    return mapped if mapped.nbytes > _MAPPED_BYTES else np.array(mapped)


def read_image(path: Path, span: Any, dim: int) -> tuple[AnyArray, tuple[float, float, float]]:
    """Grey levels as [x, y] or [x, y, page], with y upward, and the `Raster.scale` that gives
    them their `span`."""
    span = (0, 1) if span is None else span
    is_pair = isinstance(span, list | tuple | np.ndarray) and len(span) == 2
    if not is_pair or not all(isinstance(end, Real) and math.isfinite(end) for end in span):
        raise InputError(f"range = {shorten(span)}: give black's number and white's, like [-1, 1].")
    try:
        with path.open("rb") as file:
            head = file.read(1024)
        if head[:2] in (b"II", b"MM"):
            from dolfinx_tamed.reading import tiff  # slow to import

            levels, white = tiff.read(path)
        else:
            levels, white = _picture(path, head)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"it is no whole image ({shorten(error)}). Save it as PNG.") from None
    levels = levels.reshape(-1, *levels.shape[-2:])
    if dim == 2 and len(levels) > 1:
        raise InputError(f"it holds {len(levels)} images, and the mesh is 2D. Save one alone.")
    if dim != 2 and (dim == 1 or len(levels) == 1):
        raise InputError(
            f"an image needs a flat 2D mesh, and this one is {dim}D. Use a .npy file"
            + (", or a TIFF with a grey page for each z." if dim == 3 else ".")
        )
    levels = levels[:, ::-1].T
    return levels if dim == 3 else levels[..., 0], (float(span[0]), float(span[1]), white)


def _picture(path: Path, head: bytes) -> pixels.Grey:
    """Any but a TIFF. Pillow would cut colours of 16 bits to 8."""
    from PIL import Image  # slow to import

    with Image.open(path, formats=_IMAGES) as file:
        if file.format != "MPO" and (pages := getattr(file, "n_frames", 1)) > 1:
            raise InputError(f"it holds {pages} images. Save one alone, or the stack as a TIFF.")
        if file.format == "PNG" and head[_PNG_DEPTH] == 16:
            from imagecodecs import png_decode

            grey = pixels.of_samples(np.atleast_3d(png_decode(path.read_bytes())), 65535)
        elif head[:2] in (b"P3", b"P6") and int(re.sub(rb"#.*", b"", head).split()[3]) > 255:
            raise InputError("its colours have over 8 bits. Save it as PNG or TIFF.")
        elif file.mode[0] in "IF":
            grey = pixels.Grey(np.asarray(file), 1 if file.mode == "F" else 65535)
        else:
            grey = pixels.of_bytes(file)
        return pixels.upright(grey, file.getexif().get(pixels.ORIENTATION, 1))
