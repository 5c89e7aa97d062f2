"""Many fields on the outside of one body, for the price of one rendering.

VTK draws the mesh once, with each triangle's number as its colour. A pixel is then a known mean of
three nodal values, so a panel is only arithmetic.
"""

from typing import Any

import numpy as np
import pyvista

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.plots import scene, surfaces
from dolfinx_tamed.plots.frames import Frame


class Outside:
    """What each pixel of a square shows of a solid or of a curved surface.

    Attributes:
        covered: Which pixels show the mesh.
        light: How bright each of those is.
    """

    def __init__(self, frame: Frame, side: int) -> None:
        factors, self.notes = scene.stretching(frame.grid, 3)
        x, triangles, nodes = _surface(scene.centred(frame.grid, factors))
        right = np.cross([0, 0, 1], scene.VIEW)
        axes = np.array([right, np.cross(scene.VIEW, right), scene.VIEW])
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        seen = x @ axes.T
        if len(x):
            seen -= (seen.min(axis=0) + seen.max(axis=0)) / 2
            seen /= 2.04 * abs(seen[:, :2]).max()
        numbers = _rendered(seen, triangles, side)
        self.covered = numbers >= 0
        corners = triangles[numbers[self.covered]]
        row, column = np.nonzero(self.covered)
        at = np.column_stack([column + 0.5, side - row - 0.5]) / side - 0.5
        self._nodes, self._weights = nodes[corners].T, _shares(seen[corners, :2] - at[:, None]).T
        normals = np.cross(*(seen[corners[:, k]] - seen[corners[:, 0]] for k in (1, 2)))
        facing = abs(normals @ [-0.3, 0.3, 0.905]) / np.linalg.norm(normals, axis=1).clip(1e-300)
        self.light = 0.55 + 0.45 * facing

    def values(self, frame: Frame) -> AnyArray:
        u = np.asarray(frame.grid["u"])
        with np.errstate(all="ignore"):
            return np.asarray((u[self._nodes] * self._weights).sum(axis=0))

    def image(self, colours: AnyArray) -> AnyArray:
        """From the red, green and blue of each covered pixel, between 0 and 1."""
        image = np.full((*self.covered.shape, 3), 255, np.uint8)
        image[self.covered] = 255 * colours * self.light[:, None]
        return image


def _surface(grid: Any) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Points and triangles, and each point's number in the grid."""
    grid["node"] = np.arange(grid.n_points)
    if isinstance(grid, pyvista.ImageData):
        grid = (
            grid.threshold(scalars="u", all_scalars=True) if np.isfinite(grid["u"]).any() else None
        )
    if grid is None or not grid.n_cells:
        return np.zeros((0, 3)), np.zeros((0, 3), int), np.zeros(0, int)
    hull = surfaces.hull(grid).triangulate()
    return np.asarray(hull.points, float), hull.regular_faces, np.asarray(hull["node"])


def _rendered(x: AnyArray, triangles: AnyArray, side: int) -> AnyArray:
    """The triangle in front at each pixel of the unit square about the origin, or -1."""
    if not len(triangles):
        return np.full((side, side), -1)
    mesh = pyvista.PolyData.from_regular_faces(x, triangles)
    codes = np.arange(1, len(triangles) + 1, dtype="<u4")
    mesh.cell_data["code"] = codes.view(np.uint8).reshape(-1, 4)[:, :3]
    plotter = scene.window([side, side])
    plotter.disable_anti_aliasing()  # which would mix the numbers
    plotter.set_background("black")
    plotter.add_mesh(mesh, scalars="code", preference="cell", rgb=True, lighting=False)
    plotter.camera_position = [(0, 0, 3 + x[:, 2].max()), (0, 0, 0), (0, 1, 0)]
    plotter.enable_parallel_projection()
    plotter.camera.parallel_scale = 0.5
    plotter.reset_camera_clipping_range()
    pixels = plotter.screenshot(return_img=True)
    plotter.close()
    return np.asarray(pixels[..., :3] @ np.array([1, 2**8, 2**16]) - 1)


def _shares(corners: AnyArray) -> AnyArray:
    """The barycentric coordinates of the origin, in triangles [pixel, corner, axis]."""
    a, b = np.roll(corners, 1, axis=1), np.roll(corners, 2, axis=1)
    areas = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    areas = (areas * np.sign(areas.sum(axis=1, keepdims=True))).clip(1e-300)
    return np.asarray(areas / areas.sum(axis=1, keepdims=True))
