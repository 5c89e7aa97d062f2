"""Compile and load the kernels that count and measure level sets."""

import functools
from typing import Any

from dolfinx_tamed.native.compiler import PRELUDE, ffi, load, source

ffi.cdef(source("level_sets.h"))


@functools.cache
def level_set_kernels() -> Any:
    return load("\n".join([PRELUDE, *map(source, ["level_sets.h", "level_sets.c"])]))
