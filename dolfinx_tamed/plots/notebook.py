"""A result as HTML, for Jupyter."""

import base64
import re
from collections.abc import Callable
from html import escape
from itertools import pairwise

from matplotlib.figure import Figure

from dolfinx_tamed.plots.layout import as_png

_SCREEN_DPI = 90


def as_html(text: str, draw: Callable[[], Figure]) -> str:
    """A result's text, with its aligned columns as tables, and then its figure."""
    lines, parts = text.splitlines(), []
    while lines:
        rows = _table(lines)
        parts.append(_tabulated(rows) if rows else _preformatted(lines[0]))
        del lines[: len(rows) or 1]
    try:
        figure = draw()
        data, width = base64.b64encode(as_png(figure)).decode(), figure.get_figwidth() * _SCREEN_DPI
        parts.append(f'<img src="data:image/png;base64,{data}" width="{width:.0f}" alt="Figure">')
    except Exception as error:  # the numbers matter more
        parts.append(_preformatted(f"The figure cannot be drawn: {error!r}"))
    # The classes keep MathJax from reading a name with $ as TeX.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _table(lines: list[str]) -> list[list[str]]:
    """The cells of the table by `tables.as_text` that the lines begin with, if they do."""
    starts = [gap.end() for gap in re.finditer(r"\S {2,}(?=\S)", lines[0])]
    rows = []
    for line in lines if starts else []:
        if not all(re.fullmatch(r"  \S", line[k - 2 : k + 1]) for k in starts):
            break
        rows.append([line[a:b].strip() for a, b in pairwise([0, *starts, None])])
    return rows if len(rows) > 1 else []


def _tabulated(rows: list[list[str]]) -> str:
    def row(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(row(cells, "td") for cells in rows[1:])
    return f"<table><thead>{row(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"


def _preformatted(line: str) -> str:
    return f'<pre style="margin: 0; white-space: pre-wrap">{escape(line) or " "}</pre>'
