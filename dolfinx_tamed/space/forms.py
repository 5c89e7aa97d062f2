"""Compile UFL forms through the package's own cache."""

import sys
import sysconfig
from pathlib import Path

from mpi4py import MPI

import basix
import dolfinx
import ffcx
import ufl
from dolfinx import fem

from dolfinx_tamed.native.cache import cached_folder
from dolfinx_tamed.native.compiler import flags, same_arithmetic
from dolfinx_tamed.parallel import together


def compile_form(form: ufl.Form, comm: MPI.Comm) -> fem.Form:
    """`dolfinx.fem.form`, safe against other jobs.

    FFCx's shared cache takes a half-written entry for one in progress, and times out on it.
    """

    def compile_in(folder: Path) -> fem.Form:
        options = {"cache_dir": folder, "cffi_extra_compile_args": [*flags(), "-g0"]}
        return fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF)

    # All that FFCx names its module by, so that it finds the module and writes nothing more.
    versions = [module.__version__ for module in (dolfinx, ffcx, basix, ufl)]
    python = [sys.version, sysconfig.get_config_var("CFLAGS")]
    key = f"{versions} {python} {flags()} {ffcx.get_options()} {form.signature()}"
    with together(comm), same_arithmetic():
        return compile_in(cached_folder(key, compile_in))
