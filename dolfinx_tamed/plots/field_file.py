"""A field file, read by a process of its own.

h5py cannot be imported once PETSc has loaded another HDF5, the same may hold for ADIOS2, and
both may crash on a damaged file.
"""

import os
import pickle
import re
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import dolfinx_tamed
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.plots.reading.server import Limits

# The package's own __init__ would import DOLFINx, and start MPI.
_START = """
import sys, types
package = sys.modules["dolfinx_tamed"] = types.ModuleType("dolfinx_tamed")
package.__path__ = [sys.argv[1]]
from dolfinx_tamed.plots.reading.server import main
main()
"""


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
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path if entry),
            "OPENBLAS_NUM_THREADS": "1",
            "MPI4PY_RC_INITIALIZE": "0",  # a parallel h5py or ADIOS2 must not join our job
        }
        self._child: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, dolfinx_tamed.__path__[0]],
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        try:
            self.arrays: dict[str, Sequence[float]] = self.ask("open", self.path, self._limits)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._child.kill()
        with suppress(OSError):
            self._child.stdin.close()
        self._child.stdout.close()
        self._child.wait()

    def revive(self) -> bool:
        """Open the file again if the reader has stopped, and say whether it had."""
        if stopped := self._child.returncode is not None:
            self.__enter__()
        return stopped

    def ask(self, method: str, *arguments: Any) -> Any:
        """Call a method of `reading.server.Reader`."""
        try:
            pickle.dump((method, arguments), self._child.stdin)
            self._child.stdin.flush()
            fault, result = pickle.load(self._child.stdout)
        except OSError, EOFError, pickle.UnpicklingError:
            self.__exit__()
            fault = "the reader stopped: the file is damaged or cut short, or memory ran out", None
        if fault is None:
            return result
        detail, package = fault
        if package:
            raise Unreadable(
                f"{self.path} cannot be read without the Python package {package}. Install that "
                "with pip or conda, or open the file in ParaView."
            )
        detail = " ".join(re.sub(r"\x1b\[[\d;]*m", "", detail).split())
        raise Unreadable(
            f"{self.path} cannot be read ({detail[:200]}). If a run is writing it, try "
            "again. Otherwise write it again with --resume."
        )
