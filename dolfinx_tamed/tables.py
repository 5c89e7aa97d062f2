"""Tables of numbers, as columns by name."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import NDArray

type Table = Mapping[str, Sequence[Any] | NDArray[Any]]


def as_text(table: Table) -> str:
    """Aligned columns."""
    columns = [[name, *map(_cell, values)] for name, values in table.items()]
    widths = [max(map(len, column)) for column in columns]
    rows = zip(*columns, strict=True)
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def by_column(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    return {name: [row[name] for row in rows] for name in rows[0]}


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.6g}" if isinstance(value, float) else str(value)
