"""Tables of numbers, as columns by name, and numbers as they are shown to people."""

import math
from collections.abc import Mapping, Sequence
from decimal import Context, Decimal
from typing import Any

from numpy.typing import NDArray

type Table = Mapping[str, Sequence[Any] | NDArray[Any]]


def as_text(table: Table) -> str:
    """Aligned columns."""
    columns = [[name, *map(_cell, values)] for name, values in table.items()]
    widths = [max(map(len, column)) for column in columns]
    rows = zip(*columns, strict=True)
    return "\n".join("  ".join(map(str.ljust, row, widths, strict=False)).rstrip() for row in rows)


def by_column(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    return {name: [row[name] for row in rows] for name in rows[0]}


def with_error(value: float, error: float) -> tuple[str, str]:
    """The error to two significant digits, and the value to the same place. `float` reads both.

    As in 0.1235 ± 0.0012, 2.20e+09 ± 0.13e+09 and 300.0000100 ± 2.0e-06.
    """
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value + 0.0:.{12 if error == 0 else 6}g}", f"{error:.2g}"
    exact, spread = Decimal(float(value)), Decimal(f"{error:.1e}")
    place = max(spread.adjusted() - 1, exact.adjusted() - 15 if value else -400)  # a double's last
    context = Context(prec=28)  # the user's own may be coarser
    shown = context.plus(exact.quantize(Decimal(f"1e{place}"), context=context))  # 0, and not -0
    lead = max(shown.copy_abs(), spread).adjusted()
    power = 0 if -5 < lead < 5 else lead
    suffix = f"e{power:+03d}" if power else ""
    first, second = (f"{x.scaleb(-power, context):f}{suffix}" for x in (shown, spread))
    return first, second if lead - spread.adjusted() < 6 else f"{error:.1e}"


def with_interval(order: float, low: float, high: float) -> tuple[str, ...]:
    """An order and the ends of its interval, to the second digit of half the interval's width."""
    half, decimals = (high - low) / 2, 2
    if 1e-9 < half < math.inf:  # without noise it has no width
        decimals = min(max(1 - Decimal(f"{half:.1e}").adjusted(), 1), 4)
    return tuple(f"{value:.{decimals}f}" for value in (order, low, high))


def rounded_together(table: Table, errors: Mapping[str, str]) -> Table:
    """For display. `errors` names the column of errors of each column of values."""
    shown = dict(table)
    for name, error in errors.items():
        pairs = [with_error(*pair) for pair in zip(table[name], table[error], strict=True)]
        for k, column in enumerate((name, error)):
            shown[column] = ["-" if pair[k] == "nan" else pair[k] for pair in pairs]
    return shown


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.6g}" if isinstance(value, float) else str(value)
