"""Finding the cell around each point of a regular grid, as the cells stream past."""

import numpy as np

from dolfinx_tamed.arrays import AnyArray

# In barycentric coordinates. A sample on a facet must not fall between its two cells.
_SLACK = 1e-6


class Samples:
    """A grid on the unit box. Along an axis with one sample, that is in the middle.

    Attributes:
        nodes: For each corner of the cell around each sample, its point, with the nearest first.
            They are -1 outside the mesh.
        weights: Those of the corners but the first.
    """

    def __init__(self, shape: tuple[int, ...], chunk: int) -> None:
        self.shape, self._chunk, size = shape, chunk, int(np.prod(shape))
        self.nodes = np.full((len(shape) + 1, size), -1)
        self.weights = np.zeros((len(shape), size), np.float32)
        self._last = np.array(shape)[:, None] - 1
        self._scale = np.maximum(self._last, 1).astype(float)
        self._origin = np.where(self._last == 0, 0.5, 0)

    def add_points(self, first: int, x: AnyArray) -> None:
        """Give samples a point within half a step, so that no wall is too thin to be seen.

        Call it before `add_cells`, which overrules it inside the mesh. `x` is [axis, point].
        """
        places = np.rint(x * self._last).astype(int)
        self.nodes[:, np.ravel_multi_index(tuple(places), self.shape)] = first + np.arange(len(x.T))

    def add_cells(self, cells: AnyArray, x: AnyArray) -> None:
        """The cells are [corner, cell], and `x` is [axis, corner, cell]."""
        low = np.ceil((x.min(axis=1) - self._origin) * self._scale - _SLACK).clip(0)
        high = np.floor((x.max(axis=1) - self._origin) * self._scale + _SLACK).clip(
            None, self._last
        )
        kept = np.flatnonzero((high >= low).all(axis=0))
        cells, low = cells[:, kept], low[:, kept].astype(int)
        sides = high[:, kept].astype(int) - low + 1
        corners = (x[:, :, kept] - self._origin[..., None]) * self._scale[..., None]
        inverse = _inverse(corners[:, 1:] - corners[:, :1])
        counts = sides.prod(axis=0)
        ends = np.cumsum(counts)
        # The samples in the cells' bounding boxes, in chunks, since one cell may hold them all.
        for start in range(0, total := int(counts.sum()), self._chunk):
            number = np.arange(start, min(start + self._chunk, total))
            cell = np.searchsorted(ends, number, side="right")
            rest, places = ends[cell] - 1 - number, low[:, cell]
            for axis, side in enumerate(sides):
                rest, step = np.divmod(rest, side[cell])
                places[axis] += step
            shares = np.einsum("ijc,jc->ic", inverse[..., cell], places - corners[:, 0, cell])
            shares = np.vstack([1 - shares.sum(axis=0), shares])
            inside = np.flatnonzero(shares.min(axis=0) >= -_SLACK)
            self._keep(places[:, inside], cells[:, cell[inside]], shares[:, inside])

    def _keep(self, places: AnyArray, cells: AnyArray, shares: AnyArray) -> None:
        samples, order = np.ravel_multi_index(tuple(places), self.shape), np.argsort(-shares, 0)
        self.nodes[:, samples] = np.take_along_axis(cells, order, 0)
        # On a facet where the field is constant, a sample gets that value to the bit.
        shares = np.take_along_axis(shares, order[1:], 0)
        self.weights[:, samples] = np.where(shares > _SLACK, shares, 0)


def _inverse(edges: AnyArray) -> AnyArray:
    """Of matrices [row, column, cell], with NaN for a cell that has no volume."""
    if len(edges) == 3:
        a, b, c = edges.swapaxes(0, 1)
        adjugate = np.array([np.cross(*pair, axis=0) for pair in ((b, c), (c, a), (a, b))])
    elif len(edges) == 2:
        adjugate = np.array([[edges[1, 1], -edges[0, 1]], [-edges[1, 0], edges[0, 0]]])
    else:
        adjugate = np.ones_like(edges)
    determinant = (adjugate[0] * edges[:, 0]).sum(axis=0)
    return adjugate / np.where(determinant == 0, np.nan, determinant)
