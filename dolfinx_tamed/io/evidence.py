"""Know our files by what is in them, where there is no record.

Earlier releases kept none, and a copy of a folder may lack it. What is in doubt is not ours.
"""

import csv
import json
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from dolfinx_tamed.io import hdf5, names
from dolfinx_tamed.io.checkpoint_files import JOURNAL, archives_in, header_of, is_journal
from dolfinx_tamed.reading.record import CHECKPOINTS, RESULT

_HEADERS = {
    "series": r"t(\n.+)*",
    "spread": r"t(\n.+:(stderr|q[-+.e\d]+))*",
    "samples": r"sample( number)?(\n.+)*",
    "chains": r"t(\n.+:\d+)*",
    "convergence": r"dt\nh\nerror\nstderr\nslope(\n.+:(error|stderr))*",
    "levels": r"dt\nh\nsamples\ncost(\n.+:(mean|variance))+",
    "survival": r"t\nsurvival\nstderr",
    "repeats": r"wait\nsettled\nchance\ncycle\nvariance",
    "reach": r"level\nchance\nstderr",
    "transitions": r"path( number)?\nt(\n.+)*",
    "correlation": r"distance(\n.+:(mean|stderr))+",
    "structure": r"wavenumber(\n.+:(mean|stderr))+",
}
_VERDICT = r"(Order|Weak order)[ \w]*: \S+ \(95\\?% interval \S+ to \S+\)\. Theory: "
_TEXTS = {
    ".txt": rf"dt +h +error +stderr +slope.*\n([-+.e\dnaif ]+\n)+{_VERDICT}.*\n"
    r"(Of .* alone: .*\n)*",
    ".tex": r"\\begin\{tabular\}\{ccccc\}\n\\hline\n\$\\tau\$ & \$h\$ & error & standard error & "
    r"slope \\\\\n\\hline\n([-$.\d &^{}\\times]+\n)+\\hline\n"
    rf"\\multicolumn\{{5\}}\{{l\}}\{{{_VERDICT}[-+.\w ]+\}} \\\\\n\\end\{{tabular\}}\n",
}
_FIELD_PICTURES = ["field", "mean", "variance"]
_FIGURES = ["series", "space_time", "correlation", "convergence", "ergodic", "mlmc", "check"]
_FIGURES += ["passage"]
_FIRST_SIZES = [(832, 520), (800, 720), (1200, 640)]  # of the first release's field pictures
_ROWS = 1000  # that are looked at, from each end of a table


def recognise(folder: Path) -> list[Path]:
    """The results and pictures of ours that the folder holds, but for its checkpoints."""
    summary = _summary(folder)
    headers = [(p.name.partition(".")[0], header_of(p)) for p in archives_in(folder)]
    # The first release put no mark in its fields and pictures. It named no taming either.
    is_first = bool(summary) and "taming" not in summary
    is_first |= any(header.get("format") == 1 for _, header in headers)
    is_first |= is_journal(folder / CHECKPOINTS / JOURNAL)
    commands = {name for name, _ in headers} | ({summary["command"]} if summary else set())
    fields = list(_fields(folder, summary, commands, is_first))
    has_run = any(path.stem == "u" for path in map(names.series_of, fields))
    if not commands and (folder / CHECKPOINTS).is_dir():  # a run that failed before its first
        commands = {"run"} if has_run or not any((folder / CHECKPOINTS).iterdir()) else commands
    identities = [header.get("identity", {}) for _, header in headers]
    tables = _tables(folder, summary, commands, identities)
    return [*_pictures(folder, is_first), *[folder / RESULT] * bool(summary), *tables, *fields]


def is_marked(part: Path) -> bool:
    """Whether it is a part of a field series whose numbers start with our mark."""
    data = names.parts_of(names.series_of(part))[-1]
    if _read(data, hdf5.SUPERBLOCK + 8)[hdf5.SUPERBLOCK :] not in (b"tamedfrm", b"tamedsys"):
        return False
    if part.suffix == ".xdmf":
        text = _read(part).decode(errors="replace")
        items = re.findall(r'Format="HDF">(.*):/', text)
        is_plain = "<!--" not in text and text.count("<DataItem") == len(items)
        return is_plain and len(set(items)) == 1 and text.endswith("\n</Xdmf>\n")
    return part == data or _read(part, 8) == b"ADIOS-BP"


def is_series(part: Path) -> bool:
    """For one that a script named. The first release left a journal beside some of those."""
    return is_marked(part) or is_journal(Path(f"{names.series_of(part)}.frames"))


def is_matplotlibs(picture: Path) -> bool:
    return b"matplotlib.org" in _read(picture).lower()


def _summary(folder: Path) -> dict[str, Any]:
    """result.json, if it is laid out as we left it."""
    text = _read(folder / RESULT)
    try:
        summary = json.loads(text)
        is_ours = "dolfinx_tamed" in summary["versions"] and isinstance(summary["command"], str)
    except ValueError, KeyError, TypeError, RecursionError:
        return {}
    return (
        dict(summary) if is_ours and text.decode() == json.dumps(summary, indent=1) + "\n" else {}
    )


