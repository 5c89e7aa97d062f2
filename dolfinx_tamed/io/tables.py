"""Tables of numbers as CSV."""

import csv
import io
from pathlib import Path

import numpy as np

from dolfinx_tamed.tables import Table

_FORMULA_STARTS = ("=", "+", "-", "@")


def as_csv(table: Table) -> bytes:
    """With every digit. A name that a spreadsheet would run gets an apostrophe in front."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(f"'{k}" if k.lstrip().startswith(_FORMULA_STARTS) else k for k in table)
    columns = (_tidy_times(v) if name == "t" else v for name, v in table.items())
    writer.writerows(zip(*columns, strict=True))
    return text.getvalue().encode()


def read_csv(path: Path) -> Table:
    with path.open(encoding="utf-8", newline="") as stream:
        names = next(csv.reader(stream))
        columns = np.loadtxt(stream, delimiter=",", ndmin=2).T
    guarded = (k.startswith("'") and k[1:].lstrip().startswith(_FORMULA_STARTS) for k in names)
    return {k[skip:]: v for k, skip, v in zip(names, guarded, columns, strict=True)}


def _tidy_times(times: object) -> object:
    """n · dt without its rounding error, as in 0.30000000000000004."""
    return (float(f"{t:.15g}") for t in np.asarray(times))
