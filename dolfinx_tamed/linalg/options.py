"""Hand a user's options to one PETSc solver, and say so when PETSc does not take them."""

import itertools
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_tamed.errors import InputError, shorten, warn
from dolfinx_tamed.parallel import together

_serial_numbers = itertools.count()
_GLOBAL = ("log_view", "options_left", "options_view")  # which PETSc shows as the program ends
# With the last, PETSc gives back the matrix as it was, by which the true residual is found.
_KSP = {"ksp_rtol": 1e-8, "ksp_atol": 0, "ksp_max_it": 10_000, "ksp_diagonal_scale_fix": True}
_LOOKS = re.compile(r"(^|_)(view|monitor|converged_(reason|rate))(_|$)|^(log_|options_left|info$)")


def environment_options() -> dict[str, str | None]:
    """The options for solvers in PETSC_OPTIONS. PETSc itself would not apply them to ours."""
    pattern = r"(?<!\S)-((?:ksp|pc|snes|sub|mg|redundant|mat_mumps)_\w+)"
    names, database = re.findall(pattern, os.environ.get("PETSC_OPTIONS", "")), PETSc.Options()
    return {name: database.getString(name) or None for name in names if database.hasName(name)}


def changes_solver(name: str) -> bool:
    """Whether an option does more than look, as ksp_view, ksp_monitor and log_view do."""
    return not _LOOKS.search(name)


class Options:
    """Entries in PETSc's database, under a prefix of their own."""

    def __init__(self, comm: MPI.Comm, defaults: Mapping[str, Any], given: Mapping[str, Any]):
        self.prefix = f"tamed{next(_serial_numbers)}_"
        # PETSc would take a viewer's true or false for the name of a file.
        self._given = {
            name: None if value is True and not changes_solver(name) else value
            for name, value in given.items()
            if value is not False or changes_solver(name)
        }
        for name in self._given.keys() & _GLOBAL:
            PETSc.Log.begin()
            PETSc.Options()[name] = self._given.pop(name)
        self._comm, self._all = comm, {**defaults, **self._given}
        self._database = PETSc.Options(self.prefix)

    def __str__(self) -> str:
        """The user's own, by where they were given."""
        outer = environment_options()
        is_outer = all(k in outer and outer[k] == v for k, v in self._given.items())
        key = "PETSC_OPTIONS" if is_outer and self._given else "scheme.petsc_options"
        return f"{key} = {shorten(self._given, 200)}"

    def real(self, name: str) -> float:
        """The value of an option that is in force."""
        return float(self._database.getReal(name))

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """Hold the options in the database while a solver sets up and makes its first solve."""
        try:
            with together(self._comm):
                try:
                    for name, value in self._all.items():
                        self._database[name] = value
                    yield
                except PETSc.Error as error:
                    if not self._given:
                        raise
                    reason = str(error).splitlines()[-1].split("] ", 1)[-1]
                    raise InputError(
                        f"{self}: PETSc says: {reason.rstrip('.')}. Change or remove these options."
                    ) from error
            unused = [name for name in self._given if not PETSc.Options().used(self.prefix + name)]
            if self._comm.bcast(unused):
                warn(f"PETSc did not use the options {', '.join(unused)}. Check their spelling.")
        finally:
            for name in self._all:
                self._database.delValue(name)


def configure(
    comm: MPI.Comm,
    A: PETSc.Mat,
    chosen: Mapping[str, Any],
    given: Mapping[str, Any],
    context: Any = None,
) -> PETSc.KSP:
    """A KSP that is set up, by our options and then the user's. `context` is a Python PC's."""
    ksp, defaults = PETSc.KSP().create(comm), _KSP | {**chosen}
    if given.get("ksp_type", chosen["ksp_type"]) in ("cg", "richardson"):
        defaults["ksp_norm_type"] = "unpreconditioned"
    options = Options(comm, defaults, given)
    ksp.setOperators(A)
    ksp.setOptionsPrefix(options.prefix)
    with options.in_force():
        ksp.setFromOptions()
        if context:
            ksp.getPC().setPythonContext(context)
        ksp.setTolerances(options.real("ksp_rtol"), options.real("ksp_atol"))  # preonly reads none
        ksp.setUp()
        ksp.getPC().setUpOnBlocks()
        ksp.getPC().viewFromOptions("-pc_view")
    ksp.setErrorIfNotConverged(False)  # the true residual decides
    return ksp


def reason_name(kind: Any, code: int) -> str:
    """The name of a code in a `ConvergedReason` class."""
    return next((name for name, value in vars(kind).items() if value == code), str(code))
