"""A CSV file as values on a grid: an array, or a row for each point under a header like x,y,u."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.reading import headers, labels, units
from dolfinx_tamed.reading.cells import Cells, counts, read_cells
from dolfinx_tamed.reading.names import choose
from dolfinx_tamed.reading.raster import spread
from dolfinx_tamed.reading.source import Array

_MASK = "vtkValidPointMask"


@dataclass(frozen=True)
class Reading:
    """How to read a table for a mesh with this box and these axes. The rest are the user's keys."""

    box: Array
    axes: list[str]
    usual: str
    wanted: str | None
    decimal: str | None
    coordinates: list[str] | None
    unit: float | None
    at: str | None


@dataclass(frozen=True)
class Table:
    """The values, and warnings. A grid may have each axis's coordinates in `lines`.

    Values that form no grid have `points`, in the file's unit.
    """

    values: Array
    points: Array | None = None
    lines: list[Array] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def checked_coordinates(value: Any, dim: int) -> list[str] | None:
    names = [value] if isinstance(value, str) else value
    is_list = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if names is not None and not (is_list and len(set(names)) == len(names) in (0, dim)):
        example = ", ".join(f'"{axis}"' for axis in "xyz"[:dim])
        raise InputError(
            f"coordinates = {shorten(value)}: name a column for each axis, as in [{example}], or "
            "give [] if there are none."
        )
    return None if names is None else list(names)


def read_table(path: Path, how: Reading) -> Table:
    cells, dim = read_cells(path, how.decimal), len(how.axes)
    if places := _coordinates(cells, how):
        column = _column(cells, how, places)
        count, cells = len(cells.rows), _valid(cells)
        x, values = cells.numbers(places).T, cells.numbers([column])[:, 0]
        # A position under another name than x may only confirm that the values are evenly spread.
        is_named = how.coordinates or headers.bare(cells.header[places[0]]).lower() == "x"
        if dim == 1 and not is_named and how.unit is None and _is_even(x[0], how):
            return Table(values)
        if how.at:
            raise InputError("the table has coordinates, so it needs no `at`. Remove that.")
        names = [cells.header[k] for k in places]
        return _at_points(x, values, how, names, is_whole=len(values) == count)
    if how.unit is not None:
        raise InputError("it has no coordinates, so it needs no length_unit. Remove that.")
    if how.wanted is not None and dim == 1:
        column = _column(cells, how, [])
        notes = _doubts_beside(cells, column, how) if how.coordinates is None else []
        return Table(cells.numbers([column])[:, 0], notes=notes)
    return _array(cells, how)


def _valid(cells: Cells) -> Cells:
    """Less the rows that ParaView has sampled outside the domain, and filled with 0 or nan."""
    if _MASK not in cells.header:
        return cells
    k = cells.header.index(_MASK)
    if not (rows := {number: row for number, row in cells.rows.items() if row[k] != "0"}):
        raise InputError(f"{_MASK} is 0 in every row. Sample the field inside its domain.")
    return replace(cells, rows=rows)


def _coordinates(cells: Cells, how: Reading) -> list[int]:
    """The column of each axis, if the table has them all."""
    if how.coordinates is not None:
        return [_named(cells, range(len(cells.header)), k, k) for k in how.coordinates]
    names = [headers.bare(name) for name in cells.header]
    found = {}
    for axis in "xyz":
        exact = [k for k, name in enumerate(names) if name.lower() == axis]
        alike = [k for k, name in enumerate(names) if headers.axis_of(name) == axis]
        if len(columns := exact or [k for k in alike if names[k] != how.wanted]) == 1:
            found[axis] = columns[0]
    if all(axis in found for axis in how.axes):
        places = [found[axis] for axis in how.axes]
        if np.ptp(cells.numbers(places), axis=0).all():
            return places
        # As when a mesh is read, coordinates that are constant are dropped.
        varying = [k for k in found.values() if np.ptp(cells.numbers([k]))]
        return varying if len(varying) == len(places) else places
    along = [k for k, name in enumerate(names) if headers.may_be_position(name)]
    along = [k for k in along if names[k] != how.wanted]
    if len(how.axes) == len(along) == 1 < len(names) and _spans(cells, along[0], how):
        return along
    return []


def _spans(cells: Cells, column: int, how: Reading) -> bool:
    """Whether its numbers all differ, and run about from one end of a 1D mesh to the other."""
    line = np.unique(cells.numbers([column]))
    if not 1 < len(line) == len(cells.words):
        return False
    ends = line[[0, -1], None] * (how.unit or 1)
    return units.factor_between(ends, how.box, min(0.26, 1.01 / len(line))) is not None


def _is_even(line: Array, how: Reading) -> bool:
    """Whether these are the places over which an array is spread anyway, in some unit."""
    even = spread(how.box[0, 0], how.box[1, 0], len(line), how.at or "edges")[: len(line)]
    slack = 0.005 * np.ptp(how.box) / len(line)
    return any(abs(factor * line - even).max() <= slack for factor in units.FACTORS)


def _column(cells: Cells, how: Reading, places: list[int]) -> int:
    """That of the values."""
    header = cells.header
    others = [k for k in range(len(header)) if k not in places]
    if how.wanted is None:
        names = [headers.bare(name) for name in header]
        # Under x,y alone, the y of a 1D table is the value.
        if len(header) > 2:
            others = [k for k in others if not headers.axis_of(names[k]) or names[k] == how.usual]
        if len(others) > 1 or _MASK in header:
            others = [
                k
                for k in others
                if names[k] == how.usual
                or not headers.is_bookkeeping(names[k], [row[k] for row in cells.words])
            ]
    return _named(cells, others, how.wanted, how.usual)


