"""Calling functions in a process of their own, which starts neither DOLFINx nor MPI.

The libraries that read files print, exit, crash on damaged files and keep global state, and h5py
cannot be imported once PETSc has loaded another HDF5. None of that leaves a child process.
"""

import os
import pickle
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import numpy as np

# These packages' own __init__ would import DOLFINx.
_START = """
import sys, types
for name, folder in ("dolfinx_tamed", ""), ("dolfinx_tamed.meshes", "/meshes"):
    package = sys.modules[name] = types.ModuleType(name)
    package.__path__ = [sys.argv[1] + folder]
from dolfinx_tamed.child import serve
serve(int(sys.argv[2]))
"""
_LONGEST = 2e6  # seconds that the system can wait at once


class Raised(Exception):
    """The function raised an error, which this explains."""


class Stopped(Exception):
    """The process ended. The argument is its status."""


class Child:
    """A process in an empty working folder. Close it, or use it in a `with` block.

    Args:
        explain: Puts an error into words. It runs in the child, since the error itself may be of
            a library that this process cannot import.
    """

    def __init__(self, explain: Callable[[Exception], str]) -> None:
        self._explain, self._folder = explain, tempfile.TemporaryDirectory(prefix="dolfinx-tamed-")
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path if entry),
            "OPENBLAS_NUM_THREADS": "1",  # no reader needs the threads, which take time to start
            "MPI4PY_RC_INITIALIZE": "0",  # a parallel h5py or ADIOS2 must not join our job
        }
        # Not the standard streams, which libraries print to and may read from.
        self._socket, theirs = socket.socketpair()
        self._stream, package = self._socket.makefile("rwb"), os.path.dirname(__file__)
        with theirs:
            theirs.setblocking(True)
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, package, str(theirs.fileno())],
                cwd=self._folder.name,
                env=environment,
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.process.kill()
        with suppress(OSError):
            self._stream.close()
        self._socket.close()
        self.process.wait()
        self._folder.cleanup()

    def call[T](
        self, function: Callable[..., T], *arguments: Any, timeout: float | None = None
    ) -> T:
        """The function's result. Its module must not import DOLFINx.

        Raises:
            Raised: The function raised.
            Stopped: The process crashed or was killed.
            TimeoutError: No answer came in `timeout` seconds.
        """
        self._socket.settimeout(None if timeout is None else min(max(timeout, 1e-9), _LONGEST))
        try:
            pickle.dump((self._explain, function, arguments), self._stream, protocol=5)
            self._stream.flush()
            fault, result = pickle.load(self._stream)
        except ConnectionError, EOFError, pickle.UnpicklingError:
            self.close()
            raise Stopped(self.process.returncode) from None
        if fault is not None:
            raise Raised(fault)
        return result


def serve(descriptor: int) -> None:
    """The child's side. The socket stays open to the end, so the parent finds the true status."""
    requests, answers = (os.fdopen(descriptor, mode, closefd=False) for mode in ("rb", "wb"))
    with suppress(EOFError), np.errstate(all="ignore"):
        while True:
            explain, function, arguments = pickle.load(requests)
            try:
                answer = None, function(*arguments)
            except Exception as error:
                answer = explain(error), None  # type: ignore[assignment]
            pickle.dump(answer, answers, protocol=5)
            answers.flush()
