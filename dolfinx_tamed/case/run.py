"""Run a command on a case file, and leave its results in a folder."""

import functools
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_tamed.case import build, checking
from dolfinx_tamed.case.case_folder import require_usable
from dolfinx_tamed.case.commands import COMMANDS, Command
from dolfinx_tamed.case.load import Overrides, load_case
from dolfinx_tamed.case.schema import Case
from dolfinx_tamed.case.start_files import with_paths
from dolfinx_tamed.errors import InputError, TamedWarning, prefixed, warn
from dolfinx_tamed.io.checkpoint_files import JOURNAL
from dolfinx_tamed.io.checkpoints import Checkpoints
from dolfinx_tamed.io.fields import FieldWriter
from dolfinx_tamed.io.folder import require_writable
from dolfinx_tamed.io.names import SUFFIXES
from dolfinx_tamed.io.output import clear
from dolfinx_tamed.io.results import write_result
from dolfinx_tamed.io.vtx import require_free
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.model.values import choice, positive, whole
from dolfinx_tamed.observables.observables import default_observables
from dolfinx_tamed.parallel import on_root, together
from dolfinx_tamed.reading.record import CHECKPOINTS
from dolfinx_tamed.sampling.control import Progress
from dolfinx_tamed.sampling.results import Result
from dolfinx_tamed.studies.check.job import MAX_RANKS
from dolfinx_tamed.studies.check.study import check_job
from dolfinx_tamed.studies.mlmc import mlmc_default