def _tables(
    folder: Path, summary: dict[str, Any], commands: set[str], identities: list[dict[str, Any]]
) -> list[Path]:
    methods = [summary.get("method"), *(own.get("passage.method") for own in identities)]
    correlation = "correlation" in summary or not summary
    due = {k for c in commands for m in methods for k in names.tables_of(c, m, correlation)}
    if summary and "case" not in summary:  # a script may have saved other results there too
        due |= {name for own in names.TABLES.values() for name in own} - {"samples.csv"}
        if any(_is_table(folder / name) for name in ("spread.csv", "survival.csv")):
            due.add("samples.csv")
    columns = [own["order of the observables"] for own in identities if own.get("run.sample") == 0]
    if summary.get("command") in ("run", "ensemble", "ergodic"):
        columns = [list(summary.get("observables", ()))]
    elif summary and "case" not in summary:
        columns = []
    paths = (folder / name for name in sorted(due))
    return [path for path in paths if _is_table(path) and _agrees(path, summary, columns)]


def _is_table(path: Path) -> bool:
    """Whether it has our header, and its numbers are written as we write them."""
    try:
        text = _read(path).decode()
        if path.suffix in _TEXTS:
            return bool(re.fullmatch(_TEXTS[path.suffix], text))
        head, *rows, end = text.split("\n")
        header, cells = next(csv.reader([head])), [k.split(",") for k in _ends(rows)]
        return (
            bool(re.fullmatch(_HEADERS[path.stem], "\n".join(header)) and not end)
            and all(len(row) == len(header) for row in cells)
            and all(k.isdigit() or repr(float(k)) == k for row in cells for k in row)
        )
    except ValueError, csv.Error:
        return False


def _ends(rows: list[str]) -> list[str]:
    return rows[:_ROWS] + rows[_ROWS:][-_ROWS:]


def _agrees(path: Path, summary: dict[str, Any], columns: list[list[str]]) -> bool:
    """Whether a table whose columns the user names is that of the folder's study."""
    if path.stem not in ("series", "samples"):
        return True
    head, *rows = _read(path).decode().splitlines()
    found = [name.lstrip("'") for name in next(csv.reader([head]))[1:]]
    is_due = path.name in names.tables_of(summary.get("command", ""), summary.get("method"))
    if path.stem == "samples" and is_due and len(rows) != summary.get("samples"):
        return False
    if path.stem == "series":
        times = [float(row.partition(",")[0]) for row in rows[:1] + rows[-1:]] or [math.nan]
        if times[0] != 0 or (is_due and not math.isclose(times[-1], summary.get("t", 0))):
            return False
    is_named = columns and (path.stem == "series" or summary.get("command") == "ensemble")
    return not is_named or any(found == [name.lstrip("'") for name in own] for own in columns)


def _fields(
    folder: Path, summary: dict[str, Any], commands: set[str], is_first: bool
) -> Iterator[Path]:
    chosen = summary.get("case", {}).get("output", {}).get("format")
    stems = {"u", "last"} if "run" in commands or not commands else set()
    stems |= {"mean", "variance"} if "ensemble" in commands else set()
    for stem in names.FIELDS:
        for kind, suffix in names.SUFFIXES.items():
            parts = names.parts_of(series := folder / f"{stem}{suffix}")
            is_due = chosen in (None, kind) or (stem == "last" and chosen in ("xdmf", "vtx"))
            if is_first and is_due and stem in stems and _is_dolfinxs(parts[-1]):
                more = (p for p in series.glob("*") if re.fullmatch(r"data\.\d+", p.name))
                parts = list(dict.fromkeys([*parts, *more, *series.glob("profiling.json")]))
                yield from filter(_read_one, parts)
            elif "case" not in summary or stem in stems or stem in ("u", "dW", "last"):
                yield from filter(is_marked, parts)


def _is_dolfinxs(data: Path) -> bool:
    start = _read(data, hdf5.SUPERBLOCK + 8)
    return start.startswith((b"\x89HDF\r\n", b"ADIOS-BP")) and b"tamed" not in start


def _pictures(folder: Path, is_first: bool) -> Iterator[Path]:
    mark = re.compile(rf"(/Creator \(|<dc:title>|tEXtCreator\0){names.CREATOR}".encode())
    for stem in [*_FIELD_PICTURES, *_FIGURES]:
        paths = [folder / f"{stem}.{suffix}" for suffix in names.PICTURE_FORMATS]
        ours = [path for path in paths if mark.search(_read(path))]
        test = _is_first_field if stem in _FIELD_PICTURES else is_unmarked_figure
        if is_first and paths[0] not in ours and test(paths[0]):
            ours.append(paths[0])
        if stem == "field" and paths[0] in ours and _is_animation(folder / "field.gif"):
            yield folder / "field.gif"
        yield from ours


def _image_test(test: Callable[[Any], bool]) -> Callable[[Path], bool]:
    def run(path: Path) -> bool:
        if not _read_one(path):
            return False
        from PIL import Image

        try:
            with Image.open(path) as image:
                return test(image)
        except OSError, ValueError, Image.DecompressionBombError:
            return False

    return run


@_image_test
def is_unmarked_figure(image: Any) -> bool:
    """Our figures have a resolution that few others choose."""
    return bool(round(image.info.get("dpi", [0])[0]) == 130)


@_image_test
def _is_first_field(image: Any) -> bool:
    return not image.info and image.size in _FIRST_SIZES


@_image_test
def _is_animation(image: Any) -> bool:
    """Equal frames are merged, and their times added."""
    return bool(image.info.get("loop") == 0 and (image.info.get("duration") or 1) % 150 == 0)


def _read_one(path: Path) -> bytes:
    return _read(path, 1)


def _read(path: Path, count: int = 2**28) -> bytes:
    """Nothing of a link, or of what is no plain file."""
    in_link = path.parent.suffix == ".bp" and path.parent.is_symlink()
    try:
        if in_link or path.is_symlink() or not path.is_file():
            return b""
        with path.open("rb") as stream:
            return stream.read(min(count, path.stat().st_size))
    except OSError:
        return b""
