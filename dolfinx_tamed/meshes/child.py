"""Running a reader in a process of its own.

The libraries behind the readers print, exit, crash on damaged files and keep global state, and
h5py cannot be imported once PETSc has loaded another HDF5. None of that leaves a child process.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from dolfinx_tamed.meshes import readers
from dolfinx_tamed.meshes.readers.main import FAULT, RESULT
from dolfinx_tamed.meshes.readers.raw import Fault, RawMesh

# Importing the readers by their full name would import DOLFINx, and start MPI.
_START = """
import sys, types
package = sys.modules["tamed_readers"] = types.ModuleType("tamed_readers")
package.__path__ = [sys.argv[1]]
from tamed_readers.main import main
main(*sys.argv[2:])
"""


def run_reader(reader: str, *arguments: str, timeout: float | None = None) -> RawMesh:
    """Call `read(*arguments)` in a module of `readers`, in an empty working folder.

    Raises:
        Fault: The reader refused its input, crashed, or ran for over `timeout` seconds.
    """
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path if entry),
        "OPENBLAS_NUM_THREADS": "1",  # no reader needs the threads, which take time to start
    }
    with tempfile.TemporaryDirectory(prefix="dolfinx-tamed-") as scratch:
        try:
            child = subprocess.run(
                [sys.executable, "-P", "-c", _START, readers.__path__[0], reader, *arguments],
                cwd=scratch,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                timeout=timeout,
            )
        except subprocess.TimeoutExpired:
            raise Fault(
                f"reading did not finish in {timeout:.3g} s. If the file is sound, convert it to "
                "a binary .msh file, or give read_mesh a longer timeout."
            ) from None
        fault, result = Path(scratch, FAULT), Path(scratch, RESULT)
        if fault.exists():
            raise Fault(fault.read_text(encoding="utf-8"))
        if child.returncode or not result.exists():
            raise Fault(
                f"the reader stopped with status {child.returncode}: the input is damaged, or "
                "memory ran out. Export the mesh again, or use a coarser one."
            )
        return RawMesh.load(result)
