"""Save a figure, and replace no file of the user's."""

import io
import os
from os import PathLike
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from dolfinx_tamed.errors import warn
from dolfinx_tamed.io.evidence import is_matplotlibs, is_unmarked_figure
from dolfinx_tamed.io.folder import spare_name
from dolfinx_tamed.io.names import CREATOR
from dolfinx_tamed.io.ownership import Record, refuse


def rendered(figure: Figure, suffix: str) -> bytes:
    """With the mark of `plot`."""
    stream = io.BytesIO()
    figure.savefig(stream, format=suffix[1:], dpi="figure", metadata={"Creator": CREATOR})
    return stream.getvalue()


def save_figure(figure: Figure, target: Any) -> None:
    """Under a name that a script chose."""
    if not isinstance(target, str | PathLike):  # an open file
        figure.savefig(target)
        return
    path = Path(target)
    path = path if path.suffix else path.with_suffix(f".{figure.canvas.get_default_filetype()}")
    figure.savefig(stream := io.BytesIO(), format=path.suffix[1:])
    path = Path(os.path.realpath(path)) if path.is_symlink() else path
    with Record.changing(path.parent) as record:
        is_empty = path.is_file() and not path.stat().st_size  # as `tempfile` leaves one
        is_earlier = path not in record and is_unmarked_figure(path)
        if record.in_the_way([path]) and not is_empty and not is_earlier:
            refuse([] if is_matplotlibs(path) else [path])
            kept = path.rename(spare_name(path))  # an earlier release may have drawn it
            warn(f"{path} is not as dolfinx-tamed last drew it, so it is kept as {kept.name}.")
        record.put(path, stream.getvalue(), is_result=path in record.results())
