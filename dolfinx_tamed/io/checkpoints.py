"""Keep a long study safe: checkpoints on a schedule and on signals, and resuming from them."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_tamed.errors import InputError, warn
from dolfinx_tamed.io.archive import Damaged, read_archive, write_archive
from dolfinx_tamed.io.folder import (
    CHECKPOINTS,
    RESULT,
    clear,
    locked,
    replacing,
    require_usable,
    writing,
)
from dolfinx_tamed.io.tables import write_csv
from dolfinx_tamed.parallel import on_root, together
from dolfinx_tamed.sampling.control import State
from dolfinx_tamed.sampling.identity_changes import differences
from dolfinx_tamed.sampling.identity_details import TAMING
from dolfinx_tamed.tables import Table

SECONDS_BETWEEN_CHECKPOINTS = 180.0
_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)


class Checkpoints:
    """Pass one to a study as `checkpoints=`.

    The study then saves its state every three minutes, at its end, and on SIGTERM, SIGUSR1 or
    Ctrl-C, after which it raises `Interrupted`. It reads a checkpoint only if `resume` is true.

    Args:
        folder: The folder of results. Checkpoints go in its subfolder `checkpoint`.
        every: Also save at each multiple of this model time.
        resume: Go on from the last checkpoint, if there is one, on any number of ranks.
        overwrite: Delete the results that the folder holds, once the study is set up.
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

    def load(self, comm: MPI.Comm, name: str, identity: State) -> State | None:
        self._adding = _is_later_pass(name)  # which must not delete the passes before it
        state, note = on_root(comm, lambda: self._find(name, identity))
        if note:
            warn(note)
        return state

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
                for number in _SIGNALS:
                    before = signal.signal(number, self._note_signal)
                    stack.callback(signal.signal, number, before or signal.SIG_DFL)
            with together(comm):
                if comm.rank == 0:
                    stack.enter_context(locked(self.folder))
                    clear(self.folder, keep_checkpoints=self.resume or self._adding)
                    with writing(self.folder):
                        (self.folder / CHECKPOINTS).mkdir(exist_ok=True)
                        while self._damaged:  # or it would take the place of the good one
                            self._damaged.pop().unlink()
            yield

    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at > SECONDS_BETWEEN_CHECKPOINTS

    def save(self, name: str, identity: State, state: State) -> None:
        last, previous = self._paths(name)
        with replacing(last, keep_as=previous) as stream:
            write_archive(stream, {"identity": identity, "state": state})
        self._saved_at = time.monotonic()

    def preview(self, series: Table) -> None:
        write_csv(self.folder / "series.csv", series)

    def _note_signal(self, number: int, frame: Any) -> None:
        self.signal = number

    def _paths(self, name: str) -> tuple[Path, Path]:
        folder = self.folder / CHECKPOINTS
        return folder / f"{name}.npz", folder / f"{name}.previous.npz"

    def _find(self, name: str, identity: State) -> tuple[State | None, str | None]:
        """The state to go on from, and a warning."""
        require_usable(self.folder, self.resume or self.overwrite or self._adding)
        if not self.resume:
            return None, None
        note = None
        for path in filter(Path.exists, self._paths(name)):
            try:
                contents = read_archive(path)
            except Damaged:
                self._damaged.append(path)
                note = f"{path} is damaged, so the run goes on from the checkpoint before it."
                continue
            _require_same(contents["identity"], identity, path)
            return contents["state"], note
        if note:
            raise InputError(
                f"Every checkpoint in {self.folder} is damaged. Start again with --overwrite."
            )
        if self._adding:
            return None, None
        if (self.folder / RESULT).exists() or any((self.folder / CHECKPOINTS).glob("*.npz")):
            raise InputError(
                f"{self.folder} holds results, but no checkpoint of {name}. Resume with the "
                "command that made them, or start again with --overwrite."
            )
        return None, f"{self.folder} holds no checkpoint yet, so the run starts from t = 0."


def _is_later_pass(name: str) -> bool:
    """The first pass has the study's name, and a later one adds to it, as in ensemble_half_step."""
    return "_" in name


def _require_same(saved: State, now: State, path: Path) -> None:
    if changes := differences(saved, now):
        raise InputError(
            f"The problem has changed since {path} was written: {'; '.join(changes[:3])}. Undo the "
            "change, or start again with --overwrite."
        )
