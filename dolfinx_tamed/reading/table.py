"""A CSV file as values on a grid: an array, or a row for each point under a header like x,y,u."""

import math
import re
from pathlib import Path

import numpy as np

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.reading.cells import Cells, counts, read_cells
from dolfinx_tamed.reading.names import choose
from dolfinx_tamed.reading.source import Array


def read_table(
    path: Path, box: Array, axes: list[str], wanted: str | None, usual: str, decimal: str | None
) -> tuple[Array, list[Array]]:
    """The values, and each axis's coordinates if the file gives them."""
    cells = read_cells(path, decimal)
    names = [re.sub(r"\s*[(\[].*", "", name) for name in cells.header]  # less their units
    places, numbers, header = [name.lower() for name in names], cells.numbers, ",".join(axes) + ",u"
    if all(places.count(axis) == 1 for axis in axes):
        others = [name for name in names if name.lower() not in ("x", "y", "z")]
        values = numbers[:, names.index(choose(others, wanted, usual, "column"))]
        return _gridded(numbers[:, [places.index(axis) for axis in axes]].T, values, box, axes)
    if wanted is not None:
        return numbers[:, names.index(choose(names, wanted, usual, "column"))], []
    _refuse_labels(cells)
    if len(axes) == 3 or (len(axes) == 1 and min(numbers.shape) > 1) or _has_points(cells, box):
        raise InputError(
            f"it has {len(numbers)} rows of {numbers.shape[1]} values, for a {len(axes)}D mesh. If "
            f"each row is a point, put a header like {header} above them. If its commas are "
            'decimal, give decimal = ",". If it is an array over the box, save it as a .npy file.'
        )
    if len(axes) == 2 and min(numbers.shape) == 1:
        raise InputError(
            "it has a single row or column, and the mesh is 2D. Give a row for each x and a "
            f"column for each y, or a row for each point under the header {header}."
        )
    return (numbers.ravel() if len(axes) == 1 else numbers), []


def _refuse_labels(cells: Cells) -> None:
    """Numbers that count the rows or columns would shift all the values."""
    top, side = cells.words[0], [row[0] for row in cells.words]
    rest = [word for row in cells.words[1:] for word in row]
    # A writer that gives 1 as 1.0 has not written the first row's 0 as a value.
    has_points = any(re.fullmatch(r"-?\d+[.,]0+", word) for word in rest)
    has_fractions = bool((cells.numbers % 1).any())
    if not cells.header and counts(top) and (has_fractions if top[2:] else has_points):
        what = f"first row, {', '.join(top[:3])}"
    elif top[1:] and side[2:] and counts(side) and (has_fractions or cells.header):
        what = f"first column, {', '.join(side[:3])}"
    else:
        return
    raise InputError(
        f"its {what}, may be labels and not values. Remove it (in pandas, with header=False and "
        f"index=False), or if these are values, write {top[0]}.0 for the first."
    )


def _has_points(cells: Cells, box: Array) -> bool:
    """Whether some columns of what should be a 2D array look like coordinates."""
    numbers = cells.numbers
    if box.shape[1] != 2 or numbers.shape[1] < 3:
        return False
    x, y = (np.unique(column) for column in numbers.T[:2])
    pairs = len(np.unique(numbers[:, :2], axis=0))
    is_grid = min(len(x), len(y)) > 1 and len(x) * len(y) == pairs == len(numbers)
    ends = np.array([x[[0, -1]], y[[0, -1]]]).T
    is_long = len(numbers) > 4 * numbers.shape[1] and numbers.shape[1] <= 4
    fills_box = (abs(ends - box) < 0.1 * (box[1] - box[0])).all()
    is_named = bool({"x", "y"} & {name.lower() for name in cells.header})
    return bool(is_grid or is_named or (is_long and fills_box))


def _gridded(x: Array, values: Array, box: Array, axes: list[str]) -> tuple[Array, list[Array]]:
    lines, index = [], []
    for row, (low, high), axis in zip(x, box.T, axes, strict=True):
        line = np.unique(row)
        line = line[np.diff(line, prepend=-np.inf) > 1e-9 * np.ptp(line)]
        # The centres of cells stop half a step short, and a periodic grid a whole one.
        gaps = np.diff(line)[[0, -1]] * 1.001 if len(line) > 1 else np.zeros(2)
        if line[0] - gaps[0] > low or line[-1] + gaps[1] < high:
            raise InputError(
                f"its {axis} runs from {line[0]:g} to {line[-1]:g}, and the mesh's from {low:g} to "
                f"{high:g}. Cover the mesh, in the same units."
            )
        lines.append(line)
        index.append(np.searchsorted(line, row, side="right") - 1)
    shape = tuple(map(len, lines))
    if math.prod(shape) != len(values) or len(np.unique(index, axis=1).T) != len(values):
        raise InputError(
            f"its {len(values)} points are not those of a grid of {' × '.join(map(str, shape))}, "
            "each once. Give a whole grid, or scattered points as a mesh file with a point field."
        )
    grid = np.empty(shape)
    grid[tuple(index)] = values
    return grid, lines
