"""A Matplotlib figure for each study, drawn from its summary and its tables."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from dolfinx_tamed.plots.correlation import correlation
from dolfinx_tamed.plots.kinds import kinds, palette, span
from dolfinx_tamed.plots.layout import grid, label, numbers
from dolfinx_tamed.plots.passage import passage
from dolfinx_tamed.tables import Table, with_error, with_interval

type Summary = Mapping[str, Any]
type Tables = Mapping[str, Table]

_MAX_PANELS = 12  # beyond which one observable of fields of one kind shares a panel


def draw(command: str, summary: Summary, tables: Tables) -> Figure:
    return _FIGURES[command](summary, tables)


def _panels(names: list[str]) -> dict[str, dict[str, str]]:
    """By each panel's label, its observables by the names of their lines."""
    calls = [re.fullmatch(r"(\w+)\((\w+)\)", name) for name in names]
    fields = dict.fromkeys(call[2] for call in calls if call and len(names) > _MAX_PANELS)
    kind_of = {field: kind for kind in kinds(fields) for field in kind}
    panels: dict[str, dict[str, str]] = {}
    for name, call in zip(names, calls, strict=True):
        if call and call[2] in kind_of:
            panels.setdefault(f"{call[1]}({span(kind_of[call[2]])})", {})[call[2]] = name
        else:
            panels[name] = {name: name}
    return panels


