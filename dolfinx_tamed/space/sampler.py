"""The values that a user's `fem.Function` has now, at any points of this rank's cells."""

import weakref
import zlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem, geometry
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.space.cell_maps import edges_of, holds

_CHUNK = 1 << 14  # points that are located at once, which bounds the memory
_KEPT = 8  # sets of points, such as the nodes of each level


class Sampler:
    """Where the function jumps, it gives the mean over the cells that meet there, by their volume.

    That keeps the integral of a piecewise constant, and no partition changes it.
    """

    def __init__(self, function: fem.Function, component: int = 0) -> None:
        # SymPy's cache keeps a tree long after its use, and with it this object. A process has only
        # about 2,000 communicators for its functions.
        self._function, self._component = weakref.ref(function), component
        self._places: dict[bytes, tuple[Array, NDArray[np.int32], NDArray[np.int32], Array]] = {}
        self._values: dict[bytes, Array] = {}
        self._version = -1
        self._shared: dict[bytes, float] = {}
        weakref.finalize(function, _release, weakref.ref(self))

    @property
    def function(self) -> Any:
        return self._function()

    @property
    def _mesh(self) -> Any:
        return self.function.function_space.mesh

    def __call__(self, *coordinates: Any) -> Array:
        rows = np.broadcast_arrays(*coordinates)
        shape = rows[0].shape
        # Along an axis that only broadcasting made, the points repeat.
        distinct = tuple(
            slice(None if any(r.strides[k] for r in rows) else 1) for k in range(len(shape))
        )
        points = np.stack([row[distinct] for row in rows], axis=-1).astype(float)
        values = self._at(points.reshape(-1, 3))
        return np.broadcast_to(values.reshape(points.shape[:-1]), shape)

    def share(self, points: Array, total: Callable[[Array], Array]) -> None:
        """Agree on the values at these rows. `total` sums each column over the ranks."""
        totals = total(np.array(self._sums(points), float))
        with np.errstate(all="ignore"):
            agreed = dict(zip(map(np.ndarray.tobytes, points), totals[0] / totals[1], strict=True))
        if not agreed.items() <= self._shared.items():
            self._shared |= agreed
            self._values.clear()

    def _at(self, points: Array) -> Array:
        if (version := zlib.crc32(self.function.x.array)) != self._version:
            self._values, self._version = {}, version
        if (key := points.tobytes()) not in self._values:
            sums, weights = self._sums(points)
            with np.errstate(all="ignore"):
                values = sums / weights
            if self._shared:
                from scipy.spatial import KDTree  # slow to import

                known = np.frombuffer(b"".join(self._shared)).reshape(-1, 3)
                tree, agreed = KDTree(known), np.array(list(self._shared.values()))
                distance, nearest = tree.query(points, distance_upper_bound=self._slack)
                # A point of another rank's cells has to make do with the nearest that is known.
                nearest[weights == 0] = tree.query(points[weights == 0])[1]
                elsewhere = np.isfinite(distance) | (weights == 0)
                values[elsewhere] = agreed[nearest[elsewhere]]
            _keep(self._values, key, values)
        return self._values[key]

    def _sums(self, points: Array) -> tuple[Array, Array]:
        """Over the owned cells that hold each point: Σ volume × value, and Σ volume."""
        if (key := points.tobytes()) not in self._places:
            starts = range(0, max(len(points), 1), _CHUNK)
            chunks = [self._locate(points[k : k + _CHUNK], k) for k in starts]
            which, cells, volumes = map(np.concatenate, zip(*chunks, strict=True))
            _keep(self._places, key, (points[which], which, cells, volumes))
        x, which, cells, volumes = self._places[key]
        values = (
            self.function.eval(x, cells).reshape(len(x), -1)[:, self._component] if len(x) else 0
        )
        return np.bincount(which, volumes * values, len(points)), np.bincount(
            which, volumes, len(points)
        )

    def _locate(self, points: Array, first: int) -> tuple[Any, Any, Any]:
        """Pairs of a point and a cell that holds it, with the cell's volume."""
        if not len(points) or self._tree is None:
            return np.empty(0, int), np.empty(0, np.int32), np.empty(0)
        candidates = geometry.compute_collisions_points(self._tree, points)
        which, cells = np.arange(len(points)).repeat(np.diff(candidates.offsets)), candidates.array
        inside, _ = holds(self._mesh, cells, points[which], self._slack)
        edges = edges_of(self._mesh, cells[inside])
        volumes = abs(np.linalg.qr(edges.mT, "r").diagonal(0, 1, 2).prod(axis=1))
        return first + which[inside], cells[inside], volumes

    @cached_property
    def _slack(self) -> float:
        """The rounding error of a coordinate."""
        return 1e-14 * float(abs(self._mesh.geometry.x).max(initial=1e-100))

    @cached_property
    def _tree(self) -> Any:
        dim = self._mesh.topology.dim
        cells = np.arange(self._mesh.topology.index_map(dim).size_local, dtype=np.int32)
        if not len(cells):
            return None
        # Boxes around the points of a curved cell miss part of its bulge.
        curved = self._mesh.geometry.cmaps[0].degree > 1
        padding = 0.1 * self._mesh.h(dim, cells).max() if curved else self._slack
        return geometry.bb_tree(self._mesh, dim, padding=padding, entities=cells)


def _release(reference: weakref.ref[Sampler]) -> None:
    if (sampler := reference()) is not None:
        vars(sampler).clear()


def _keep(cache: dict[bytes, Any], key: bytes, value: Any) -> None:
    cache[key] = value
    if len(cache) > _KEPT:
        del cache[next(iter(cache))]
