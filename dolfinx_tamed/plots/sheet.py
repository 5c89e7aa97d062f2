"""A figure that is made to fit around panels of given sizes.

Matplotlib's layouts fit the panels into the figure, and then cut off or overlap the labels of
those whose shape is fixed.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.plots.layout import PaperFigure

type Size = tuple[float, float]  # the width and height in inches

_PAD = 0.08  # inches, around each panel's labels


class Sheet:
    """Add the panels, draw in them, and then arrange them."""

    def __init__(self, dpi: float) -> None:
        self.figure = PaperFigure((1, 1), dpi)  # its coordinates are then inches
        self.figure.set_layout_engine("none")
        self._blocks: list[tuple[list[Axes], int]] = []

    def add(self, sizes: Sequence[Size], columns: int) -> list[Axes]:
        """A block of panels, by rows, to the right of the earlier blocks."""
        panels = [self.figure.add_axes((0, 0, *size)) for size in sizes]
        self._blocks.append((panels, columns))
        return panels

    def arrange(self) -> None:
        """Under the figure's text, if it has one. The blocks are centred in height."""
        canvas: Any = FigureCanvasAgg(self.figure)
        renderer, dpi = canvas.get_renderer(), self.figure.dpi
        blocks = [_tiled(panels, columns, renderer) for panels, columns in self._blocks]
        extents = [text.get_window_extent(renderer) for text in self.figure.texts]
        texts = [np.divide(extent.size, dpi) + _PAD for extent in extents]
        text_width, text_height = np.max([(0, 0), *texts], axis=0)
        sizes = np.array([size for _, size in blocks])
        width, height = sizes[:, 0].sum(), sizes[:, 1].max()
        whole = np.ceil(np.array([max(width, text_width), height + text_height]) * dpi) / dpi
        left = (whole[0] - width) / 2
        for (panels, _), (boxes, size) in zip(self._blocks, blocks, strict=True):
            boxes[:, :2] += left, (height - size[1]) / 2
            left += size[0]
            for axes, box in zip(panels, boxes / np.tile(whole, 2), strict=True):
                axes.set_position(tuple(box))
        self.figure.set_size_inches(*whole)
        for text in self.figure.texts:
            text.set(position=(0.5, 1 - _PAD / whole[1]), ha="center", va="top")


def _tiled(panels: list[Axes], columns: int, renderer: Any) -> tuple[AnyArray, AnyArray]:
    """Each panel's left, bottom, width and height in the block, and the size of that."""
    sizes = np.array([axes.get_position().size for axes in panels])
    labelled: list[Any] = [axes.get_tightbbox(renderer) for axes in panels]
    corners = np.array([box.get_points() for box in labelled]) / renderer.dpi
    before, after = sizes / 2 - corners[:, 0] + _PAD, corners[:, 1] - sizes / 2 + _PAD
    row, column = np.divmod(np.arange(len(panels)), columns)
    middles, reach = np.zeros_like(sizes), np.zeros(2)
    for axis, places in enumerate([column, row.max() - row]):
        for place in range(places.max() + 1):
            line = places == place
            middles[line, axis] = middle = reach[axis] + before[line, axis].max()
            reach[axis] = middle + after[line, axis].max()
    return np.hstack([middles - sizes / 2, sizes]), reach
