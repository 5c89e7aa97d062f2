"""Which columns of a table hold the coordinates, and which holds the values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.reading import headers, labels, units
from dolfinx_tamed.reading.cells import Cells, counts
from dolfinx_tamed.reading.names import choose
from dolfinx_tamed.reading.raster import spread

_MASK = "vtkValidPointMask"


@dataclass(frozen=True)
class Reading:
    """How to read a table for a mesh with this box and these axes. The rest are the user's keys."""

    box: AnyArray
    axes: list[str]
    usual: str
    wanted: str | None
    decimal: str | None
    coordinates: list[str] | None
    unit: float | None
    at: str | None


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


def valid(cells: Cells) -> Cells:
    """Less the rows that ParaView has sampled outside the domain, and filled with 0 or nan."""
    if _MASK not in cells.header:
        return cells
    k = cells.header.index(_MASK)
    if not (rows := {number: row for number, row in cells.rows.items() if row[k] != "0"}):
        raise InputError(f"{_MASK} is 0 in every row. Sample the field inside its domain.")
    return replace(cells, rows=rows)


def of_coordinates(cells: Cells, how: Reading) -> list[int]:
    """The column of each axis, if the table has them all."""
    if how.coordinates is not None:
        return [_named(cells, range(len(cells.header)), k, k) for k in how.coordinates]
    found = _axes(cells, how)
    if all(axis in found for axis in how.axes):
        places, varying = [found[axis] for axis in how.axes], _varying(cells, found)
        # As when a mesh is read, coordinates that are constant are dropped.
        return varying if len(varying) == len(places) else places
    names = [headers.bare(name) for name in cells.header]
    along = [k for k, name in enumerate(names) if headers.may_be_position(name)]
    along = [k for k in along if names[k] != how.wanted]
    if len(how.axes) == len(along) == 1 < len(names) and _spans(cells, along[0], how):
        return along
    return []


def of_further_axes(cells: Cells, how: Reading, used: list[int]) -> list[int]:
    """Those of coordinates that vary, though the mesh has no axis for them."""
    varying = [] if how.coordinates else _varying(cells, _axes(cells, how))
    return [k for k in varying if k not in used]


def of_values(cells: Cells, how: Reading, places: list[int]) -> int:
    header = cells.header
    others = [k for k in range(len(header)) if k not in places]
    if how.wanted is not None:
        return _named(cells, others, how.wanted, how.usual)
    names = [headers.bare(name) for name in header]
    if usual := [k for k in others if names[k] == how.usual]:
        return _named(cells, usual, None, how.usual)
    if len(others) > 1 or _MASK in header:
        others = [k for k in others if not headers.is_bookkeeping(names[k], cells.column(k))]
    # Under x,y alone, the y of a 1D table is the value.
    fields = [k for k in others if len(header) == 2 or not headers.axis_of(names[k])]
    if others and not fields:
        name = shorten(names[others[-1]], 40)
        raise InputError(f"it has only coordinates. If {name} is the value, give field = {name}.")
    return _named(cells, [k for k in fields if any(cells.column(k))] or fields, None, how.usual)


def has_one_field(cells: Cells) -> bool:
    """Whether one column is named as a field is, and the others are empty and are not so named."""
    is_full = [any(cells.column(k)) for k in range(len(cells.header))]
    is_field = list(map(headers.is_quantity, cells.header))
    return len(is_full) > 1 and sum(is_full) == 1 and is_full == is_field


def is_even(line: AnyArray, how: Reading) -> bool:
    """Whether these are the places over which an array is spread anyway, in some unit."""
    even = spread(how.box[0, 0], how.box[1, 0], len(line), how.at or "edges")[: len(line)]
    slack = 0.005 * np.ptp(how.box) / len(line)
    return any(abs(factor * line - even).max() <= slack for factor in units.FACTORS)


def doubts_beside(cells: Cells, column: int, how: Reading) -> list[str]:
    """One column is about to be spread evenly. Another may say where its values really are."""
    notes, values = [], cells.numbers([column])[:, 0]
    for k, name in enumerate(cells.header):
        is_place = headers.may_be_position(name) or headers.metres_in(name)
        is_counter = counts(cells.column(k)) and (not is_place or "pixel" in name.lower())
        if k == column or is_counter:
            continue
        try:
            line = cells.numbers([k])[:, 0]
        except InputError:
            continue
        if not np.ptp(line) or is_even(line, how):
            continue
        said = (
            f"its column {shorten(name, 40)}, from {line.min():g} to {line.max():g}, may hold the "
            f"positions. If it does, give coordinates = [{shorten(name, 40)}]. To spread the "
            "values evenly over the mesh, give coordinates = []."
        )
        is_ordered = abs(np.sign(np.diff(line)).sum()) == len(line) - 1
        is_plain = is_ordered and is_place and len(headers.bare(name)) > 1  # r or s may be a field
        is_named = headers.axis_of(name) or is_plain
        if not headers.is_quantity(name) and (is_named or _spans(cells, k, how)):
            raise InputError(said)
        notes += [said] * _may_be_positions(cells, k, values, how)
    return notes[:1]


