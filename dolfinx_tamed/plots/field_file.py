"""A field file, read in a child process."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from dolfinx_tamed.child import Child, Raised, Stopped
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.plots.streaming.server import Limits, answer, explain

_STOPPED = "the reader stopped: the file is damaged or cut short, or memory ran out"


class Unreadable(InputError):
    """A field file, or a part of it, cannot be read."""


class OpenFile:
    """Use it in a `with` block.

    Attributes:
        arrays: The times of each array's frames, by its name.
    """

    def __init__(self, path: Path, limits: Limits | None = None) -> None:
        self.path, self._limits = path, limits or Limits()

    def __enter__(self) -> Self:
        self._child, path = Child(explain), self.path.absolute()
        try:
            self.arrays: dict[str, Sequence[float]] = self.ask("open", path, self._limits)
        except BaseException:
            self._child.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._child.close()

    def revive(self) -> bool:
        """Open the file again if the reader has stopped, and say whether it had."""
        if stopped := self._child.process.returncode is not None:
            self.__enter__()
        return stopped

    def ask(self, method: str, *arguments: Any) -> Any:
        """Call a method of `streaming.server.Reader`."""
        try:
            return self._child.call(answer, method, *arguments)
        except Raised as error:
            reason = str(error)
        except Stopped:
            reason = explain(OSError(_STOPPED))
        raise Unreadable(f"{self.path} cannot be read {reason}")
