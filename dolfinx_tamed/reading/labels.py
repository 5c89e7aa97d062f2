"""Signs that what should be an array of values holds labels or coordinates too."""

import itertools
import re

import numpy as np

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.reading.cells import Cells, counts
from dolfinx_tamed.reading.headers import axis_of
from dolfinx_tamed.reading.units import factor_between

ALL_VALUES = "If it is an array of values alone, give coordinates = []."
_NAME_THEM = (
    "If each row is a point, use a CSV file with a header like x,y,u. Under other names, choose "
    f'two, as in coordinates = ["east", "north"]. {ALL_VALUES}'
)
_UNPIVOT = f"Remove the labels, or give a row for each point under the header x,y,u. {ALL_VALUES}"
_NUMBER = r"[+-]?\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?"
_MOST_COLUMNS = 12  # of a list of points whose coordinates may be in any two


def refuse_counters(cells: Cells) -> None:
    """Numbers that count the rows or columns would shift all the values."""
    top, side = cells.words[0], [row[0] for row in cells.words]
    rest = [word for row in cells.words[1:] for word in row]
    # A writer that gives 1 as 1.0 has not written the first row's 0 as a value.
    has_points = any(re.fullmatch(r"-?\d+[.,]0+", word) for word in rest)
    has_fractions = bool((cells.numbers() % 1).any())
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


def refuse_header(cells: Cells) -> None:
    """Above a 2D array, names may only label the columns, evenly along y."""
    header = cells.header
    if not header:
        return
    shown = shorten(", ".join(header), 50)
    stems = [re.sub(_NUMBER, "#", name, count=1) for name in header]
    if len(set(stems)) == 1 and "#" in stems[0]:
        steps = np.diff([float(re.findall(_NUMBER, k)[0].replace(",", ".")) for k in header])
        if axis_of(stems[0]) == "x" or steps.min() <= 0 or np.ptp(steps) > 0.1 * steps.min():
            raise InputError(
                f"its columns are labelled {shown}, but those of an array are evenly spaced along "
                f"a rising y. {_UNPIVOT}"
            )
    elif not header[0] or (len(header) > 2 and len(set(stems[1:])) == 1 and "#" in stems[1]):
        raise InputError(f"under {shown}, its first column labels the rows. {_UNPIVOT}")
    elif any(map(axis_of, header)) or _names_quantities(cells):
        raise InputError(f"its header, {shown}, does not name both x and y. {_NAME_THEM}")


def _names_quantities(cells: Cells) -> bool:
    """A comment, or a title with a comma, may have as many words as there are columns by chance."""
    is_lettered = "".join(cells.header).lower() in "abcdefghijklmnopqrstuvwxyz"
    if is_lettered or cells.is_header_a_comment or len(cells.words) <= len(cells.header):
        return False
    numbers = cells.numbers()
    jumps = np.median(abs(np.diff(numbers)), axis=0)
    is_uneven = len(jumps) < 3 or jumps.max() > 5 * jumps.min()
    return is_uneven or len(numbers) > 4 * len(cells.header) or _are_unlike(numbers)


def is_rough(line: AnyArray) -> bool:
    """Whether it jumps up and down, as the coordinates of scattered points do."""
    return bool(abs(np.diff(line)).sum() > max(4, len(line) / 8) * np.ptp(line))


def puts_in_order(line: AnyArray, values: AnyArray) -> bool:
    """Whether values that jump about become a curve once they are sorted by this line."""
    before, after = abs(np.diff(values)), abs(np.diff(values[line.argsort()]))
    if len(line) < 6 or not np.median(before) > 0.1 * np.ptp(values) > 0:
        # A step has few jumps, and sorting leaves just one.
        return len(line) > 5 and is_rough(line) and bool(before.sum() > 4 * after.sum() > 0)
    is_curve = after.sum() < max(2.01 * np.ptp(values), before.sum() / 3)
    return bool(is_curve and after.sum() < 0.6 * before.sum())


def is_evenly_spaced(line: AnyArray) -> bool:
    steps = np.diff(np.sort(line))
    return bool(steps.min() > 0.98 * steps.max())


