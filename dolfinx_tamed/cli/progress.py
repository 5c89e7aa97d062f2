"""Show how far a study has come."""

import os
import sys
import time
from contextlib import suppress
from pathlib import Path

from dolfinx_tamed.cli.output import write

_SECONDS_BETWEEN_LINES = 30.0


class ProgressBar:
    """Pass one to a study as `progress=`.

    On a terminal and in Jupyter it draws a bar with the time left. In a batch log it prints a
    plain line now and then.

    Args:
        terminal: Whether standard error is a terminal. By default this is detected.
    """

    def __init__(self, terminal: bool | None = None) -> None:
        self._terminal = _reaches_terminal() if terminal is None else terminal
        self._first: float | None = None  # the share at which this pass began
        self._share = self._began = self._next_line = 0.0
        self._drawn = 0  # characters, which spaces must cover: Jupyter has no code to clear a line

    def __call__(self, done: float, total: float) -> None:
        from tqdm import tqdm

        now, share = time.monotonic(), done / total
        if self._first is None or share < self._share - 0.5:  # a new pass
            self._first, self._began = share, now
            self._next_line = now + _SECONDS_BETWEEN_LINES / 3
        self._share, elapsed = share, now - self._began
        rate = (share - self._first) / max(elapsed, 1e-9)
        left = tqdm.format_interval((1 - share) / rate) if rate > 0 else "?"
        times = f"{tqdm.format_interval(elapsed)} gone, {left} left"
        if self._terminal and (elapsed > 0.5 or self._drawn):
            layout = "{percentage:3.0f}% |{bar:40}| " + times
            bar = tqdm.format_meter(share, 1, elapsed, bar_format=layout)
            write(sys.stderr, f"\r{bar:{self._drawn}}")
            self._drawn = len(bar)
        elif not self._terminal and now >= self._next_line:
            write(sys.stderr, f"{100 * share:.0f}% done: {times}\n")
            self._next_line = now + max(_SECONDS_BETWEEN_LINES, elapsed / 10)
        if share >= 1:
            self.erase()

    def erase(self) -> None:
        """Clear the bar's line, so that other text can follow."""
        if self._drawn:
            write(sys.stderr, f"\r{' ' * self._drawn}\r")
        self._drawn = 0


def _reaches_terminal() -> bool:
    """Under mpirun the ranks write to pipes, so ask whether the launcher has a terminal."""
    if sys.stderr and (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")):
        return True
    process = os.getppid()
    with suppress(OSError, ValueError):
        for _ in range(3):
            folder = Path("/proc", str(process))
            if (folder / "comm").read_text().startswith(("mpirun", "mpiexec", "prterun")):
                return os.readlink(folder / "fd/2").startswith(("/dev/pts/", "/dev/tty"))
            process = int((folder / "stat").read_text().rpartition(")")[2].split()[1])
    return False
