"""Whether a case can be run into a folder, which is settled before any of its work."""

from pathlib import Path

from dolfinx_tamed.case.schema import Case
from dolfinx_tamed.case.start_files import located
from dolfinx_tamed.io.checkpoints import Checkpoints
from dolfinx_tamed.io.names import parts_of, tables_of
from dolfinx_tamed.io.output import require_apart, require_room
from dolfinx_tamed.model.values import choice
from dolfinx_tamed.reading.record import RESULT


def require_usable(
    store: Checkpoints, command: str, case: Case, home: Path, suffix: str | None
) -> None:
    """`home` is the case file's folder, and `suffix` that of the field files."""
    folder, method = store.folder, None
    if case.mesh.file:
        require_apart(folder, located(case.mesh.file, home), "The mesh comes")
    if command == "passage":
        method = choice(case.passage.method, "passage.method", ["direct", "splitting"])
    names = [RESULT, *tables_of(command, method, bool(case.output.correlation))]
    if suffix and command == "ensemble":
        names += [f"mean{suffix}", f"variance{suffix}"]
    elif suffix and (command == "run" or method == "splitting"):
        names += [f"u{suffix}", *["last.vtkhdf"] * (suffix != ".vtkhdf")]
        names += [f"dW{suffix}"] * (command == "run" and case.output.increments)
    planned = [part for name in names for part in parts_of(folder / name)]
    require_room(folder, planned, store.resume, store.overwrite)