def _named(cells: Cells, columns: Any, wanted: str | None, usual: str) -> int:
    """A name may be given with its unit or without. Columns that differ in no more need it."""
    full = [cells.header[k] for k in columns]
    names = list(map(headers.bare, full))
    names = [
        f if names.count(n) > 1 or f == wanted else n for n, f in zip(names, full, strict=True)
    ]
    return int(columns[names.index(choose(names, wanted, usual, "column"))])


def _doubts_beside(cells: Cells, column: int, how: Reading) -> list[str]:
    """One column is about to be spread evenly. Another may say where its values really are."""
    notes = []
    for k, name in enumerate(cells.header):
        try:
            line = cells.numbers([k])[:, 0]
        except InputError:
            continue
        is_counter = counts([row[k] for row in cells.words]) and not headers.may_be_position(name)
        if k == column or is_counter or not np.ptp(line) or _is_even(line, how):
            continue
        said = (
            f"its column {shorten(name, 40)}, from {line.min():g} to {line.max():g}, may hold the "
            f"positions. If it does, give coordinates = [{shorten(name, 40)}]. To spread the "
            "values evenly over the mesh, give coordinates = []."
        )
        is_ordered = abs(np.sign(np.diff(line)).sum()) == len(line) - 1
        is_place = headers.may_be_position(name) or headers.metres_in(name)
        if headers.axis_of(name) or (is_ordered and is_place) or _spans(cells, k, how):
            raise InputError(said)
        notes += [said] * bool(is_ordered and k < column)
    return notes[:1]


def _array(cells: Cells, how: Reading) -> Table:
    dim, header = len(how.axes), ",".join(how.axes) + ",u"
    shape = len(cells.words), len(cells.words[0])
    if dim == 3 or (dim == 1 and min(shape) > 1) or how.wanted is not None:
        if cells.header:
            raise InputError(
                f"its header, {shorten(', '.join(cells.header))}, does not name "
                f"{' and '.join(how.axes)}. Make it like {header}, or name a column for each axis, "
                f"as in coordinates = [{', '.join(shorten(k, 40) for k in cells.header[:dim])}]."
            )
        cells.numbers()
        raise InputError(
            f"it has {shape[0]} rows of {shape[1]} values, for a {dim}D mesh. If each row is a "
            f"point, put a header like {header} above them. If its commas are decimal, give decimal"
            ' = ",". If it is an array over the box, save it as a .npy file.'
        )
    if dim == 2 and min(shape) == 1:
        cells.numbers()
        raise InputError(
            "it has a single row or column, and the mesh is 2D. Give a row for each x and a "
            f"column for each y, or a row for each point under the header {header}."
        )
    if how.coordinates is None and dim == 2:
        labels.refuse_header(cells)
    numbers = cells.numbers()
    if how.coordinates is None:
        labels.refuse_counters(cells)
    if dim == 1:
        return Table(numbers.ravel())
    notes = labels.doubts_about(numbers, how.box) if how.coordinates is None else []
    if notes and shape[1] <= 4 and shape[0] > 4 * shape[1]:  # few arrays are so narrow
        raise InputError(notes[0])
    return Table(numbers, notes=notes)


def _at_points(x: Array, values: Array, how: Reading, names: list[str], is_whole: bool) -> Table:
    given, x = x.T, x * (how.unit or 1)
    extent, lines, index = np.array([x.min(axis=1), x.max(axis=1)]), [], []
    for row in x:
        line = np.unique(row)
        lines.append(line[np.diff(line, prepend=-np.inf) > 1e-9 * np.ptp(line)])
        index.append(np.searchsorted(lines[-1], row, side="right") - 1)
    shape = tuple(map(len, lines))
    _, first, same = np.unique(index, axis=1, return_index=True, return_inverse=True)
    # Programs repeat the points where two parts of their mesh meet.
    if (differs := abs(values - values[first][same.ravel()]) > 1e-12 * abs(values).max()).any():
        place = ", ".join(f"{c:g}" for c in x[:, differs][:, 0])
        raise InputError(
            f"it has several values at ({place}). Give one for each point of a {len(x)}D grid, at "
            "one time."
        )
    note = None if how.unit else units.doubt(extent, how.box) if min(shape) > 1 else None
    if note and headers.metres_in(names[0]) == (units.factor_between(extent, how.box) or 0):
        raise InputError(f"under {shorten(names[0], 40)}, {note}")
    if len(first) < math.prod(shape):
        if is_whole and len(first) > 0.9 * math.prod(shape):
            raise InputError(
                f"its {len(first)} points are those of a grid of {' × '.join(map(str, shape))}, "
                "but for a few. Give a whole grid, or the field with its mesh, as a .vtu file."
            )
        return Table(values[first], given[first])
    for line, (low, high), name in zip(lines, how.box.T, names, strict=True):
        # The centres of cells stop half a step short, and a periodic grid a whole one.
        gaps = np.diff(line)[[0, -1]] * 1.001 if len(line) > 1 else np.zeros(2)
        if line[0] - gaps[0] > low or line[-1] + gaps[1] < high:
            raise InputError(
                f"its {shorten(name, 40)} runs from {line[0]:g} to {line[-1]:g}, and the mesh from "
                f"{low:g} to {high:g}. Cover the mesh, "
                f"{units.advice(extent / (how.unit or 1), how.box)}."
            )
    grid = np.empty(shape)
    grid[tuple(index)] = values
    return Table(grid, None, lines, [note] if note else [])
