"""Draw whatever a folder of results holds."""

import json
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from matplotlib.figure import Figure

from dolfinx_tamed.errors import InputError, shorten, warn
from dolfinx_tamed.io.fields import SUFFIXES
from dolfinx_tamed.io.folder import CREATOR, PICTURE_FORMATS, RESULT, further_files, writing
from dolfinx_tamed.io.tables import read_csv
from dolfinx_tamed.parallel import on_root
from dolfinx_tamed.plots.field_file import OpenFile, Unreadable
from dolfinx_tamed.plots.figures import draw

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

    Call it on all the ranks of `comm`. Rank 0 does the work.

    Args:
        format: "png", "pdf" or "svg". In the last two, all but the field itself is vectors. Only
            "png" comes with an animation.
    """
    if format not in PICTURE_FORMATS:
        raise InputError(f"format = {shorten(format)}: choose from {', '.join(PICTURE_FORMATS)}.")
    return on_root(comm, lambda: _plot(Path(folder), f".{format}"))


def _plot(folder: Path, suffix: str) -> list[Path]:
    pictures = _plot_tables(folder, suffix)
    for name, picture, label in _FIELDS:
        sources = [folder / f"{name}{ending}" for ending in SUFFIXES.values()]
        sources += [folder / "last.vtkhdf"] * (name == "u")
        if found := [source for source in sources if source.exists()]:
            pictures += _plot_field(found, folder / f"{picture}{suffix}", label)
    if not pictures:
        raise InputError(
            f"{folder} holds no results. Give the folder that a command wrote with -o."
        )
    return pictures


def _plot_field(sources: list[Path], picture: Path, label: str) -> list[Path]:
    """From the first of the files that can be read."""
    dpi = _SCREEN_DPI if picture.suffix == ".png" else _PRINT_DPI
    try:
        with OpenFile(sources[0]) as file:
            first, *others = list(file.arrays) or ["u"]
            frames = Frames(file, first)
            fields = {first: frames} | {name: frames.of(name) for name in others}
            pictures = [_save(still(fields, label, dpi), picture)]
            if picture.suffix == ".png":
                with writing(animation := picture.with_suffix(".gif")):
                    pictures += animate(fields, label, animation)
            if figure := space_time(fields, label, shared_frames(fields)[-1], dpi):
                pictures.append(_save(figure, picture.with_stem("space_time")))
            return pictures
    except Unreadable as error:
        if len(sources) == 1:
            raise
        warn(f"{error} {sources[1].name} is drawn in its place.")
        return _plot_field(sources[1:], picture, label)


def _save(figure: Figure, picture: Path) -> Path:
    with writing(picture):
        figure.savefig(picture, dpi="figure", metadata={"Creator": CREATOR})
    return picture


def _plot_tables(folder: Path, suffix: str) -> list[Path]:
    finished = (folder / RESULT).exists()
    paths = [folder / f"{name}.csv" for name in ("series", "spread", "chains", "samples")]
    paths += [folder / name for name in further_files(folder) if name.endswith(".csv")]
    if not finished and not paths[0].exists():
        return []
    summary: dict[str, Any]
    try:  # a run that has not finished has a series and no result
        summary = json.loads((folder / RESULT).read_text()) if finished else {"command": "run"}
        if summary.get("format", 1) > 1:
            raise ValueError(f"format {summary['format']} is of a later release")
        command = summary["command"]
        tables = {path.stem: read_csv(path) for path in paths if path.exists()}
        name = "series" if command in ("run", "ensemble") else command
        figures = {name: draw(command, summary, tables)}
        if "correlation" in summary:
            figures["correlation"] = draw("correlation", summary, tables)
    except (OSError, ValueError, KeyError, StopIteration, AttributeError) as error:
        raise InputError(
            f"The results in {folder} cannot be read ({error!r}). Write them again with --resume."
        ) from None
    return [_save(figure, folder / f"{name}{suffix}") for name, figure in figures.items()]
