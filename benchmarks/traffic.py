"""Build traffic.c, and read its counts in a process that has preloaded it."""

import ctypes
import subprocess
import sys
from pathlib import Path

COUNTS = ["calls", "messages", "sent", "received", "largest_exchanged", "largest_pooled"]


def build(folder: Path) -> Path:
    """The library for LD_PRELOAD. It needs a C compiler, and MPICH in Python's environment."""
    library, prefix = folder / "libtraffic.so", Path(sys.prefix)
    flags = [f"-I{prefix}/include", f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib", "-lmpi", "-ldl"]
    source = Path(__file__).with_suffix(".c")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source, *flags], check=True)
    return library


def take() -> dict[str, int]:
    """This rank's counts since it last asked. Sizes are in bytes."""
    counts = (ctypes.c_longlong * len(COUNTS)).in_dll(ctypes.CDLL(None), "traffic")
    taken = dict(zip(COUNTS, counts, strict=True))
    counts[:] = [0] * len(COUNTS)
    return taken
