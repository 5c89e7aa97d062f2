"""What is drawn of a grid: its level surface and its hull.

A grid is of cells, or an image of samples that are NaN outside the mesh.
"""

from typing import Any

import numpy as np
import pyvista
from scipy import ndimage

# Blurring by this many samples smooths away the steps of a boundary, and a wall that is one
# sample thick still reaches `_INSIDE`.
_BLUR, _INSIDE = 0.85, 0.45
# Each step between samples that crosses the level costs about 1 kB to draw.
_MAX_CROSSINGS = 150_000


def thinned(image: Any, level: float) -> Any:
    """Fewer samples of a field so rough that its level surface would fill the memory."""
    values = _cube(image, image["u"])
    sides = np.sign(values - level)
    crossings = sum(np.count_nonzero(abs(np.diff(sides, axis=k)) == 2) for k in range(3))
    if crossings <= _MAX_CROSSINGS:
        return image
    old = np.array(image.dimensions)
    new = np.maximum(old * (_MAX_CROSSINGS / crossings) ** (1 / 3), 2).astype(int)
    kept = [np.linspace(0, m - 1, n).round().astype(int) for m, n in zip(old, new, strict=True)]
    spacing = (old - 1) / (new - 1) * image.spacing
    fewer = pyvista.ImageData(dimensions=new, spacing=spacing, origin=image.origin)
    fewer["u"] = values[np.ix_(*kept[::-1])].ravel()
    return fewer


def level_surface(grid: Any, level: float) -> Any:
    """It leaves out a boundary that is held at the level, which would hide all the rest."""
    off_level = grid["u"] != level
    if not isinstance(grid, pyvista.ImageData):
        inner = grid if off_level.all() else grid.extract_points(off_level, adjacent_cells=False)
        return inner.contour([level], "u") if inner.n_cells else inner
    known = _cube(grid, off_level & np.isfinite(grid["u"]))
    if not known.any():
        return pyvista.PolyData()
    # The values, at most 1, go on a little past the boundary. The surface is trimmed to it.
    image, inside = grid.copy(), _blurred(known)
    if not known.all():
        nearest = ndimage.distance_transform_edt(~known, None, False, True)
        image["u"] = np.where(inside > 1e-3, _cube(grid, grid["u"])[tuple(nearest)], 2).ravel()
    image["inside"] = inside.ravel()
    surface = image.contour([level], "u")
    if not surface.n_points:
        return surface
    return surface.clip_scalar(scalars="inside", value=_INSIDE, invert=False)


def hull(grid: Any) -> Any:
    if not isinstance(grid, pyvista.ImageData):
        return grid.extract_surface(algorithm="dataset_surface")
    inside = np.pad(_blurred(_cube(grid, ~np.isnan(grid["u"]))), 1)
    origin = np.subtract(grid.origin, grid.spacing)
    image = pyvista.ImageData(dimensions=inside.shape[::-1], spacing=grid.spacing, origin=origin)
    image["inside"] = inside.ravel()
    return image.contour([_INSIDE], "inside")


def _cube(image: Any, values: Any) -> Any:
    return np.asarray(values).reshape(image.dimensions[::-1])


def _blurred(mask: Any) -> Any:
    return ndimage.gaussian_filter(mask.astype(np.float32), _BLUR, mode="nearest")
