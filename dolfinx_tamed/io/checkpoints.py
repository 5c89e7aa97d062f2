"""Keep a long study safe: checkpoints on a schedule and on signals, and resuming from them."""

import math
import re
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_tamed.environment import STOP_SIGNALS, gmsh_version
from dolfinx_tamed.errors import InputError, warn
from dolfinx_tamed.io.archive import Damaged, read_archive, write_archive
from dolfinx_tamed.io.checkpoint_files import (
    archives_in,
    archives_of,
    data_of,
    draft_of_archive,
    header_of,
    in_their_place,
    is_data,
    new_data_name,
)
from dolfinx_tamed.io.folder import replacing, require_writable, spare_name, writing
from dolfinx_tamed.io.nodal_file import is_whole, write_nodal
from dolfinx_tamed.io.output import Tenure, clear, require_apart, require_room
from dolfinx_tamed.io.ownership import Record, refuse
from dolfinx_tamed.io.tables import as_csv
from dolfinx_tamed.model.inputs.stored import files_in
from dolfinx_tamed.parallel import on_root, together
from dolfinx_tamed.reading.record import CHECKPOINTS, RESULT, Entry
from dolfinx_tamed.sampling.checksums import Digest
from dolfinx_tamed.sampling.control import State, is_at_short_notice
from dolfinx_tamed.sampling.identity_changes import differences
from dolfinx_tamed.sampling.identity_details import TAMING
from dolfinx_tamed.tables import Table

SECONDS_BETWEEN_CHECKPOINTS = 180.0


class Checkpoints:
    """Pass one to a study as `checkpoints=`.

    The study then saves its state every three minutes, at its end, and on SIGTERM, SIGUSR1 or
    Ctrl-C, after which it raises `Interrupted`. It reads a checkpoint only if `resume` is true.

    Args:
        folder: The folder of results. Checkpoints go in its subfolder `checkpoint`.
        every: Also save at each multiple of this model time.
        resume: Go on from the last checkpoint, if there is one, on any number of ranks.
        overwrite: Delete the results that the folder holds, once the study is set up. No file
            that the package did not write is deleted or replaced.
    """

    def __init__(
        self,
        folder: str | PathLike[str],
        every: float | None = None,
        resume: bool = False,
        overwrite: bool = False,
    ) -> None:
        self.folder, self.every, self.signal = Path(folder), every, 0
        self.resume, self.overwrite, self._adding = resume, overwrite, False
        self._saved_at, self._damaged = time.monotonic(), list[Path]()
        self._comm: MPI.Comm = MPI.COMM_SELF
        self._name, self._data = "", dict[str, list[Path]]()  # the root's data files, newest first
        self.tenure, self._series = Tenure(self.folder), dict[str, Any]()

    def load(self, comm: MPI.Comm, name: str, identity: State) -> State | None:
        self._adding = _is_later_pass(name)  # which must not delete the passes before it
        self._comm, self._name, self._damaged = comm, name, []
        on_root(comm, lambda: self._require_usable(identity))
        if not self.resume:
            return None
        for path in on_root(comm, lambda: list(filter(Path.exists, self._paths(name)))):
            if contents := _read(comm, path):
                _require_same(comm, contents, identity, path)
                for damaged in self._damaged:
                    warn(f"{damaged} is damaged, so the run goes on from the checkpoint before it.")
                return dict(contents["state"])
            self._damaged.append(path)
        if self._damaged:
            raise InputError(
                f"Every checkpoint in {self.folder} is damaged. Start again with --overwrite."
            )
        if not self._adding:
            on_root(comm, lambda: self._require_unused(name))
            warn(f"{self.folder} holds no checkpoint yet, so the run starts from t = 0.")
        return None

    def taming(self, comm: MPI.Comm, name: str) -> str | None:
        """That of the checkpoint to resume from. One that names none had the paper's."""

        def find() -> str | None:
            for path in filter(Path.exists, self._paths(name)):
                with suppress(Damaged):
                    return str(read_archive(path, arrays=False)["identity"].get(TAMING, "paper"))
            return None

        return on_root(comm, find) if self.resume else None

    @contextmanager
    def open(self, comm: MPI.Comm) -> Iterator[None]:
        with ExitStack() as stack:
            self.signal = 0
            if threading.current_thread() is threading.main_thread():
                for number in (*STOP_SIGNALS, *[signal.SIGCONT] * is_at_short_notice()):
                    before = signal.signal(number, self._note_signal)
                    stack.callback(signal.signal, number, before or signal.SIG_DFL)
            with together(comm):
                if comm.rank == 0:
                    stack.enter_context(self.tenure.held())
                    self._prepare()
            try:
                yield
            finally:
                with suppress(InputError):
                    self._write_series()

    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at > SECONDS_BETWEEN_CHECKPOINTS

    def save(self, name: str, identity: State, state: State) -> None:
        """On all ranks. The checkpoint counts once its archive is in place, which comes last."""
        comm, (last, previous) = self._comm, self._paths(name)
        path = last.with_name(comm.bcast(new_data_name(name)))
        with together(comm):
            try:
                state, data = write_nodal(comm, path, state)
                if comm.rank == 0:
                    self._set_others_aside()
                    contents = {"identity": identity, "data": data, "state": state}
                    with replacing(last, previous, draft_of_archive(last)) as stream:
                        write_archive(stream, contents | {"gmsh": gmsh_version()})
            except Exception:
                if comm.rank == 0:
                    self._sweep(name)
                raise
        self._saved_at = time.monotonic()
        with together(comm):
            if comm.rank == 0:
                files = self._data[name] = [path, *self._data.get(name, [])]
                while len(files) > 2:
                    with suppress(OSError):
                        files.pop().unlink()
                self._write_series()

    def preview(self, series: Table) -> None:
        """It is written after the checkpoint, since a kill may follow soon."""
        self._series = dict(series)

    def _write_series(self) -> None:
        """Not over one that the user has edited meanwhile."""
        if series := self._series:
            self._series, path = {}, self.folder / "series.csv"
            with Record.changing(self.folder) as record:
                if not record.in_the_way([path]):
                    record.put(path, as_csv(series))

    def _require_usable(self, identity: State) -> None:
        folder = self.folder
        require_writable(folder)
        if not self._adding:
            self.tenure.look()
        for start in files_in(identity):
            require_apart(folder, start)
        record, others = Record(folder), in_their_place(folder, self._name)
        refuse([path for path in others if path not in record or path.is_symlink()])
        planned = [folder / "series.csv"] * (self._name == "run")
        require_room(folder, planned, self.resume, self.overwrite or self._adding)

    def _prepare(self) -> None:
        clear(self.folder, keep_checkpoints=self.resume or self._adding)
        with Record.changing(self.folder) as record:
            (self.folder / CHECKPOINTS).mkdir(exist_ok=True)
            self._set_others_aside()
            for path in self._paths(self._name):
                record[path] = Entry(is_result=False)
            for path in self._damaged:  # or it would take the place of the good one
                for file in (*data_of([path]), path):
                    file.unlink(missing_ok=True)
        self._sweep(self._name)

    def _set_others_aside(self) -> None:
        """Where a checkpoint was, a file may be damaged past recognition, or be the user's now."""
        for path in in_their_place(self.folder, self._name):
            with writing(path):
                kept = path.rename(spare_name(path))
            warn(f"{path} is no checkpoint. It is kept as {kept.name}.")

    def _note_signal(self, number: int, frame: Any) -> None:
        if number == signal.SIGCONT:  # it may also follow Ctrl-Z, so save at once but go on
            self._saved_at = -math.inf
        else:
            self.signal = number

    def _paths(self, name: str) -> tuple[Path, Path]:
        return archives_of(self.folder, name)

    def _sweep(self, name: str) -> None:
        """Delete the data files that neither archive names: old ones, and half-written ones."""
        archives = list(filter(Path.exists, self._paths(name)))
        kept = self._data[name] = data_of(archives)
        if all(map(header_of, archives)):  # when in doubt they stay, until the next time
            files = filter(is_data, (self.folder / CHECKPOINTS).glob(f"{name}.*.bin"))
            for file in set(files).difference(kept):
                with suppress(OSError):
                    file.unlink()

    def _require_unused(self, name: str) -> None:
        result = self.folder / RESULT
        if (result.exists() and result in Record(self.folder)) or archives_in(self.folder):
            raise InputError(
                f"{self.folder} holds results, but no checkpoint of {name}. Resume with the "
                "command that made them, or start again with --overwrite."
            )


