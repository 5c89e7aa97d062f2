"""Draw whatever a folder of results holds."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.io.folder import RESULT, writing
from dolfinx_tamed.io.tables import read_csv
from dolfinx_tamed.parallel import on_root
from dolfinx_tamed.plots.fields import animate, draw_field
from dolfinx_tamed.plots.figures import draw

# A field's file, the name of its picture, and the label of its values.
_FIELDS = [
    ("u", "field", "u"),
    ("last", "field", "u"),
    ("mean", "mean", "mean of u"),
    ("variance", "variance", "variance of u"),
]


def plot(folder: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> list[Path]:
    """Draw a folder's tables and fields into it, with no display. Returns the pictures' paths.

    Call it on all the ranks of `comm`. Rank 0 does the work.
    """
    return on_root(comm, lambda: _plot(Path(folder)))


def _plot(folder: Path) -> list[Path]:
    pictures = _plot_tables(folder)
    for name, picture, label in _FIELDS:
        if (source := folder / f"{name}.vtkhdf").exists():
            with writing(folder):
                pictures.append(draw_field(source, folder / f"{picture}.png", label))
                pictures += animate(source, folder / f"{picture}.gif", label)
    if not pictures:
        raise InputError(
            f"{folder} holds no results. Give the folder that a command wrote with -o."
        )
    return pictures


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
