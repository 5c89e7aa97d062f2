"""What is drawn of a grid: its level surface, its hull, and its flat part with an outline.

A grid is of cells, or an image of samples that are NaN outside the mesh.
"""

from typing import Any

import numpy as np
import pyvista
from scipy import ndimage

# Blurring by this many samples smooths away the steps of a boundary, and a wall that is one
# sample thick still reaches `_INSIDE`.
_BLUR, _INSIDE = 0.85, 0.45


def level_surface(grid: Any, level: float) -> Any:
    """It leaves out a boundary that is held at the level, which would hide all the rest."""
    off_level = grid["u"] != level
    if not isinstance(grid, pyvista.ImageData):
        inner = grid if off_level.all() else grid.extract_points(off_level, adjacent_cells=False)
        return inner.contour([level], "u") if inner.n_cells else inner
    known = _cube(grid, off_level & np.isfinite(grid["u"]))
    if not known.any():
        return pyvista.PolyData()
    # The values go on past the boundary, and the surface is then trimmed to it.
    image = grid.copy()
    if not known.all():
        nearest = ndimage.distance_transform_edt(~known, None, False, True)
        image["u"] = _cube(grid, grid["u"])[tuple(nearest)].ravel()
    image["inside"] = _blurred(known).ravel()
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


def flat_part(grid: Any) -> Any:
    """Of a flat image, the squares whose corners are all in the mesh."""
    if not isinstance(grid, pyvista.ImageData):
        return grid
    inside = np.flatnonzero(~np.isnan(grid["u"]))
    if not inside.size:
        return pyvista.PolyData()
    return grid.extract_points(inside, adjacent_cells=False)


def _cube(image: Any, values: Any) -> Any:
    return np.asarray(values).reshape(image.dimensions[::-1])


def _blurred(mask: Any) -> Any:
    return ndimage.gaussian_filter(mask.astype(np.float32), _BLUR, mode="nearest")
