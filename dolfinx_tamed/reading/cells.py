"""The numbers in a CSV file, as spreadsheets and scripts write them. Nothing is guessed."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from dolfinx_tamed.arrays import AnyArray
from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.meshes.readers.text import decode
from dolfinx_tamed.reading.headers import axis_of, is_remark

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_STARTS_AS_NUMBER = re.compile(r"""["']?\s*[+-]?[.,]?\d[\d.,]*([eEdD][+-]?\d+)?(?![^\W\d_]{2})""")
_MISSING = re.compile(r"(?i)[+-]?(nan|inf(inity)?|#?n/?a|null|none|true|false|#\S+[!?]|[-?.]+)")
_SEPARATORS = r"[\s,;|]+"
# Between spaces, a name keeps its unit, and the time that COMSOL adds.
_NAME = re.compile(r"[^\s,;]+(?:\s+[(\[][^)\]]*[)\]])?(?:\s+@\s+\S+)?")
_PLAIN = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""})


@dataclass(frozen=True)
class Cells:
    """The names above the columns, if any, and the rows as they are written, by their line.

    `is_open` says that every row ends in a separator, and that no header tells how many are meant.
    `is_ended` says that a line break follows the last row.
    """

    header: list[str]
    is_header_a_comment: bool
    rows: dict[int, list[str]]
    delimiter: str
    decimal: str | None
    is_open: bool
    is_ended: bool

    @cached_property
    def words(self) -> list[list[str]]:
        return list(self.rows.values())

    def numbers(self, columns: Sequence[int] | None = None) -> AnyArray:
        """Those of some columns, or of all. What the others hold does not matter."""
        columns = range(len(self.words[0])) if columns is None else columns
        return np.array(
            [[_number(row[k], self._mark, n) for k in columns] for n, row in self.rows.items()]
        )

    def column(self, k: int) -> list[str]:
        return [row[k] for row in self.words]

    def only(self, k: int) -> Cells:
        rows = {number: [row[k]] for number, row in self.rows.items()}
        return replace(self, header=self.header[k : k + 1], rows=rows)

    @cached_property
    def _mark(self) -> str:
        return self.decimal or _decimal_mark(self.rows, self.delimiter)


def read_cells(path: Path, decimal: str | None) -> Cells:
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal = {shorten(decimal)}: give "." or ",".')
    text = decode(path.read_bytes().replace(b"\r\r\n", b"\n")).translate(_PLAIN)
    if "\0" in text:
        raise InputError("it is not plain text. Save it as CSV, in UTF-8.")
    lines = list(enumerate(text.split("\n"), 1))
    while lines and (_is_blank(lines[-1][1]) or _is_comment(lines[-1][1])):
        lines.pop()
    first = next((k for k, (_, line) in enumerate(lines) if _is_data(line)), None)
    if first is None:
        raise InputError("it has no row of numbers. Give rows that hold numbers alone.")
    if any(re.fullmatch(r"%\s*Data\W*", line) for _, line in lines[first:]):
        raise InputError("it is in sections. In COMSOL, export it in the Spreadsheet format.")
    body = [(number, line) for number, line in lines[first:] if not _is_comment(line)]
    delimiter = _delimiter([line for _, line in body], decimal)
    rows = {number: _split(line, delimiter) for number, line in body}
    width = len(rows[body[0][0]])
    if width > 1:  # in one column, an empty line is a missing value
        rows = {number: rows[number] for number, line in body if line.strip(" ")}
    else:
        _refuse_lost_value(lines[:first])
    above, room = [line for _, line in lines[:first]], body[0][1].count(delimiter) + 1
    header, is_comment = _header(above, delimiter, width, room)
    for number, row in rows.items():
        row += [""] * ((len(header) or 1) - len(row))
        if len(row) != (len(header) or width):
            raise InputError(
                f"line {number} has {len(row)} values, and line {body[0][0]} has {width}. Make "
                'all rows as long, or give decimal = "," if that is what its commas are. Remove a '
                "line that only counts the values."
            )
    if len(rows) > 1 and _labels_rows(*rows.values()):  # as pandas writes a frame
        header, rows = [], {number: row[1:] for number, row in list(rows.items())[1:]}
    elif len(rows) > 1 and not any(map(axis_of, header)) and _is_corner(*rows.values()):
        raise InputError(
            f"line {body[0][0]} and the first column look like labels. Remove them, or give a row "
            "for each point under a header like x,y,u (in pandas, with stack)."
        )
    elif header[:1] == [""] and counts([row[0] for row in rows.values()]):
        header, rows = header[1:], {number: row[1:] for number, row in rows.items()}
    if header:
        columns = enumerate(zip(header, *rows.values(), strict=False))
        kept = [k for k, (name, *column) in columns if not _are_notes(name, column)]
        header, rows = [header[k] for k in kept], {n: [r[k] for k in kept] for n, r in rows.items()}
    is_open = not header and all(line.rstrip()[-1:] in (delimiter, "") for _, line in body)
    is_ended = body[-1][0] <= text.count("\n")
    return Cells(header, is_comment, rows, delimiter, decimal, is_open, is_ended)


def counts(words: list[str]) -> bool:
    """Whether they run 0, 1, 2, … or 1, 2, 3, …"""
    return any(words == [str(k + first) for k in range(len(words))] for first in (0, 1))


