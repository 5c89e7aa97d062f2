"""Small pictures of many fields on one mesh, for the price of one rendering.

VTK draws the mesh once, with each triangle's number as its colour. A pixel is then a known mean of
three nodal values, so a panel is only arithmetic.
"""

from typing import Any

import numpy as np
import pyvista
from numpy.typing import NDArray

from dolfinx_tamed.plots import scene, surfaces
from dolfinx_tamed.plots.frames import Frame

type Array = NDArray[Any]


class Pixels:
    """What each pixel of a square shows of a frame: in 3D, its middle slice or else its outside.

    Attributes:
        covered: Which pixels show the mesh.
        light: How bright each of those is.
    """

    def __init__(self, frame: Frame, side: int, outside: bool = False) -> None:
        self._of_cut = frame.cut is not None and not outside
        source = frame.cut if self._of_cut else frame.grid
        factors, self.captions = scene.stretching(frame.grid, 3 if frame.is_curved else frame.dim)
        grid = scene.centred(source, factors)
        x, triangles, nodes, weights = _surface(grid, frame.dim == 3, outside)
        is_solid = frame.is_curved or (outside and frame.dim == 3)
        axes = _axes(x, is_solid)
        seen = x @ axes.T
        if len(x):
            seen -= (seen.min(axis=0) + seen.max(axis=0)) / 2
            seen /= 2.04 * abs(seen[:, :2]).max()
        numbers = _rendered(seen, triangles, side)
        self.covered = numbers >= 0
        corners = triangles[numbers[self.covered]]
        row, column = np.nonzero(self.covered)
        at = np.column_stack([column + 0.5, side - row - 0.5]) / side - 0.5
        shares = _shares(seen[corners, :2] - at[:, None])
        self._nodes = nodes[corners].reshape(len(at), 3 * nodes.shape[1]).T
        self._weights = (shares[..., None] * weights[corners]).reshape(self._nodes.T.shape).T
        normals = np.cross(*(seen[corners[:, k]] - seen[corners[:, 0]] for k in (1, 2)))
        facing = abs(normals @ [-0.3, 0.3, 0.905]) / np.linalg.norm(normals, axis=1).clip(1e-300)
        self.light = 0.55 + 0.45 * facing if is_solid else np.ones(len(at))

    def values(self, frame: Frame) -> Array:
        u = np.asarray((frame.cut if self._of_cut else frame.grid)["u"])
        with np.errstate(all="ignore"):
            return np.asarray((u[self._nodes] * self._weights).sum(axis=0))

    def image(self, colours: Array) -> Array:
        """From the red, green and blue of each covered pixel, between 0 and 1."""
        image = np.full((*self.covered.shape, 3), 255, np.uint8)
        image[self.covered] = 255 * colours * self.light[:, None]
        return image


def _surface(grid: Any, is_3d: bool, outside: bool) -> tuple[Array, Array, Array, Array]:
    """Points and triangles, and each point as a weighted sum of the grid's points."""
    grid["node"] = np.arange(grid.n_points)
    is_image = isinstance(grid, pyvista.ImageData)
    if is_3d and not outside and not is_image:
        return _slice(np.asarray(grid.points), grid.cell_connectivity.reshape(-1, 4))
    if is_image:
        grid = (
            grid.threshold(scalars="u", all_scalars=True) if np.isfinite(grid["u"]).any() else None
        )
    if grid is None or not grid.n_cells:
        return np.zeros((0, 3)), np.zeros((0, 3), int), np.zeros((0, 1), int), np.zeros((0, 1))
    hull = surfaces.hull(grid).triangulate()
    nodes = np.asarray(hull["node"])[:, None]
    return np.asarray(hull.points, float), hull.regular_faces, nodes, np.ones(nodes.shape)


def _slice(x: Array, cells: Array) -> tuple[Array, Array, Array, Array]:
    """Where tetrahedra cross z = 0. Each has four points there, of which two may be the same."""
    z = x[:, 2] - 1e-7 * x[:, 2].max()
    cells = cells[(z[cells] > 0).sum(axis=1) % 4 > 0]
    cells = np.take_along_axis(cells, np.argsort(z[cells], axis=1), axis=1)
    by_count_above = np.array(
        [
            [(0, 3), (1, 3), (2, 3), (2, 3)],
            [(0, 2), (0, 3), (1, 3), (1, 2)],
            [(0, 1), (0, 2), (0, 3), (0, 3)],
        ]
    )
    edges = by_count_above[(z[cells] > 0).sum(axis=1) - 1].reshape(-1, 8)
    nodes = np.take_along_axis(cells, edges, axis=1).reshape(-1, 2)
    weights = abs(z[nodes[:, ::-1]]) / abs(z[nodes]).sum(axis=1, keepdims=True)
    triangles = np.arange(len(nodes)).reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    return (x[nodes] * weights[..., None]).sum(axis=1), triangles, nodes, weights


def _axes(x: Array, is_solid: bool) -> Array:
    """The directions to the right, upwards, and towards the eye."""
    if is_solid:
        right = np.cross([0, 0, 1], scene.VIEW)
        axes = np.array([right, np.cross(scene.VIEW, right), scene.VIEW])
        return np.asarray(axes / np.linalg.norm(axes, axis=1, keepdims=True))
    normal = 2 - int(np.argmin(np.ptp(x, axis=0)[::-1])) if len(x) else 2
    return np.eye(3)[[*np.delete(np.arange(3), normal), normal]]


def _rendered(x: Array, triangles: Array, side: int) -> Array:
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


def _shares(corners: Array) -> Array:
    """The barycentric coordinates of the origin, in triangles [pixel, corner, axis]."""
    a, b = np.roll(corners, 1, axis=1), np.roll(corners, 2, axis=1)
    areas = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    areas = (areas * np.sign(areas.sum(axis=1, keepdims=True))).clip(1e-300)
    return np.asarray(areas / areas.sum(axis=1, keepdims=True))
