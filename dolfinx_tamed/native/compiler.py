"""Compile the C kernels for this processor, and load them through cffi."""

import ctypes
import functools
import os
import platform
import shlex
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cffi
import numpy as np
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.native.cache import cached_folder

# Paths in a batch: two AVX-512 registers, which is enough to hide the latency of an FMA.
LANES = 16
PRELUDE = f"#include <math.h>\n#include <stdint.h>\n#include <string.h>\n#define LANES {LANES}"

_HERE = Path(__file__).parent
_DEFAULTS = ["-std=c17", "-O3", "-fopenmp-simd"]
if platform.machine() == "x86_64":
    _DEFAULTS += ["-march=native", "-mprefer-vector-width=512"]
# The normals round by adding 2**52, and failures travel as NaN. Fast math optimises both away.
_ARITHMETIC = ["-fno-fast-math", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"]
_GUARD = """#if defined(__FAST_MATH__) || __FINITE_MATH_ONLY__
#error "Fast math is on, in spite of -fno-fast-math. It would give wrong numbers."
#endif
"""
_REMEDY = "Install gcc or clang, or name a working compiler in the variable CC."
# Seed 0's first normal of pairs 0 to 3, then its second. From Philox and Box–Muller in Python.
_KNOWN_NORMALS = [
    [-0.121517975953083, -0.081874209915892, 1.776424333152042, -0.547344142611012],
    [-1.350032659857655, -0.222709058939026, 2.173520737462829, -0.422532903521037],
]
_INTEGERS = ("int32", "int64", "uint16", "uint32")
_C_TYPES: dict[Any, str] = {np.dtype(name): f"{name}_t[]" for name in _INTEGERS}
_C_TYPES |= {np.dtype(float): "double[]", np.dtype(np.float32): "float[]"}

ffi = cffi.FFI()
ffi.cdef((_HERE / "kernels.h").read_text())


def source(name: str) -> str:
    """The text of a C file in this folder."""
    return (_HERE / name).read_text()


@functools.cache
def kernels() -> Any:
    """The kernels that do not depend on the equation."""
    files = ["kernels.h", "normals.c", "waves.c", "sliced.c", "halved.c", "sweep.c", "program.c"]
    files += ["ending.c", "until.c", "taming_loss.c"]
    library = load("\n".join([PRELUDE, *map(source, files)]))
    _check_normals(library)
    return library


def flags() -> list[str]:
    """What follows the compiler's name. The last flag wins, so the arithmetic's come last."""
    try:
        own = shlex.split(os.environ.get("DOLFINX_TAMED_CFLAGS", ""))
    except ValueError as error:
        raise InputError(f"DOLFINX_TAMED_CFLAGS has an open quote: {error}.") from error
    own = ["-O3" if flag == "-Ofast" else flag for flag in own]
    contraction = [flag for flag in own if flag.startswith("-ffp-contract=")]
    return [*_DEFAULTS, *own, *_ARITHMETIC, *contraction]


@contextmanager
def same_arithmetic() -> Iterator[None]:
    """Load compiled code in here.

    A library that was linked with fast math makes the whole process flush tiny numbers to zero.
    """
    libm, state = ctypes.CDLL(None), ctypes.create_string_buffer(256)  # room for any fenv_t
    libm.fegetenv(state)
    try:
        yield
    finally:
        libm.fesetenv(state)


@functools.cache
def load(code: str) -> Any:
    """Compile C code, or find it in the cache. Its functions are declared in kernels.h."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    command = [*compiler, *flags()]

    def build(folder: Path) -> None:
        (folder / "kernel.c").write_text(_GUARD + code)
        try:
            arguments = [*command, "-fPIC", "-shared", "kernel.c", "-o", "kernel.so", "-lm"]
            done = subprocess.run(arguments, cwd=folder, capture_output=True, text=True)
        except OSError as error:
            raise InputError(f"Cannot run the C compiler {compiler[0]}. {_REMEDY}") from error
        if done.returncode:
            raise InputError(f"{compiler[0]} failed: {done.stderr.strip()[-400:]}\n{_REMEDY}")

    with same_arithmetic():
        return ffi.dlopen(str(cached_folder(f"{command}\n{code}", build) / "kernel.so"))


def _check_normals(library: Any) -> None:
    """Draw known normals, often enough to pass through both the vector loop and its remainder."""
    known = np.tile(_KNOWN_NORMALS, 17)
    pairs = np.tile(np.arange(4, dtype=np.uint32), 17)
    drawn = np.zeros_like(known)
    arrays = map(pointer, (pairs, np.zeros_like(pairs), *drawn))
    library.tamed_normals(ffi.new("tamed_brownian *", (0, 0, 1, 0)), 0, len(pairs), *arrays)
    if not (error := abs(drawn - known).max()) < 1e-13:
        names = [name for name in ("CC", "DOLFINX_TAMED_CFLAGS") if os.environ.get(name)]
        settings = ", ".join(f"{name}={os.environ[name]!r}" for name in names) or "cc"
        raise InputError(
            f"The kernels built with {settings} draw wrong random numbers (off by {error:.1g}). "
            "Remove any flag that changes floating-point arithmetic, or set CC to gcc or clang."
        )


def pointer(array: NDArray[Any]) -> Any:
    """A C pointer to a contiguous array. The array lives as long as the pointer does."""
    return ffi.from_buffer(_C_TYPES[array.dtype], array)


def aligned_zeros(*shape: int) -> NDArray[np.float64]:
    """An array that starts on a cache line."""
    size = int(np.prod(shape))
    block = np.zeros(size + 8)
    start = (-block.ctypes.data % 64) // 8
    return block[start : start + size].reshape(shape)