def _is_later_pass(name: str) -> bool:
    """The first pass has the study's name, and a later one adds to it, as in ensemble_half_step."""
    return "_" in name


def _read(comm: MPI.Comm, path: Path) -> State | None:
    """What a checkpoint holds, or None if it is damaged."""

    def archive() -> State | None:
        with suppress(Damaged):
            return read_archive(path)
        return None

    contents = on_root(comm, archive)
    data = contents.get("data") if contents else None
    return None if data and not is_whole(comm, path.with_name(data["file"]), data) else contents


def _require_same(comm: MPI.Comm, contents: State, now: State, path: Path) -> None:
    if contents["format"] == 1:
        now = {k: v.in_format_1() if isinstance(v, Digest) else v for k, v in now.items()}
    if changes := on_root(comm, lambda: differences(contents["identity"], now)):
        raise InputError(
            f"The problem has changed since {path} was written: {'; '.join(changes[:3])}. Undo the "
            f"change, or start again with --overwrite.{_blame_on_gmsh(contents, changes)}"
        )


def _blame_on_gmsh(contents: State, changes: list[str]) -> str:
    """A checkpoint that names no release dates from gmsh 4."""
    was, now = contents.get("gmsh") or "4", gmsh_version()
    is_other = now is not None and not f"{now}.".startswith(f"{was}.")
    if not is_other or not any(re.match(r"mesh\b(?!\.degree)", change) for change in changes):
        return ""
    return (
        f" If gmsh makes this mesh, the change may be gmsh's own: it was release {was} and is now "
        f'{now}. Resume after pip install "gmsh=={was}.*", or conda install "python-gmsh={was}".'
    )