def are_affine(a: AnyArray, b: AnyArray) -> bool:
    return not (np.ptp(a) and np.ptp(b)) or bool(abs(np.corrcoef(a, b)[0, 1]) > 1 - 1e-6)


def _is_profile(rows: AnyArray, box: AnyArray) -> bool:
    """Whether one of two columns holds positions. As a field's two sides they would be alike."""
    a, b = np.array(rows, float).T
    if len(a) < 4 or not np.isfinite(a + b).all():
        return False
    for x, u in (a, b), (b, a):
        # As in u = f(x) + y and u = f(x) y.
        if not u.any() or (np.ptp(u - x) < 0.05 * np.ptp(x) and abs(u - x).max() < 3 * np.ptp(x)):
            return False
    # As in u = f(x) g(y), unless f is x itself.
    is_product = a.any() and abs(b - a * (a @ b) / (a @ a)).max() <= 1e-4 * abs(b).max()
    if is_product and not any(np.allclose(a[[0, -1]], side, 1e-9, 0) for side in box.T):
        return False
    for x, u in (a, b), (b, a):
        if len(np.unique(x)) < len(x):
            continue
        if (_is_ordered(x) or puts_in_order(x, u)) and _is_axis(np.sort(x), box):
            return True
        is_regular = is_evenly_spaced(x) or (x is a and x[0] == 0 and _is_ordered(x))
        if (is_regular or puts_in_order(x, u)) and not are_affine(x, u):
            return True
    # In any unit, positions that start at 0 are far from values in kelvin.
    return bool(_is_ordered(a) and a[0] == 0 and abs(b - a).min() > 10 * np.ptp(b))


def _are_unlike(rows: AnyArray) -> bool:
    """Whether two neighbouring columns have neither their shape nor their size in common."""
    for a, b in itertools.pairwise(np.array(rows, float).T):
        if np.isfinite(a + b).all() and np.ptp(a) and np.ptp(b):
            low, high = np.percentile([a, b], [10, 90], axis=1)
            if high.min() - low.max() < 0 and abs(np.corrcoef(a, b)[0, 1]) < 0.95:
                return True
    return False


def doubts_about(array: AnyArray, box: AnyArray) -> list[str]:
    """Warnings, if a 2D array may hold its own coordinates. It is refused if it clearly does."""
    if array.dtype.kind not in "iuf" or array.ndim != 2 or min(array.shape) < 2:
        return []
    if array.size < 100 and len(np.unique(array)) <= 2:  # a small mask can look like anything
        return []
    notes = []
    for rows, what in (array, "columns"), (array.T, "rows"):
        for pair in _pairs(*rows.shape):
            x = np.array(rows[:, pair], float)
            if not np.isfinite(x).all() or len(np.unique(x[:, 0] + 1j * x[:, 1])) < len(x):
                continue
            said = (
                f"its {what} {pair[0] + 1} and {pair[1] + 1}, of {rows.shape[1]}, look like the "
                f"coordinates of points. {_NAME_THEM}"
            )
            if _is_grid(x) or _fills(x, box, rows.shape[1], 1e-6):
                raise InputError(said)
            notes += [said] * (rows.shape[1] <= 4 and _fills(x, box, rows.shape[1], 0.1))
        if rows.shape[1] == 2 and _is_profile(rows, box):
            notes.append(
                f"its 2 {what} look like positions and values along a line, and the mesh is 2D. "
                "Give a row for each x and a column for each y, or a row for each point under the "
                f"header x,y,u. {ALL_VALUES}"
            )
        if _is_scatter(rows) or _is_list(rows):
            notes.append(f"its {rows.shape[1]} {what} look like a list of points. {_NAME_THEM}")
    if _is_framed(array, box):
        raise InputError(f"its first row and column look like coordinates. {_UNPIVOT}")
    for rows, what in (array, "column"), (array.T, "row"):
        if rows.shape[1] > 2 and _stands_out(rows, 2.5 if _is_axis(rows[:, 0], box) else 50):
            notes.append(f"its first {what} looks like coordinates, and not values. {_UNPIVOT}")
    return notes[:1]


