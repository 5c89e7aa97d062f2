"""What the Matplotlib figures share."""

import io
import math
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure


class PaperFigure(Figure):
    """It saves with the fonts that journals ask for, and shows in Jupyter without pyplot."""

    def savefig(self, fname: Any, **options: Any) -> None:
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):  # TrueType
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        return as_png(self)


def as_png(figure: Figure) -> bytes:
    figure.savefig(stream := io.BytesIO(), format="png")
    return stream.getvalue()


def grid(
    count: int, columns: int = 3, size: tuple[float, float] = (3.8, 2.7)
) -> tuple[Figure, list[Axes]]:
    columns = min(columns * math.ceil(math.sqrt(count / columns / 8)), count)
    rows = math.ceil(count / columns)
    figure = PaperFigure(
        (max(size[0] * columns, 5.5), max(size[1] * rows, 3.6)), 130, layout="constrained"
    )
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def label(axes: Axes, x: str, y: str) -> None:
    # An observable's name is text, even if it looks like TeX.
    axes.set_xlabel(x[:60], parse_math=False)
    axes.set_ylabel(y[:60], parse_math=False)
    axes.grid(alpha=0.25)


def numbers(values: Any) -> Any:
    """An array, with JSON's null as NaN."""
    return np.array(values, dtype=float)
