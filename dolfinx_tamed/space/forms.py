"""Compile UFL forms through the package's own cache."""

from pathlib import Path

from mpi4py import MPI

import basix
import dolfinx
import ffcx
import ufl
from dolfinx import fem

from dolfinx_tamed.native.cache import cached_folder
from dolfinx_tamed.parallel import together


def compile_form(form: ufl.Form, comm: MPI.Comm) -> fem.Form:
    """`dolfinx.fem.form`, safe against other jobs.

    FFCx's shared cache takes a half-written entry for one in progress, and times out on it.
    """

    def compile_in(folder: Path) -> None:
        dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, {"scalar_type": "float64"}, options(folder))

    def options(folder: Path) -> dict[str, object]:
        return {"cache_dir": folder, "cffi_extra_compile_args": ["-O2", "-g0"]}

    versions = [module.__version__ for module in (dolfinx, ffcx, basix, ufl)]
    with together(comm):
        folder = cached_folder(f"{versions} {ffcx.get_options()} {form.signature()}", compile_in)
    return fem.form(form, jit_options=options(folder), jit_comm=MPI.COMM_SELF)