def run_case(
    command: str,
    path: str | PathLike[str],
    output: str | PathLike[str] | None = None,
    overrides: Overrides = (),
    *,
    resume: bool = False,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    progress: Progress | None = None,
    ranks: int | None = None,
    quick: bool | None = None,
) -> Result:
    """Do what `dolfinx-tamed COMMAND PATH -o OUTPUT` does, and return the result.

    Args:
        command: "run", "ensemble", "ergodic", "convergence", "mlmc", "passage" or "check".
        output: The folder for the results. With None, nothing is written.
        overrides: Values by key, like `{"scheme.dt": 1e-3}`, or assignments as for `--set`.
        ranks: For "check", those of the job whose cost it estimates. By default, those of `comm`.
        quick: For "check", whether a coarser mesh stands in for a large one. By default one does
            if the mesh would not fit in memory, or if `ranks` or `mesh.refine` is given.
    """
    began, path = time.perf_counter(), Path(path)
    command = choice(command, "command", list(COMMANDS))
    study = COMMANDS[command]
    folder = None if output is None else Path(output)
    if resume and overwrite:
        raise InputError("--resume keeps what --overwrite would delete. Give one of them.")
    if study.takes_steps and (ranks, quick) != (None, None):
        raise InputError(f"ranks and quick are for check. Start {command} with `mpirun -n RANKS`.")
    job_ranks = comm.size if ranks is None else whole(ranks, "ranks", 1, MAX_RANKS)
    store = None
    if folder is not None:
        on_root(comm, lambda: require_writable(folder))
        store = Checkpoints(folder, None, resume and study.takes_steps, overwrite)
    with ExitStack() as holding:  # the folder, until result.json is written
        with _recorded_warnings() as messages, prefixed(f"{path}: "), together(comm):
            written = on_root(comm, lambda: load_case(path, overrides))
            case = on_root(comm, lambda: with_paths(written, path.parent, folder))
            scheme, equation, noise = (
                build.scheme_of(case),
                build.equation_of(case),
                build.noise_of(case),
            )
            suffix = _check_settings(command, case)
            source = build.MeshSource(case.mesh, path.parent, comm)
            with together(comm):
                if store and comm.rank == 0:
                    holding.enter_context(store.tenure.held())
                    require_usable(store, command, case, path.parent, suffix)
            spec = case.mesh
            if not study.takes_steps:
                spec = checking.mesh_to_check(spec, path.parent, comm, ranks is not None, quick)
                source = build.MeshSource(spec, path.parent, comm)
            paths = _value(case, study.paths) if isinstance(study.paths, str) else study.paths
            size = source.group_size(
                scheme, len(case.fields or [1]), paths, case.run.ranks_per_path
            )
            mesh_began, cpu = time.perf_counter(), time.thread_time()
            with ExitStack() as stack:
                group = comm.Split(comm.rank // size)
                stack.callback(group.Free)  # the mesh keeps a copy
                mesh = source.build(group)
            mesh_s = time.perf_counter() - mesh_began
            initial, degree = build.initial_of(case), case.mesh.degree
            problem = Problem(mesh, equation, noise, initial, boundary=case.boundary, degree=degree)
            default = (mlmc_default if command == "mlmc" else default_observables)(problem)
            case = case.model_copy(update={"observables": case.observables or default})
            before = time.perf_counter() - began
            unbuilt = {}
            if study.takes_steps:
                if store:
                    store.every = case.output.checkpoint_every
                result = _study(study, case, problem, scheme, comm, store, suffix, progress)
            else:
                seconds = {"mesh_s": mesh_s, "cpu_s": time.thread_time() - cpu}
                job = checking.job_of(case, spec, problem, job_ranks, folder, **seconds)
                result, unbuilt = check_job(problem, scheme, job), checking.unbuilt_mesh(job)
        if folder is not None:
            if not study.takes_steps:
                on_root(comm, lambda: clear(folder))
            times = {"setup_s": before + result.timing.setup_s, "mesh_s": mesh_s}
            written = written.model_copy(update={"observables": case.observables})
            context = {"case": written.model_dump(exclude_none=True), "warnings": messages}
            context |= {"mesh": _mesh(problem) | unbuilt, "timing": vars(result.timing) | times}
            write_result(result, folder, comm, context, suffix)
    return result


def _study(
    command: Command,
    case: Case,
    problem: Problem,
    scheme: Scheme,
    comm: MPI.Comm,
    store: Checkpoints | None,
    suffix: str | None,
    progress: Progress | None,
) -> Result:
    options = {key.rpartition(".")[2]: _value(case, key) for key in command.keys}
    if own := getattr(case, command.study, None):
        options |= own.model_dump()
    options |= {"checkpoints": store, "progress": progress}
    if command.paths or problem.comm.size < comm.size:
        options["comm"] = comm
    if store and suffix and not command.paths:
        journal = store.folder / CHECKPOINTS / JOURNAL
        every = case.output.fields_every
        options["observers"] = [FieldWriter(store.folder / f"u{suffix}", every, journal)]
        if case.output.increments:
            path = store.folder / f"dW{suffix}"
            options["observers"].append(FieldWriter(path, every, journal, increments=True))
    elif store and suffix and options.get("method") == "splitting":
        options["observers"] = [FieldWriter(store.folder / f"u{suffix}", case.output.fields_every)]
    return command.function(problem, scheme, **options)


def _value(case: Case, key: str) -> Any:
    return functools.reduce(getattr, key.split("."), case)


def _check_settings(command: str, case: Case) -> str | None:
    """Refuse what is plainly wrong before the mesh is built. Returns the fields' suffix."""
    for key in COMMANDS[command].required:
        if (value := _value(case, key)) is None:
            raise InputError(f"{key} is missing, and {command} needs it. Add it.")
        if not key.startswith("passage."):
            positive(value, key)
    if command == "mlmc" and case.mesh.shape in ("disk", "ball"):
        outline = "polygon" if case.mesh.degree == 1 else "curved boundary"
        warn(
            f"Finer levels keep the coarsest mesh's {outline}, so its gap to the true "
            f"{case.mesh.shape} is not part of rmse. Lower mesh.size to narrow it."
        )
    in_h = command == "convergence" and case.convergence.vary.strip().lower() == "h"
    is_sphere = (case.mesh.shape or "").strip().lower() == "sphere"
    if (command == "mlmc" or in_h) and is_sphere:
        warn(
            "Finer levels divide the coarsest mesh's cells, so its gap to the true sphere is not "
            f"part of {'the order' if in_h else 'rmse'}. Lower mesh.size or raise mesh.degree to "
            "narrow it."
        )
    for name, value in case.output.model_dump(
        exclude={"format", "correlation", "increments"}, exclude_none=True
    ).items():
        positive(value, f"output.{name}")
    if command == "run" and case.output.increments and case.output.format == "none":
        raise InputError(
            'output.increments needs a field file, but output.format = "none". Set it.'
        )
    if case.output.format == "vtx":
        require_free(case.fields or ())
    return SUFFIXES.get(choice(case.output.format, "output.format", [*SUFFIXES, "none"]))


def _mesh(problem: Problem) -> dict[str, Any]:
    geometry = problem.geometry
    return {
        "dim": geometry.dim,
        "vertices": geometry.index_map.size_global,
        "degree": problem.degree,
        "nodes": problem.nodes.total,
        "cells": problem.mesh.topology.index_map(geometry.dim).size_global,
        "measure": problem.matrices.measure,
    }


@contextmanager
def _recorded_warnings() -> Iterator[list[str]]:
    """Keep each of the package's warnings, and show it once."""
    messages: list[str] = []
    show = warnings.showwarning

    def record(message: Any, category: type[Warning], *where: Any) -> None:
        if category is not TamedWarning or str(message) not in messages:
            show(message, category, *where)
            messages.extend([str(message)] if category is TamedWarning else [])

    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=TamedWarning, append=True)
        warnings.showwarning = record  # type: ignore[assignment]
        yield messages
