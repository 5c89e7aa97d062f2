"""The memory and the disk space of a study."""

import numpy as np

from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.noise.base import Noise
from dolfinx_tamed.observables.observables import default_observables
from dolfinx_tamed.sampling.clock import Clock, round_stride
from dolfinx_tamed.space.footprint import MeshSize, base_bytes
from dolfinx_tamed.statistics.orders import ErrorSums
from dolfinx_tamed.studies.check.job import Job, Work

_CSV_NUMBER, _FILE = 20, 16_000  # bytes, the latter for a file's own headers and tables
# Peak resident memory beside `base_bytes` and a back end's own. benchmarks/estimates.py tests all.
BYTES = {
    "process": 235e6,  # Python, DOLFINx, PETSc and SymPy
    "rank of several": 15e6,  # MPI's buffers
    "meshing a cell": 600,  # on rank 0, with the reader's or gmsh's own process
    "quadrature, a cell's node": 25,
    "further field, a node": 40,
    "further diffusion, a nonzero": 23,
    "further numbering, a node": 100,  # for a field with other Dirichlet nodes
    "further numbering, a nonzero": 29,
    "white noise, a cell's node": 32,
    "matern noise, a nonzero": 10,
    "stored mode, a node": 8,
    "eigenmode, a node": 70,  # while it is computed
    "path, a node": 32,
}


def memory(work: Work, job: Job, discr: Discretisation) -> tuple[float, float]:
    """The peak of a rank, and that of rank 0."""
    process = BYTES["process"] + BYTES["rank of several"] * (work.ranks > 1)
    meshes = {level.halvings: level.size for level in work.levels}
    shared = sum(
        base_bytes(size) + _fields(discr, size) + _noises(discr, size) for size in meshes.values()
    )
    for level in work.levels:
        corners = level.size.cells * level.size.nodes_of_a_cell * bool(discr.quadrature)
        shared += level.backend.memory(level.needs) + BYTES["quadrature, a cell's node"] * corners
    size = work.levels[-1].size
    held = -(-_paths_under_way(work, len(discr.fields)) // work.groups)
    shared += BYTES["path, a node"] * held * len(discr.fields) * size.nodes
    # A part also holds a layer of its neighbours' nodes, and parts are not quite equal.
    across = max(size.vertices / work.group, 1) ** (1 / size.dim)
    halo = 1.03 + min(size.dim / across, 1) if work.group > 1 else 1
    own = halo * shared / work.group
    # The coarse mesh is made first, and its memory serves again.
    return process + own, process + max(own, BYTES["meshing a cell"] * job.meshed_cells)


def disk(work: Work, job: Job, discr: Discretisation, clock: Clock) -> dict[str, float]:
    """The fields, the tables, and one of the checkpoints."""
    size, names = work.levels[0].size, len(job.observables or default_observables(discr.problem))
    count = len(discr.fields)
    if work.study == "convergence":
        table = job.studies[work.study]
        times = clock.steps if table.get("error", "max") == "max" else 1
        errors = (len(work.levels) - (table.get("exact") is None)) * times
        errors *= 1 + count if count > 1 and table.get("error") != "weak" else 1
        sums = 8 * errors * min(max(2**21 // errors, ErrorSums.MIN_BINS), 256)
        return {"fields": 0, "tables": _FILE, "checkpoint": sums + _FILE}
    stride = clock.stride(job.every, "output.every", clock.row_stride)
    if work.study == "ergodic":
        stride = clock.stride(job.every, "output.every", 1)
        stride *= round_stride(clock.steps / stride / 500)
    rows, paths = -(-clock.steps // stride) + 1, _paths_under_way(work, len(discr.fields))
    saved = paths * ((count + len(discr.solves)) * size.nodes + rows * names)
    fields, numbers = 0.0, rows * (1 + names)
    if work.study == "run":
        apart = clock.stride(job.fields_every, "output.fields_every", clock.frame_stride)
        frames = -(-clock.steps // apart) + 1
        fields = _field_file(size, job.format, count * frames)
        fields += _field_file(size, job.format, len(discr.drivers) * frames) * job.increments
        fields += _field_file(size, "vtkhdf", count) if job.format in ("xdmf", "vtx") else 0
    elif work.study == "ensemble":
        fields = 2 * _field_file(size, job.format, count)
        numbers += (6 * rows + work.paths) * names
        saved += 2 * count * size.nodes + work.paths * names
    else:
        numbers += rows * names * min(work.paths, 32)
        saved += paths * rows * names
    tables = _CSV_NUMBER * numbers + _FILE
    return {"fields": fields, "tables": tables, "checkpoint": 8 * saved + _FILE}


def _paths_under_way(work: Work, fields: int) -> int:
    if work.study == "ergodic":
        return work.paths
    level = work.levels[-1]
    lanes = level.width
    batches = min(max(2**18 // (fields * level.size.nodes * lanes), 1), 16)
    return min(work.paths, work.groups * lanes * batches)


def _field_file(size: MeshSize, kind: str, frames: int) -> float:
    if kind == "none":
        return 0
    cells, corners = size.cells, size.nodes_of_a_cell
    if kind == "xdmf" and size.degree == 3:  # cut into linear cells
        cells, corners = cells * 3**size.dim, size.dim + 1
    index = 4 if cells * corners < 2**31 and kind != "vtx" else 8
    cell = index * corners + {"vtkhdf": index + 1, "xdmf": 0, "vtx": index}[kind]
    point = 24 + 8 * frames + 9 * (kind == "vtx")
    return point * size.points + cell * cells + _FILE


def _fields(discr: Discretisation, size: MeshSize) -> float:
    """What those after the first add to `base_bytes`."""
    fields = discr.fields
    numberings = len({id(field.nodes) for field in fields}) - 1
    solved = sum(not field.is_pointwise for field in fields[1:])
    nodes = (
        BYTES["further field, a node"] * (len(fields) - 1)
        + BYTES["further numbering, a node"] * numberings
    )
    nonzeros = (
        BYTES["further diffusion, a nonzero"] * solved
        + BYTES["further numbering, a nonzero"] * numberings
    )
    return nodes * size.nodes + nonzeros * size.nonzeros


def _noises(discr: Discretisation, size: MeshSize) -> float:
    """Independent copies of one noise share its tables."""
    distinct = {id(noise): noise for noise in discr.noises if noise}
    return sum(_noise(noise, discr.scheme.lumped, size) for noise in distinct.values())


def _noise(noise: Noise, lumped: bool, size: MeshSize) -> float:
    white = BYTES["white noise, a cell's node"] * size.cells * size.nodes_of_a_cell
    if noise.name == "white":
        return 0 if lumped else white
    if noise.name == "matern":
        return white + BYTES["matern noise, a nonzero"] * size.nonzeros
    spec = noise.problem.noise
    modes = min(int(np.prod(spec.modes or 0)), size.nodes) if spec else 0
    if noise.name == "laplace":
        return BYTES["eigenmode, a node"] * modes * size.nodes
    if noise.name in ("user", "kernel"):
        return BYTES["stored mode, a node"] * (modes + noise.steps_at_once) * size.nodes
    return 0  # sines need no table
