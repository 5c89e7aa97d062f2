"""The figure of a passage study."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dolfinx_tamed.plots.layout import grid, label, numbers
from dolfinx_tamed.tables import Table, with_error


def passage(summary: Mapping[str, Any], tables: Mapping[str, Table]) -> Figure:
    mean, stderr = numbers([summary["time"]["mean"], summary["time"]["stderr"]])
    panels = [(name, draw) for name, draw in _PANELS.items() if name in tables]
    figure, all_axes = grid(max(len(panels), 1), size=(4.4, 3.4))
    for axes, (name, draw) in zip(all_axes, panels, strict=False):
        draw(axes, summary, {column: numbers(values) for column, values in tables[name].items()})
    time = " ± ".join(with_error(mean, stderr)) if np.isfinite(mean) else "unknown"
    title = f"Mean time for {summary['coordinate']} to reach {summary['target']:g}: {time}"
    figure.suptitle(title, fontsize=10, parse_math=False)
    return figure


def _survival(axes: Axes, summary: Mapping[str, Any], table: Mapping[str, Any]) -> None:
    t, share, stderr = table.values()
    band = (share - 1.96 * stderr).clip(0), (share + 1.96 * stderr).clip(0, 1)
    axes.plot(t, share)
    axes.fill_between(t, *band, alpha=0.25, linewidth=0)
    if 0 < (least := share[share > 0].min(initial=1)) < 0.1:  # a constant rate is then a line
        axes.set(yscale="log", ylim=(least / 2, 1.3))
    label(axes, "t", "share not arrived, with its 95% interval")


def _times(axes: Axes, summary: Mapping[str, Any], table: Mapping[str, Any]) -> None:
    times, count = table["time"][table["arrived"] > 0], len(table["time"])
    bins = int(np.clip(np.sqrt(len(times)), 5, 60))
    least, most = table["time"].min(), table["time"].max()
    counts, edges = np.histogram(
        times, bins, (least if least > most / 3 and least < most else 0, most or 1)
    )
    axes.stairs(counts / count / np.diff(edges), edges, fill=True, alpha=0.6)
    label(axes, f"passage time ({count - len(times)} of {count} censored)", "density")


def _reach(axes: Axes, summary: Mapping[str, Any], table: Mapping[str, Any]) -> None:
    level, chance, stderr = table.values()
    axes.semilogy(level, chance)
    axes.locator_params("x", nbins=5)
    band = np.maximum(chance - 1.96 * stderr, chance / 10), chance + 1.96 * stderr
    axes.fill_between(level, *band, alpha=0.25, linewidth=0)
    label(axes, summary["coordinate"], "chance that a cycle gets this far")


def _transitions(axes: Axes, summary: Mapping[str, Any], table: Mapping[str, Any]) -> None:
    path, t, coordinate, *_ = table.values()
    for number in np.unique(path):
        axes.plot(t[path == number], coordinate[path == number], linewidth=0.9)
    levels = {"target": summary["target"]} | (
        {"basin": summary["basin"][0]} if summary["basin"] else {}
    )
    for name, level in levels.items():
        axes.axhline(level, color="0.4", linestyle="--", linewidth=0.8)
        axes.annotate(
            f" {name}", (1, level), xycoords=("axes fraction", "data"), va="center", size=8
        )
    label(axes, "t, from the start of a transition", summary["coordinate"])


_PANELS = {"survival": _survival, "samples": _times, "reach": _reach, "transitions": _transitions}