def _run(summary: Summary, tables: Tables) -> Figure:
    (_, times), *columns = tables["series"].items()
    series, has_legend = dict(columns), set()
    panels = _panels(list(series))
    figure, all_axes = grid(len(panels))
    for axes, (title, lines) in zip(all_axes, panels.items(), strict=True):
        values = numbers([series[name] for name in lines.values()])
        axes.set_prop_cycle(color=palette(len(lines)))
        drawn = axes.plot(times, values.T, linewidth=1.5 if len(lines) == 1 else 1)
        axes.locator_params("x", nbins=4)
        if np.all(values > 0) and values.max() > 1e3 * np.median(values):
            axes.set_yscale("log")
        label(axes, "t", title)
        if len(lines) > 1 and tuple(lines) not in has_legend:
            has_legend.add(tuple(lines))
            place: Any = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False}
            tight: Any = {"fontsize": 7, "handlelength": 1, "columnspacing": 0.8}
            columns_of_names = max(32 // (2 + max(map(len, lines))), 1)
            axes.legend(drawn, list(lines), ncols=columns_of_names, **place, **tight)
    return figure


def _ensemble(summary: Summary, tables: Tables) -> Figure:
    figure, levels = _run(summary, tables), sorted(summary["quantiles"])
    (_, times), *columns = tables["series"].items()
    series = dict(columns)
    table = numbers(list(tables["spread"].values())[1:]).reshape(len(series), -1, len(times))
    spread = dict(zip(series, table, strict=True))
    for axes, lines in zip(figure.axes, _panels(list(series)).values(), strict=True):
        for name, colour in zip(lines.values(), palette(len(lines)), strict=True):
            mean, (stderr, *quantiles) = numbers(series[name]), spread[name]
            band = mean - 1.96 * stderr, mean + 1.96 * stderr
            if len(lines) > 1:  # the paths of many fields would hide each other
                axes.fill_between(times, *band, color=colour, alpha=0.25, linewidth=0)
                continue
            by_level = dict(zip(summary["quantiles"], quantiles, strict=True))
            for k, low in enumerate(levels[: len(levels) // 2]):
                style: Any = {"color": "C0", "alpha": 0.12 * min(k + 1, 4), "linewidth": 0}
                text = f"{100 * low:g}–{100 * levels[-1 - k]:g}% of paths"
                axes.fill_between(
                    times, by_level[low], by_level[levels[-1 - k]], label=text, **style
                )
            axes.fill_between(
                times, *band, color="C1", linewidth=0, label="95% interval of the mean"
            )
    handles, labels = max(
        (a.get_legend_handles_labels() for a in figure.axes), key=lambda p: len(p[0])
    )
    if handles:
        figure.legend(handles, labels, loc="outside upper center", ncols=3, fontsize=8)
    else:
        figure.suptitle("Means, with their 95% intervals", fontsize=9)
    return figure


def _ergodic(summary: Summary, tables: Tables) -> Figure:
    estimates = summary["observables"]
    figure, panels = grid(2 * len(estimates), 2, (4.8, 2.3))
    times, *traces = map(numbers, tables["chains"].values())
    chains = np.array(traces).reshape(len(estimates), -1, len(times))
    for k, (name, estimate) in enumerate(estimates.items()):
        left, right = panels[2 * k : 2 * k + 2]
        mean, stderr, rhat = numbers([estimate[key] for key in ("mean", "stderr", "rhat")])
        left.plot(times, chains[k, :6].T, linewidth=0.5)
        left.axvspan(0, summary["burn_in"], color="0.85", zorder=0)
        label(left, "t (burn-in shaded)", name)
        histogram = summary["histograms"][name]
        low, high = histogram["edges"][0], histogram["edges"][-1]
        left.set_ylim(low - (high - low) / 4, high + (high - low) / 4)  # far starts would hide it
        right.stairs(histogram["density"], histogram["edges"], fill=True, alpha=0.6)
        right.axvline(mean, color="black", linewidth=1)
        right.set_title(
            f"mean {' ± '.join(with_error(mean, stderr))}, R-hat {rhat:.3f}", fontsize=9
        )
        label(right, name, "density")
    for axes in panels:
        axes.locator_params("x", nbins=4)  # labels such as 0.00025 would run together
    return figure


def _convergence(summary: Summary, tables: Tables) -> Figure:
    figure, (axes,) = grid(1, size=(5.5, 4.2))
    vary, theory = summary["vary"], summary["predicted_order"]
    x, error, stderr = (
        numbers([row[k] for row in summary["levels"]]) for k in (vary, "error", "stderr")
    )
    order, low, high = with_interval(*numbers([summary["order"], *summary["order_interval"]]))
    text = f"order {order} ({low} to {high})"
    axes.errorbar(x, error, 1.96 * stderr, marker="o", capsize=3, label=text)
    if theory is not None and np.isfinite(theory):
        guide = 0.7 * error[-1] * (x / x[-1]) ** theory
        axes.plot(x, guide, "--", color="0.4", label=f"slope {theory:g}, from theory")
    axes.set(xscale="log", yscale="log" if np.any(error > 0) else "linear")
    axes.set_xticks(x, [f"{value:.3g}" for value in x])
    axes.xaxis.set_minor_formatter(NullFormatter())
    kinds = {
        "final": "strong error at the end",
        "weak": f"weak error of {summary.get('observable')}",
    }
    label(
        axes, vary, f"{kinds.get(summary.get('error', ''), 'strong error')}, with its 95% interval"
    )
    axes.legend()
    return figure


def _mlmc(summary: Summary, tables: Tables) -> Figure:
    figure, panels = grid(3, size=(3.6, 3.2))
    levels = summary["levels"]
    for axes, key, text in zip(panels, ("mean", "variance"), ("|mean|", "variance"), strict=False):
        for name in summary["observables"]:
            axes.plot([abs(level[key][name]) for level in levels], "o-")
        label(axes, "level", f"{text} of the correction")
    panels[2].plot([level["samples"] for level in levels], "o-")
    label(panels[2], "level", "samples")
    for entry in (
        panels[0].legend(panels[0].lines, [f" {name}" for name in summary["observables"]]).texts
    ):
        entry.set_parse_math(False)
    for axes in panels:
        positive = any(np.any(numbers(line.get_ydata()) > 0) for line in axes.lines)
        axes.set(yscale="log" if positive else "linear", xticks=range(len(levels)))
    return figure


def _check(summary: Summary, tables: Tables) -> Figure:
    spectrum = numbers(summary["noise"]["spectrum"] or [])
    figure, panels = grid(1 + bool(spectrum.any()), size=(4.8, 3.6))
    steps, rho = map(numbers, summary["rho_by_dt"])
    panels[0].semilogx(steps, rho)
    if not np.isfinite(rho).any():
        panels[0].update_datalim([(summary["dt"] / 100, 1), (summary["dt"] * 100, 1)])
        note = "No finite ρ is known for this problem."
        panels[0].text(summary["dt"], 0.5, note, ha="center", backgroundcolor="white")
    panels[0].axhline(1, color="black", linewidth=0.8)
    marks = {"dt": "this dt", "dt_max_theory": "the paper's limit", "dt_max_stable": "sharp limit"}
    for colour, (key, text) in enumerate(marks.items(), 1):
        if summary[key]:
            panels[0].axvline(summary[key], color=f"C{colour}", linestyle="--", label=text)
    panels[0].set_ylim(0, 2)
    panels[0].legend(fontsize=8)
    label(panels[0], "dt", "ρ: gain in mean square at large u")
    if spectrum.any():
        panels[1].loglog(np.arange(1, len(spectrum) + 1), spectrum, ".")
        label(panels[1], "mode m", "q_m")
    return figure


_FIGURES = {
    "run": _run,
    "ensemble": _ensemble,
    "ergodic": _ergodic,
    "convergence": _convergence,
    "mlmc": _mlmc,
    "passage": passage,
    "check": _check,
    "correlation": correlation,
}
