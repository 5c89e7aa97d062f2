"""Draw whatever a folder of results holds."""

import json
import tempfile
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_tamed.errors import InputError, shorten, warn
from dolfinx_tamed.io.folder import writing
from dolfinx_tamed.io.names import PICTURE_FORMATS, SUFFIXES, parts_of, tables_of
from dolfinx_tamed.io.ownership import Record, refuse, write_files
from dolfinx_tamed.io.tables import read_csv
from dolfinx_tamed.parallel import on_root
from dolfinx_tamed.plots.field_file import OpenFile, Unreadable
from dolfinx_tamed.plots.figures import draw
from dolfinx_tamed.plots.saving import rendered
from dolfinx_tamed.reading.record import RESULT

with warnings.catch_warnings():  # in Jupyter, pyvista's downloader asks for widgets
    warnings.filterwarnings("ignore", "IProgress not found")
    from dolfinx_tamed.plots.fields import animate, shared_frames, still
    from dolfinx_tamed.plots.frames import Frames
    from dolfinx_tamed.plots.space_time import space_time

_SCREEN_DPI, _PRINT_DPI = 180, 300
# A field's file, the name of its picture, and the label of an array's values.
_FIELDS = [
    ("u", "field", "{}"),
    ("mean", "mean", "mean of {}"),
    ("variance", "variance", "variance of {}"),
]


def plot(
    folder: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD, *, format: str = "png"
) -> list[Path]:
    """Draw a folder's tables and fields into it, with no display. Returns the pictures' paths.

    Call it on all the ranks of `comm`. Rank 0 does the work. If a file that it did not write has
    the name of a picture, it refuses and writes none.

    Args:
        format: "png", "pdf" or "svg". In the last two, all but the field itself is vectors. Only
            "png" comes with an animation.
    """
    if format not in PICTURE_FORMATS:
        raise InputError(f"format = {shorten(format)}: choose from {', '.join(PICTURE_FORMATS)}.")
    return on_root(comm, lambda: _plot(Path(folder), f".{format}"))


def _plot(folder: Path, suffix: str) -> list[Path]:
    record = Record(folder)
    pictures = _plot_tables(folder, suffix)
    refuse(record.in_the_way(folder / name for name in pictures))
    for name, picture, label in _FIELDS:
        sources = [folder / f"{name}{ending}" for ending in SUFFIXES.values()]
        sources += [folder / "last.vtkhdf"] * (name == "u")
        found = [source for source in sources if source.exists()]
        ours = [source for source in found if parts_of(source)[-1] in record]
        if not found:
            continue
        try:
            pictures |= _plot_field(ours or found, folder / f"{picture}{suffix}", label, record)
        except Unreadable:
            if ours or not pictures:
                raise
            warn(f"{found[0]} is none of the results and cannot be read, so it is not drawn.")
    if not pictures:
        raise InputError(
            f"{folder} holds no results. Give the folder that a command wrote with -o."
        )
    write_files(folder, pictures)
    return [folder / name for name in pictures]


def _plot_field(sources: list[Path], picture: Path, label: str, record: Record) -> dict[str, bytes]:
    """From the first of the files that can be read."""
    suffix, animation = picture.suffix, picture.with_suffix(".gif")
    dpi = _SCREEN_DPI if suffix == ".png" else _PRINT_DPI
    try:
        with OpenFile(sources[0]) as file:
            first, *others = list(file.arrays) or ["u"]
            frames = Frames(file, first)
            fields = {first: frames} | {name: frames.of(name) for name in others}
            moves = suffix == ".png" and len(shared_frames(fields)) > 1
            refuse(record.in_the_way([picture, *[animation] * moves]))
            pictures = {picture.name: rendered(still(fields, label, dpi), suffix)}
            if moves:
                with writing(animation), tempfile.TemporaryDirectory() as scratch:
                    for path in animate(fields, label, Path(scratch, animation.name)):
                        pictures[animation.name] = path.read_bytes()
            if figure := space_time(fields, label, shared_frames(fields)[-1], dpi):
                pictures[f"space_time{suffix}"] = rendered(figure, suffix)
            return pictures
    except Unreadable as error:
        if len(sources) == 1:
            raise
        warn(f"{error} {sources[1].name} is drawn in its place.")
        return _plot_field(sources[1:], picture, label, record)


def _plot_tables(folder: Path, suffix: str) -> dict[str, bytes]:
    finished = (folder / RESULT).exists()
    if not finished and not (folder / "series.csv").exists():
        return {}
    summary: dict[str, Any]
    try:  # a run that has not finished has a series and no result
        summary = json.loads((folder / RESULT).read_text()) if finished else {"command": "run"}
        if summary.get("format", 1) > 1:
            raise ValueError(f"format {summary['format']} is of a later release")
        command = summary["command"]
        names = tables_of(command, summary.get("method"), "correlation" in summary)
        paths = (folder / name for name in names if command not in ("convergence", "mlmc"))
        tables = {path.stem: read_csv(path) for path in paths if path.exists()}
        name = "series" if command in ("run", "ensemble") else command
        figures = {name: draw(command, summary, tables)}
        if "correlation" in summary:
            figures["correlation"] = draw("correlation", summary, tables)
    except (OSError, ValueError, KeyError, StopIteration, AttributeError) as error:
        raise InputError(
            f"The results in {folder} cannot be read ({error!r}). Write them again with --resume."
        ) from None
    return {f"{name}{suffix}": rendered(figure, suffix) for name, figure in figures.items()}
