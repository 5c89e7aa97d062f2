"""A colour bar, and the titles that go with a field's picture."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize

from dolfinx_tamed.plots.colour_scale import ColourScale
from dolfinx_tamed.plots.ruler import Ruler
from dolfinx_tamed.plots.sheet import Size

_THICKNESS, _GAP, _UNDER_LABELS = 0.14, 0.15, 0.7  # inches
_ARROWS = {(False, False): "neither", (True, False): "min", (False, True): "max"}


def add_bar(
    axes: Axes, name: str, colours: ColourScale, size: Size, below: bool = False
) -> Axes | None:
    """Beside axes of that size. A constant gets a line of title instead."""
    if colours.constant:
        add_title(axes, constancy(name, colours))
        return None
    ruler, (width, height) = Ruler.between(colours.low, colours.high), size
    limits = ruler.widened(0.02)
    shades = ListedColormap(colours.paint(ruler.true(np.linspace(*limits, 256))))
    if below:
        bar = axes.inset_axes((0, -_UNDER_LABELS / height, 1, _THICKNESS / height))
    else:
        bar = axes.inset_axes((1 + _GAP / width, 0, _THICKNESS / width, 1))
    figure: Any = axes.figure
    figure.colorbar(
        ScalarMappable(Normalize(*limits), shades),
        cax=bar,
        orientation="horizontal" if below else "vertical",
        extend=_ARROWS.get(colours.passed, "both"),
    )
    ruler.mark(bar.xaxis if below else bar.yaxis, name, width if below else height)
    return bar


def constancy(name: str, colours: ColourScale) -> str:
    return f"{name} = {colours.text(colours.middle)} everywhere"


def add_title(axes: Axes, *lines: str) -> None:
    """Below those that it has."""
    text = "\n".join(line for line in (axes.get_title(), *lines) if line)
    axes.set_title(text, fontsize="medium", parse_math=False)
