"""A CSV file as values on a grid: an array, or a row for each point under a header like x,y,u."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.reading import columns, headers, labels, lines, units
from dolfinx_tamed.reading.cells import Cells, read_cells
from dolfinx_tamed.reading.columns import Reading


@dataclass(frozen=True)
class Table:
    """The values, and warnings. A grid may have each axis's coordinates in `lines`.

    Values that form no grid have `points`, in the file's unit.
    """

    values: AnyArray
    points: AnyArray | None = None
    lines: list[AnyArray] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def read_table(path: Path, how: Reading) -> Table:
    cells = read_cells(path, how.decimal)
    table = _table(cells, how)
    return replace(table, notes=table.notes + lines.doubts_about_end(cells))


def _table(cells: Cells, how: Reading) -> Table:
    if places := columns.of_coordinates(cells, how):
        table = _listed(cells, how, places)
        return replace(table, notes=table.notes + columns.doubts_about_roles(cells, how, places))
    if how.unit is not None:
        raise InputError("it has no coordinates, so it needs no length_unit. Remove that.")
    if len(how.axes) == 1 and (how.wanted is not None or columns.has_one_field(cells)):
        column = columns.of_values(cells, how, [])
        values, notes = cells.numbers([column]), []
        if how.coordinates is None:
            notes = columns.doubts_beside(cells, column, how)
            notes = notes or lines.doubts_about(cells.only(column), values)
        return Table(values[:, 0], notes=notes)
    return _array(cells, how)


def _listed(whole: Cells, how: Reading, places: list[int]) -> Table:
    """Of a table with a row for each point."""
    column, cells = columns.of_values(whole, how, places), columns.valid(whole)
    x, values = cells.numbers(places).T, cells.numbers([column])[:, 0]
    names, further = cells.header, columns.of_further_axes(cells, how, [*places, column])
    is_named = how.coordinates or headers.bare(names[places[0]]).lower() == "x"
    # A position under another name than x may only confirm that the values are evenly spread.
    may_spread = len(x) == 1 and not is_named and how.unit is None and (how.wanted or not further)
    if may_spread and columns.is_even(x[0], how):
        return Table(values)
    if how.at:
        raise InputError("the table has coordinates, so it needs no `at`. Remove that.")
    # Above a grid, or along a curve, a further coordinate is only a height.
    for k in further:
        is_curve = is_named and not labels.is_rough(cells.numbers([k])[x[0].argsort(), 0])
        if not (is_curve if len(x) == 1 else math.prod(map(len, _lines(x))) <= len(values)):
            chosen = ", ".join(shorten(names[j], 40) for j in places)
            raise InputError(
                f"its {shorten(names[k], 40)} varies too, and the mesh is {len(x)}D. Save a slice "
                f"along the axes, or name the columns to use, as in coordinates = [{chosen}]."
            )
    return _at_points(x, values, how, [names[k] for k in places], len(values) == len(whole.rows))


def _array(cells: Cells, how: Reading) -> Table:
    dim, header = len(how.axes), ",".join(how.axes) + ",u"
    shape = len(cells.words), len(cells.words[0])
    for k, name in enumerate(cells.header):
        if not any(cells.column(k)):
            raise InputError(f"its column {shorten(name, 40)} is empty. Fill it, or remove it.")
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
    values = numbers.ravel() if dim == 1 else numbers
    if how.coordinates is not None:
        return Table(values)
    labels.refuse_counters(cells)
    notes = labels.doubts_about(numbers, how.box)
    if notes and shape[1] <= 4 and shape[0] > 4 * shape[1]:  # few arrays are so narrow
        raise InputError(notes[0])
    notes = lines.doubts_about(cells, numbers) or notes
    if cells.is_open:
        notes.append(
            f'its rows end in "{cells.delimiter}", so a last column may be missing. The {shape[1]} '
            "before it are spread over the whole mesh. If none is missing, give coordinates = []."
        )
    return Table(values, notes=notes)


def _lines(x: AnyArray) -> list[AnyArray]:
    """For each axis, the coordinates that differ by more than rounding."""
    return [
        line[np.diff(line, prepend=-np.inf) > 1e-9 * np.ptp(line)] for line in map(np.unique, x)
    ]


def _at_points(
    x: AnyArray, values: AnyArray, how: Reading, names: list[str], is_whole: bool
) -> Table:
    given, x = x.T, x * (how.unit or 1)
    extent, ticks = np.array([x.min(axis=1), x.max(axis=1)]), _lines(x)
    index = [np.searchsorted(*pair, side="right") - 1 for pair in zip(ticks, x, strict=True)]
    shape = tuple(map(len, ticks))
    _, first, same = np.unique(index, axis=1, return_index=True, return_inverse=True)
    # Programs repeat the points where two parts of their mesh meet.
    if (differs := abs(values - values[first][same.ravel()]) > 1e-12 * abs(values).max()).any():
        place = ", ".join(f"{c:g}" for c in x[:, differs][:, 0])
        raise InputError(
            f"it has several values at ({place}). Give one for each point of a {len(x)}D grid, at "
            "one time."
        )
    note = units.doubt(extent, how.box) if how.unit is None and min(shape) > 1 else None
    # A mesh may be just a tenth of the file's domain, but hardly just a thousandth.
    if note and (units.factor_between(extent, how.box) or 1) < 0.1:
        raise InputError(note)
    if len(first) < math.prod(shape):
        if is_whole and len(first) > 0.9 * math.prod(shape):
            raise InputError(
                f"its {len(first)} points are those of a grid of {' × '.join(map(str, shape))}, "
                "but for a few. Give a whole grid, or the field with its mesh, as a .vtu file."
            )
        return Table(values[first], given[first])
    for line, (low, high), name in zip(ticks, how.box.T, names, strict=True):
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
    if how.unit is None and units.are_indices(x):
        note = units.doubt_about_pixels(extent, how.box, len(first)) or note
    return Table(grid, None, ticks, [note] if note else [])
