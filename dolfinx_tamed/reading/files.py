"""Telling what a file of initial data is, and reading arrays and images."""

import math
import os
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.meshes.readers.text import is_lfs_pointer
from dolfinx_tamed.reading.source import Array

_SUFFIXES = {
    "array": ".npy",
    "table": ".csv .tsv .txt .dat",
    "image": ".png .jpg .jpeg .tif .tiff .bmp .gif .pgm .pbm .ppm .webp",
    "mesh": ".vtu .vtk .vti .vtp .vtr .vts .pvtu .xdmf .xmf .msh .vtkhdf .bp",
}
_IMAGES = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "PPM", "WEBP")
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
        "a point field, or the folder of a run."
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


def read_array(path: Path) -> Array:
    try:
        mapped = np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # a damaged header fails in many ways
        raise InputError(
            f"it is not a whole array of numbers ({shorten(error)}). Save it again, with "
            "numpy.save(name, numpy.asarray(u, float))."
        ) from None
    return mapped if mapped.nbytes > _MAPPED_BYTES else np.array(mapped)


def read_image(path: Path, span: Any, dim: int) -> tuple[Array, tuple[float, float, float]]:
    """Grey levels as [x, y], with y upward, and the `Raster.scale` that gives them their `span`."""
    from PIL import Image, ImageOps  # slow to import

    span = (0, 1) if span is None else span
    is_pair = isinstance(span, list | tuple | np.ndarray) and len(span) == 2
    if not is_pair or not all(isinstance(end, Real) and math.isfinite(end) for end in span):
        raise InputError(f"range = {shorten(span)}: give black's number and white's, like [-1, 1].")
    try:
        with Image.open(path, formats=_IMAGES) as file:
            pages = 1 if file.format == "MPO" else getattr(file, "n_frames", 1)
            image = ImageOps.exif_transpose(file)
            # Floats and the 32-bit integers of a TIFF have no white, and are taken as they are.
            has_no_white = image.mode == "F" or (image.mode == "I" and file.format == "TIFF")
        if image.mode[0] in "IF":
            white = 1 if has_no_white else 65535
        else:
            if image.has_transparency_data:
                paper = Image.new("RGBA", image.size, "white")
                image = Image.alpha_composite(paper, image.convert("RGBA"))
            image, white = image.convert("L"), 255
    except Exception as error:
        raise InputError(f"it is no whole image ({shorten(error)}). Save it as PNG.") from None
    if pages > 1:
        raise InputError(f"it holds {pages} images. Save one alone, or the stack as a .npy file.")
    if dim != 2:
        raise InputError(f"an image needs a flat 2D mesh, and this one is {dim}D. Use a .npy file.")
    return np.asarray(image)[::-1].T, (float(span[0]), float(span[1]), white)
