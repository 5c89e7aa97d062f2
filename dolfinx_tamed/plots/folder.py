"""Draw whatever a folder of results holds."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_tamed.errors import InputError, warn
from dolfinx_tamed.io.fields import SUFFIXES
from dolfinx_tamed.io.folder import RESULT, writing
from dolfinx_tamed.io.tables import read_csv
from dolfinx_tamed.parallel import on_root
from dolfinx_tamed.plots.field_file import OpenFile, Unreadable
from dolfinx_tamed.plots.fields import animate, draw_field
from dolfinx_tamed.plots.figures import draw
from dolfinx_tamed.plots.frames import Frames
from dolfinx_tamed.plots.systems import draw_system

# A field's file, the name of its picture, and the label of an array's values.
_FIELDS = [
    ("u", "field", "{}"),
    ("mean", "mean", "mean of {}"),
    ("variance", "variance", "variance of {}"),
]


def plot(folder: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> list[Path]:
    """Draw a folder's tables and fields into it, with no display. Returns the pictures' paths.

    Call it on all the ranks of `comm`. Rank 0 does the work.
    """
    return on_root(comm, lambda: _plot(Path(folder)))


def _plot(folder: Path) -> list[Path]:
    pictures = _plot_tables(folder)
    for name, picture, label in _FIELDS:
        sources = [folder / f"{name}{suffix}" for suffix in SUFFIXES.values()]
        sources += [folder / "last.vtkhdf"] * (name == "u")
        if found := [source for source in sources if source.exists()]:
            pictures += _plot_field(found, folder / picture, label)
    if not pictures:
        raise InputError(
            f"{folder} holds no results. Give the folder that a command wrote with -o."
        )
    return pictures


def _plot_field(sources: list[Path], picture: Path, label: str) -> list[Path]:
    """From the first of the files that can be read."""
    try:
        with OpenFile(sources[0]) as file:
            first, *others = list(file.arrays) or ["u"]
            frames = Frames(file, first)
            fields = {first: frames} | {name: frames.of(name) for name in others}
            with writing(picture.parent):
                if others:
                    return draw_system(fields, picture, label)
                still = draw_field(frames, picture.with_suffix(".png"), label.format(first))
                return [still, *animate(frames, picture.with_suffix(".gif"), label.format(first))]
    except Unreadable as error:
        if len(sources) == 1:
            raise
        warn(f"{error} {sources[1].name} is drawn in its place.")
        return _plot_field(sources[1:], picture, label)


def _plot_tables(folder: Path) -> list[Path]:
    finished = (folder / RESULT).exists()
    paths = [folder / f"{name}.csv" for name in ("series", "spread", "chains")]
    if not finished and not paths[0].exists():
        return []
    summary: dict[str, Any]
    try:  # a run that has not finished has a series and no result
        summary = json.loads((folder / RESULT).read_text()) if finished else {"command": "run"}
        if summary.get("format", 1) > 1:
            raise ValueError(f"format {summary['format']} is of a later release")
        command = summary["command"]
        figure = draw(command, summary, {p.stem: read_csv(p) for p in paths if p.exists()})
    except (OSError, ValueError, KeyError, StopIteration, AttributeError) as error:
        raise InputError(
            f"The results in {folder} cannot be read ({error!r}). Write them again with --resume."
        ) from None
    picture = folder / f"{'series' if command in ('run', 'ensemble') else command}.png"
    with writing(picture):
        figure.savefig(picture)
    return [picture]
