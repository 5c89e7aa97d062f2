"""The figure of the two-point function and the structure factor."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, NullFormatter

from dolfinx_tamed.plots.layout import grid, label, numbers
from dolfinx_tamed.tables import Table, with_error


def correlation(summary: Mapping[str, Any], tables: Mapping[str, Table]) -> Figure:
    """A row for each field."""
    columns = 1 + ("structure" in tables)
    figure, panels = grid(columns * len(summary["correlation"]), columns, (4.4, 3.2))
    for k, (name, lengths) in enumerate(summary["correlation"].items()):
        left = panels[columns * k]
        _curve(left, tables["correlation"], "distance", name)
        left.axhline(0, color="0.4", linewidth=0.8)
        label(left, "distance r", f"C(r) of {name}")
        mean, stderr = numbers([lengths["length"]["mean"], lengths["length"]["stderr"]])
        if np.isfinite(mean):
            text = " ± ".join(with_error(mean, stderr)) if stderr > 0 else f"{mean:.4g}"
            left.set_title(f"falls to 1/e at r = {text}", fontsize=9)
        if columns > 1:
            right = panels[columns * k + 1]
            if (top := np.nan_to_num(_curve(right, tables["structure"], "wavenumber", name))).any():
                least = max(top[top > 0].min(), 1e-9 * top.max())  # and not down to rounding
                right.set(xscale="log", yscale="log", ylim=(least / 2, 2 * top.max()))
                if np.ptp(np.log10(right.get_xlim())) < 2:  # the default labels would collide
                    right.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
                    every = LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf))
                    right.xaxis.set(major_formatter=every, minor_formatter=NullFormatter())
            label(right, "wave number k", f"S(k) of {name}")
    return figure


def _curve(axes: Axes, table: Table, x: str, name: str) -> Any:
    """With its 95% interval. Returns the values."""
    mean, stderr = (numbers(table[f"{name}:{column}"]) for column in ("mean", "stderr"))
    axes.plot(table[x], mean, ".-" if len(mean) < 50 else "-")
    axes.fill_between(table[x], mean - 1.96 * stderr, mean + 1.96 * stderr, alpha=0.25, linewidth=0)
    return mean
