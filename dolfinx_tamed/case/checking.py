"""`check` on a case: which mesh it builds, and the job that the case describes."""

import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_tamed.case import build, stand_in
from dolfinx_tamed.case.schema import Case, Mesh
from dolfinx_tamed.model.problem import Problem
from dolfinx_tamed.space.footprint import MeshSize
from dolfinx_tamed.space.memory import available
from dolfinx_tamed.studies.check.job import STUDIES, Job

_MOST_VERTICES = 10**15  # more are a slip, and are refused


def mesh_to_check(
    spec: Mesh, home: Path, comm: MPI.Comm, for_a_job: bool, quick: bool | None
) -> Mesh:
    """The case's own, unless that is too slow for what the user asks, or cannot be built here."""
    source, times = build.MeshSource(spec, home, comm), spec.refine
    if quick is False or source.vertices > _MOST_VERTICES:
        return spec
    plain = build.MeshSource(stand_in.with_refinements(spec, 0), home, comm)
    dim, vertices = plain.dim, plain.vertices
    if spec.file and times and vertices < stand_in.NODES:  # a file's length is a poor guide
        with warnings.catch_warnings(action="ignore"):  # it is read again
            topology = plain.build(comm).topology
        dim, vertices = topology.dim, topology.index_map(0).size_global
    is_slow = stand_in.effort(spec, dim, vertices) * 2 ** (dim * times) > stand_in.QUICK_NODES
    if quick or (is_slow and (for_a_job or times)) or source.bytes > available(comm):
        return stand_in.coarser(spec, dim, vertices)
    return spec


def job_of(
    case: Case, used: Mesh, problem: Problem, ranks: int, folder: Path | None, **seconds: float
) -> Job:
    """`used` gave the problem's mesh, in `mesh_s` of wall time and `cpu_s` of this rank's own."""
    spec, own = case.mesh, MeshSize.of(problem.nodes)
    size = own if used == spec else stand_in.full_size(spec, used, problem)
    meshed, serial_s = 0, 0.0
    if spec.cells is None:
        meshed = size.cells >> (size.dim * spec.refine)
        meshed_here = own.cells >> (own.dim * used.refine)
        serial_s = problem.comm.allreduce(seconds["mesh_s"], MPI.MAX) * meshed / meshed_here
    given = [name for name in STUDIES if name in case.model_fields_set]
    return Job(
        ranks,
        case.run.t_end,
        {name: getattr(case, name).model_dump() for name in given},
        case.observables,
        case.output.every,
        case.output.fields_every,
        case.output.format,
        case.run.ranks_per_path,
        folder,
        None if used == spec else size,
        meshed,
        serial_s,
        seconds["cpu_s"],
        case.output.increments,
    )


def unbuilt_mesh(job: Job) -> dict[str, Any]:
    """What result.json says of the case's mesh, if a coarser one stood in for it."""
    if (size := job.size) is None:
        return {}
    return {"vertices": size.vertices, "nodes": size.nodes, "cells": size.cells, "measure": None}
