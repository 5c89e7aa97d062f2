"""Compile the C kernels for this processor, and load them through cffi."""

import functools
import os
import platform
import shlex
import subprocess
from pathlib import Path
from typing import Any

import cffi
import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.native.cache import cached_folder

# Paths in a batch: two AVX-512 registers, which is enough to hide the latency of an FMA.
LANES = 16

_HERE = Path(__file__).parent
FLAGS = ["-O3", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd", "-ffp-contract=fast"]
FLAGS += ["-march=native", "-mprefer-vector-width=512"] if platform.machine() == "x86_64" else []
_C_TYPES: dict[Any, str] = {np.dtype(name): f"{name}_t[]" for name in ("int32", "int64", "uint32")}
_C_TYPES[np.dtype(float)] = "double[]"

ffi = cffi.FFI()
ffi.cdef((_HERE / "kernels.h").read_text())


def source(name: str) -> str:
    """The text of a C file in this folder."""
    return (_HERE / name).read_text()


@functools.cache
def kernels() -> Any:
    """The kernels that do not depend on the equation."""
    files = ["kernels.h", "normals.c", "waves.c", "sliced.c", "sweep.c", "program.c"]
    prelude = f"#include <math.h>\n#include <stdint.h>\n#include <string.h>\n#define LANES {LANES}"
    return load("\n".join([prelude, *map(source, files)]))


@functools.cache
def load(code: str) -> Any:
    """Compile C code, or find it in the cache. Its functions are declared in kernels.h."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    command = [*compiler, *FLAGS, *shlex.split(os.environ.get("DOLFINX_TAMED_CFLAGS", ""))]

    def build(folder: Path) -> None:
        (folder / "kernel.c").write_text(code)
        remedy = "Install gcc or clang, or name a working compiler in the variable CC."
        try:
            arguments = [*command, "-fPIC", "-shared", "kernel.c", "-o", "kernel.so", "-lm"]
            done = subprocess.run(arguments, cwd=folder, capture_output=True, text=True)
        except OSError as error:
            raise InputError(f"Cannot run the C compiler {compiler[0]}. {remedy}") from error
        if done.returncode:
            raise InputError(f"{compiler[0]} failed: {done.stderr.strip()[-400:]}\n{remedy}")

    return ffi.dlopen(str(cached_folder(f"{command}\n{code}", build) / "kernel.so"))


def pointer(array: NDArray[Any]) -> Any:
    """A C pointer to a contiguous array. The array lives as long as the pointer does."""
    return ffi.from_buffer(_C_TYPES[array.dtype], array)


def aligned_zeros(*shape: int) -> NDArray[np.float64]:
    """An array that starts on a cache line."""
    size = int(np.prod(shape))
    block = np.zeros(size + 8)
    start = (-block.ctypes.data % 64) // 8
    return block[start : start + size].reshape(shape)
