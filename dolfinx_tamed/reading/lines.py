"""Signs that the lines of a text file are not just the values of one whole array."""

import re

import numpy as np

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.errors import shorten
from dolfinx_tamed.reading.cells import Cells
from dolfinx_tamed.reading.labels import ALL_VALUES, is_rough


def doubts_about(cells: Cells, numbers: AnyArray) -> list[str]:
    """Warnings, for a table with no coordinates."""
    first, blocks = next(iter(cells.rows)), _blocks(cells)
    if what := _leader(cells, numbers):
        said = f"line {first} starts with {cells.words[0][0]}, which may be {what}. Remove that."
    elif len(blocks) > 1 and len(set(blocks)) == 1 < blocks[0]:
        said = (
            f"its rows come in {len(blocks)} blocks of {blocks[0]}, which may be frames or slices, "
            "and are laid side by side along x. Save one alone."
        )
    elif _has_split_decimals(cells):
        said = (
            f"it may be one column with decimal commas, as in {','.join(cells.words[0])}, and the "
            "mesh is 2D. Give a row for each x and a column for each y."
        )
    else:
        return []
    return [f"{said} {ALL_VALUES}"]


def doubts_about_end(cells: Cells) -> list[str]:
    """A number that is cut short is still a number, but may have lost its exponent."""
    *above, last = [row[-1] for row in cells.words] if cells.words[1:] else cells.words[0]
    tails = [re.search(r"[.,](\d{6,}|\d+[eEdD][+-]\d\d)$", word) for word in above]
    sizes = {len(tail[1]) if tail else 0 for tail in tails}
    if cells.is_ended or len(above) < 4 or len(sizes) > 1:
        return []
    is_short = len(re.sub(r"^[+-]?\d*[.,]?", "", last)) < sizes.pop()
    return [
        f"it ends in {shorten(last, 30)}, with fewer digits than the numbers before, so it may be "
        "cut short. Copy it again, or if it is whole, end its last line."
    ] * is_short


def _leader(cells: Cells, numbers: AnyArray) -> str | None:
    """What the first number may be, if it is no value. That of a rod's hot end may be any."""
    if min(numbers.shape) > 1:
        if len(numbers) < 5 or sorted(numbers[0]) != [2, len(numbers) - 1]:
            return None
        steps = abs(np.diff(numbers, axis=0)).max(axis=1)
        return "part of the array's shape" if steps[0] > 3 * steps[1:].max() else None
    (word, *words), line = [word for row in cells.words for word in row], numbers.ravel()
    if len(line) < 4:
        return None
    jumps = abs(np.diff(line))
    # A thin layer falls steeply too, but goes on as it began.
    is_layer = jumps[0] * jumps[2] < 2.5 * jumps[1] ** 2 and jumps[1] > 2 * jumps[2]
    is_apart = jumps[0] > 3 * jumps[1:].max() > 0 and not is_layer
    is_only_integer = word.isdecimal() and not any(w.lstrip("+-").isdecimal() for w in words)
    if word == "0" and not cells.header and is_only_integer and is_apart:
        return "the name that pandas gives a column"
    # It may count intervals, or stand above a line with the step.
    if line[0] not in range(len(words) - 2, len(words) + 2):
        return None
    # A writer that pads with zeros would have padded this one, were it a value.
    is_padded = any(re.search(r"[.,]\d*0($|[eEdD])", w) for w in words)
    is_unlike = is_only_integer and (is_padded or not np.ptp(line[1:]) or is_rough(line[1:]))
    is_kink = (line[1] - line[0]) * (line[2] - line[1]) < 0 and jumps[0] > 1.2 * jumps[1:].max()
    is_unlike = is_unlike or is_kink
    return "a count of the values" if is_apart or (is_unlike and line[0] == len(words)) else None


def _blocks(cells: Cells) -> list[int]:
    """The counts of rows between blank lines and comments."""
    starts = np.flatnonzero(np.diff(list(cells.rows)) > 1) + 1
    return [int(size) for size in np.diff([0, *starts, len(cells.rows)])]


def _has_split_decimals(cells: Cells) -> bool:
    if cells.delimiter != "," or len(cells.words[0]) != 2 or len(cells.words) < 5:
        return False
    wholes, parts = cells.column(0), cells.column(1)
    if not all(word.lstrip("-").isdecimal() for word in wholes + parts):
        return False
    is_longer = np.median(list(map(len, parts))) > 1 + max(len(w.lstrip("-")) for w in wholes)
    return bool(is_longer) or any(re.match(r"0\d", word) for word in parts)
