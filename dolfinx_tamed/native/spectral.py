"""Compile and load the kernels of the spectral assembly."""

import functools
from typing import Any

from dolfinx_tamed.native.compiler import LANES, ffi, load, source

ffi.cdef(source("spectral.h"))


@functools.cache
def spectral_kernels() -> Any:
    """The transforms, and the time loop around them."""
    head = [f"#include <{name}.h>" for name in ("math", "stdint", "string")]
    files = ["kernels.h", "spectral.h", "ending.c", "transform.c", "spectral.c"]
    return load("\n".join([*head, f"#define LANES {LANES}", *map(source, files)]))