def _may_be_positions(cells: Cells, k: int, values: AnyArray, how: Reading) -> bool:
    """The more plainly its name is a field's, the more a column's numbers must speak for that."""
    name, line = cells.header[k], cells.numbers([k])[:, 0]
    ends, gaps = np.sort(line)[[0, -1], None], np.diff(np.sort(line))
    if not gaps.all():
        return False
    is_ordered = abs(np.sign(np.diff(line)).sum()) == len(gaps)
    is_shuffled = labels.puts_in_order(line, values)
    covers = ends[0, 0] <= how.box[0, 0] and ends[1, 0] >= how.box[1, 0]
    leads = k == 0 and ends[0, 0] == how.box[0, 0]
    # A field's own numbers seldom end just where the mesh does, or are evenly spaced.
    fits = units.factor_between(ends, how.box, 1e-7) is not None
    is_made = fits or leads or labels.is_evenly_spaced(line)
    if not headers.is_quantity(name):
        is_twin = labels.are_affine(line, values)  # as the fractions of two species are
        may_follow = is_made or not is_twin or (k == 0 and covers)
        return bool((is_ordered and (covers or leads)) or (is_shuffled and may_follow))
    if headers.may_be_parameter(name):
        # The numbers of a front or a layer crowd together where it levels off.
        is_spread = gaps.max() < 20 * np.median(gaps) and gaps.max() < 200 * gaps.min()
        is_first = k == 0 and is_spread and (covers or _spans(cells, k, how))
        is_rest = np.ptp(line + values) < 1e-5 * np.ptp(line)  # as in a + b = 1
        is_exact = fits and (is_spread or ends[0, 0] == how.box[0, 0])
        if is_exact or ((is_ordered or is_shuffled) and (leads or is_first) and not is_rest):
            return True
    return bool(is_shuffled and is_made)


def doubts_about_roles(cells: Cells, how: Reading, places: list[int]) -> list[str]:
    """Under depth,x the x is rather a mole fraction than the axis."""
    if how.coordinates or how.wanted or len(places) > 1:
        return []
    k = of_values(cells, how, places)
    if k > places[0] or not headers.may_be_position(cells.header[k]) or not _spans(cells, k, how):
        return []
    value, axis = (shorten(cells.header[j], 40) for j in (k, places[0]))
    return [
        f"its {value} is taken for the values and its {axis} for the positions. Give coordinates "
        f"= [{value}] if it is the other way round, and else coordinates = [{axis}]."
    ]


def _axes(cells: Cells, how: Reading) -> dict[str, int]:
    names, found = [headers.bare(name) for name in cells.header], {}
    for axis in "xyz":
        exact = [k for k, name in enumerate(names) if name.lower() == axis]
        alike = [k for k, name in enumerate(names) if headers.axis_of(name) == axis]
        if len(columns := exact or [k for k in alike if names[k] != how.wanted]) == 1:
            found[axis] = columns[0]
    return {axis: k for axis, k in found.items() if axis in how.axes or any(cells.column(k))}


def _varying(cells: Cells, axes: dict[str, int]) -> list[int]:
    sides = np.ptp(cells.numbers(list(axes.values())), axis=0)
    return [k for k, side in zip(axes.values(), sides, strict=True) if side > 1e-12 * sides.max()]


def _spans(cells: Cells, column: int, how: Reading) -> bool:
    """Whether its numbers all differ, and run about from one end of a 1D mesh to the other."""
    line = np.unique(cells.numbers([column]))
    if not 1 < len(line) == len(cells.words):
        return False
    ends = line[[0, -1], None] * (how.unit or 1)
    return units.factor_between(ends, how.box, min(0.26, 1.01 / len(line))) is not None


def _named(cells: Cells, columns: Sequence[int], wanted: str | None, usual: str) -> int:
    """A name may be given with its unit or without. Columns that differ in no more need it."""
    full = [cells.header[k] for k in columns]
    names = list(map(headers.bare, full))
    names = [
        f if names.count(n) > 1 or f == wanted else n for n, f in zip(names, full, strict=True)
    ]
    return columns[names.index(choose(names, wanted, usual, "column"))]