def _pairs(rows: int, columns: int) -> list[tuple[int, int]]:
    if columns < 3 or rows < 4:
        return []
    if rows <= columns:
        return [(0, 1)]
    if columns <= _MOST_COLUMNS:
        return list(itertools.combinations(range(columns), 2))
    return [(k, k + 1) for k in (0, 1, 2, columns - 3, columns - 2)]


def _is_scatter(rows: AnyArray) -> bool:
    """The columns of a noisy array are rough too, but about as wide as each other."""
    if not (2 < rows.shape[1] <= 6 and len(rows) > 8 * rows.shape[1]):
        return False
    lines = rows.T.astype(float)
    if not np.isfinite(lines).all() or sum(map(is_rough, lines)) < 2:
        return False
    lines = lines[np.ptp(lines, axis=1) > 1e-12 * abs(lines).max()]
    widths = lines.std(axis=1)
    if len(widths) < 2 or widths.max() < 2.5 * widths.min():
        return False
    return bool(np.ptp(lines.mean(axis=1)) > widths.max())


def _is_list(rows: AnyArray) -> bool:
    """Whether a few columns are as unlike as coordinates and values, be they sorted or short."""
    if not (2 < rows.shape[1] <= 4 and len(rows) > 2 * rows.shape[1]) or not _are_unlike(rows):
        return False
    lines = rows.T.astype(float)
    jumps = np.median(abs(np.diff(lines, axis=0)), axis=1)
    is_shuffled = (abs(np.diff(lines)).sum(axis=1) > len(rows) / 4 * np.ptp(lines, axis=1)).any()
    return bool(is_shuffled and np.ptp(lines, axis=1).all() and jumps.max() > 5 * jumps.min())


def _is_grid(x: AnyArray) -> bool:
    sizes = [len(np.unique(column)) for column in x.T]
    return min(sizes) > 1 and sizes[0] * sizes[1] == len(x)


def _fills(x: AnyArray, box: AnyArray, columns: int, slack: float) -> bool:
    """Neighbouring columns of a smooth array rise and fall together, which coordinates do not."""
    ends = np.array([x.min(axis=0), x.max(axis=0)])
    if len(x) <= 2 * columns or not np.ptp(x, axis=0).all():
        return False
    ranks: AnyArray = x.argsort(axis=0).argsort(axis=0)
    if max(abs(np.corrcoef(x.T)[0, 1]), abs(np.corrcoef(ranks.T)[0, 1])) > 0.8:
        return False
    if slack > 1e-3:  # at any scale, too many arrays would fit loosely
        return len(x) > 4 * columns and factor_between(ends, box, slack) == 1
    return any(factor_between(corners, box, slack) for corners in (ends, ends[:, ::-1]))


def _is_axis(line: AnyArray, box: AnyArray) -> bool:
    """Whether it runs from one end of a side to the other, in some unit."""
    if not _is_ordered(line):
        return False
    ends = np.sort(line[[0, -1]])[:, None]
    return any(factor_between(ends, box[:, [k]], 0.51 / len(line)) for k in (0, 1))


def _is_ordered(line: AnyArray) -> bool:
    steps = np.diff(line.astype(float))
    return len(line) > 2 and bool((steps > 0).all() or (steps < 0).all())


def _stands_out(rows: AnyArray, times: float) -> bool:
    """Whether the first column is in order, and no continuation of the next ones.

    Beside a level interior, it is rather the values on a boundary.
    """
    near = rows[:, :6].astype(float)
    if not _is_ordered(near[:, 0]) or not np.ptp(rows[1:-1, 1:-1]):
        return False
    jumps = abs(np.diff(near)).max(axis=0)
    # As in a thin layer.
    if len(jumps) > 2:
        is_decay = jumps[0] * jumps[2] < 2.5 * jumps[1] ** 2
    else:
        is_decay = abs(near[:, 1:]).max() < 0.3 * jumps[0]
    return bool(jumps[0] > times * jumps[1:].max() and not is_decay)


def _is_framed(array: AnyArray, box: AnyArray) -> bool:
    if not (_is_axis(array[0, 1:], box) and _is_axis(array[1:, 0], box)):
        return False
    # In u = x + y, the corner goes on with both.
    return not (_is_axis(array[0], box) and _is_axis(array[:, 0], box))
