"""A large curved surface, as a coarser one whose vertices are some of its points.

This is vertex clustering: a box's first point stands for all in that box, and a triangle stays if
its corners are in three boxes.
"""

import tempfile
from typing import IO, Any

import numpy as np

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.plots.streaming.sampled import Box, pieces_of, shape_of
from dolfinx_tamed.reading.source import Source


def coarsened(
    source: Source, box: Box, chunk: int, most: int
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The rising numbers of at most `most` points, those points, and triangles of them."""
    boxes = (most / 4) ** 1.5  # a sphere meets about 4.7 n² of n³
    with tempfile.TemporaryFile(prefix="dolfinx-tamed-") as file:
        while (found := _cluster(source, box, int(boxes), chunk, most, file)) is None:
            boxes *= 0.6
        keys, numbers, x = found
        pieces = pieces_of(2, source.cells.read(0, 1).shape[1])
        triangles: list[Any] = [np.zeros(0, int)]  # each as one number
        order, shape = np.argsort(numbers), (len(keys),) * 3
        place = np.argsort(order)
        for cells in source.cell_chunks(max(chunk // len(pieces), 1)):
            mapped = np.memmap(file, np.int32, "r", shape=(source.points.count,))
            corners = np.sort(mapped.take(cells[:, pieces].reshape(-1, 3)), axis=1)
            corners = corners[np.diff(corners, axis=1).all(axis=1)]
            triangles.append(np.ravel_multi_index(place[np.searchsorted(keys, corners.T)], shape))
            if sum(map(len, triangles[1:])) > most:
                triangles = [np.unique(np.concatenate(triangles))]
    cells = np.column_stack(np.unravel_index(np.unique(np.concatenate(triangles)), shape))
    return numbers[order], x[order], cells


def _cluster(
    source: Source, box: Box, boxes: int, chunk: int, most: int, file: IO[bytes]
) -> tuple[AnyArray, AnyArray, AnyArray] | None:
    """Write each point's box. Returns the boxes in use and their first points, if few enough."""
    shape = np.array(shape_of(box.high - box.low, boxes))
    keys, numbers, points = np.zeros(0, np.int32), np.zeros(0, int), np.zeros((0, 3))
    file.seek(0)
    for start, x in source.points.chunks(chunk):
        places = np.rint((x - box.low) / (box.high - box.low) * (shape - 1)).astype(int)
        own = np.ravel_multi_index(tuple(places.T), tuple(shape)).astype(np.int32)
        file.write(own.tobytes())
        keys, first = np.unique(np.concatenate([keys, own]), return_index=True)
        if len(keys) > max(most, 27):
            return None
        numbers = np.concatenate([numbers, start + np.arange(len(x))])[first]
        points = np.vstack([points, x])[first]
    file.flush()
    return keys, numbers, points