def _header(above: list[str], delimiter: str, width: int, room: int) -> tuple[list[str], bool]:
    """The last line that could name the columns, or one that names axes, as above the units.

    Returns also whether it is a comment.
    """
    found = []
    for line in reversed(above):
        text = re.sub(r"(?i)^variables\s*=", "", re.sub(r'^"% ', '"', line).lstrip("#% "))
        # Words with commas between only some of them are a sentence.
        if delimiter == " " and _is_comment(line) and 0 < text.count(", ") < width - 1:
            text = text if "@" in text else ""
        # COMSOL lists a solution's parameters after the name, with commas between them.
        names = _split(re.sub(r", (?=\w+=)", " ", text) if "@" in text else text, delimiter)
        # A last cell may be empty. A comment must fit the first row's count of cells, its `room`.
        fits = len(names) == room and any(map(axis_of, names))
        may_be_longer = delimiter != " " and (fits or not _is_comment(line))
        if len(names) == width or (len(names) > width and may_be_longer):
            found.append((names, _is_comment(line)))
        # A script's header may be separated in another way than its numbers.
        for names in _split(text, ","), re.split(r"\s{2,}", text.strip()), _NAME.findall(text):
            if len(names) == width > 1 and any(map(axis_of, names)):
                found.append((names, _is_comment(line)))
    return max(found, key=lambda names: any(map(axis_of, names[0])), default=([], False))


def _refuse_lost_value(above: list[tuple[int, str]]) -> None:
    """Above a single column, a damaged or empty first value looks like part of the title."""
    if any(line.strip() and not _is_comment(line) for _, line in above):
        number, line = above[-1]
        words = [word for word in _words(line) if word]
        if not _is_comment(line) and (not words or any(map(_NUMBER.match, words))):
            raise InputError(
                f"line {number}, {shorten(line, 30)}, may be the first value. Make it a number, "
                "remove it, or start it with #."
            )


def _are_notes(name: str, column: list[str]) -> bool:
    """An empty column under another name may be data that are missing."""
    is_value = (re.search(r"\d", word) or _MISSING.fullmatch(word) for word in column)
    return (any(column) or is_remark(name)) and not any(is_value)


def _labels_rows(top: list[str], *rest: list[str]) -> bool:
    return top[0] == "" and counts(top[1:]) and counts([row[0] for row in rest])


def _is_corner(top: list[str], *rest: list[str]) -> bool:
    """Whether the first cell is empty or a name, as that of a pivot table is."""
    is_name = not re.search(r"\d", top[0]) and not _MISSING.fullmatch(top[0])
    return is_name and len(top) > 2 and all(_STARTS_AS_NUMBER.match(row[0]) for row in rest)


def _is_blank(line: str) -> bool:
    """pandas writes a missing value in one column as two quotes."""
    return not line.strip(' \t,;|"') and line.strip() != '""'


def _is_comment(line: str) -> bool:
    return bool(re.match(r'\s*([#%]|"% )', line)) and not _MISSING.fullmatch(_words(line)[0])


def _words(line: str) -> list[str]:
    return [word.strip("\"'") for word in re.split(_SEPARATORS, line.strip())]


def _is_data(line: str) -> bool:
    """A damaged first row must not pass for a header, and be left out."""
    if _is_blank(line) or _is_comment(line):
        return False
    cells = [cell for part in re.split(r"[\t,;|]", line) if (cell := part.strip(" \"'"))]
    words = [word for word in _words(line) if word]

    def are_values(parts: list[str]) -> list[bool]:
        return [bool(_STARTS_AS_NUMBER.match(p) or _MISSING.fullmatch(p)) for p in parts]

    if len(cells) > 1:
        return 2 * sum(are_values(cells)) >= len(cells)
    return any(are_values(cells)) or 2 * sum(are_values(words)) > len(words)


def _delimiter(lines: list[str], decimal: str | None) -> str:
    text = re.sub(r'"[^"]*"', "0", "\n".join(line.strip() for line in lines))
    for mark in ";|\t,":
        has_quotes = '"' in lines[0]
        if mark in text and (mark != "," or decimal != "," or has_quotes):
            # Tabs may only pad what commas separate.
            return "," if mark == "\t" and re.search(r",\t|\t,(?!\d)", text) else mark
    return " "


def _split(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _decimal_mark(rows: dict[int, list[str]], delimiter: str) -> str:
    marked = {m: [(n, w) for n, row in rows.items() for w in row if m in w] for m in ".,"}
    mark = "," if len(marked[","]) > len(marked["."]) else "."
    grouped = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
    # Semicolons come with decimal commas, and all else with points. The other mark may group.
    is_usual = (mark == ",") == (delimiter == ";")
    if marked[mark] and not is_usual and all(grouped.fullmatch(w) for _, w in marked[mark]):
        number, word = marked[mark][0]
        raise InputError(
            f'on line {number}, {word} may have decimals or thousands. Give decimal = "{mark}", '
            "or save it without a mark for thousands."
        )
    return mark


def _number(word: str, mark: str, line: int) -> float:
    plain = word.replace(mark, ".").replace("D", "e").replace("d", "e")
    if (mark == "," and "." in word) or not _NUMBER.fullmatch(plain) or np.isinf(float(plain)):
        raise InputError(
            f"on line {line}, {shorten(word, 30) if word else 'an empty cell'} is not a number "
            f"like -1234{mark}5. Give a finite number in every cell, with no unit, and no mark "
            "for thousands."
        )
    return float(plain)
