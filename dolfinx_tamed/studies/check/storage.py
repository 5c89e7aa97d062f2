"""The memory and the disk space of a study."""

import math

import numpy as np

from dolfinx_tamed.native.compiler import LANES
from dolfinx_tamed.noise.base import Noise
from dolfinx_tamed.sampling.clock import Clock, round_stride
from dolfinx_tamed.sampling.observables import default_observables
from dolfinx_tamed.space.footprint import BYTES, MeshSize, base_bytes
from dolfinx_tamed.statistics.orders import ErrorSums
from dolfinx_tamed.stepping.discretisation import Discretisation
from dolfinx_tamed.stepping.spectral.stepper import MAX_NODES_IN_LANES
from dolfinx_tamed.studies.check.job import Job, Level, Work, quadrature_points

_CSV_NUMBER, _FILE = 20, 16_000  # bytes, the latter for a file's own headers and tables
_KEPT = 0.25  # of the memory that computing a factor takes


def width(level: Level, paths: int) -> int:
    """How many paths the stepper takes at a time."""
    in_lanes = level.stepper == "spectral" and paths > 1 and level.size.nodes <= MAX_NODES_IN_LANES
    return LANES if in_lanes or level.stepper == "batched" else 1


def memory(work: Work, job: Job, step: Discretisation) -> tuple[float, float]:
    """The peak of a rank, and that of rank 0."""
    process = BYTES["process"] + BYTES["rank of several"] * (work.ranks > 1)
    meshes = {level.halvings: level.size for level in work.levels}
    shared = sum(
        base_bytes(size) + _fields(step, size) + _noises(step, size) for size in meshes.values()
    )
    shared += sum(_stepper(step, level) for level in work.levels)
    size = work.levels[-1].size
    held = -(-_paths_under_way(work, len(step.parts)) // work.groups)
    shared += BYTES["path, a node"] * held * len(step.parts) * size.nodes
    # A part also holds a layer of its neighbours' nodes, and parts are not quite equal.
    across = max(size.vertices / work.group, 1) ** (1 / size.dim)
    halo = 1.03 + min(size.dim / across, 1) if work.group > 1 else 1
    own = halo * shared / work.group
    # The coarse mesh is made first, and its memory serves again.
    return process + own, process + max(own, BYTES["meshing a cell"] * job.meshed_cells)


def disk(work: Work, job: Job, step: Discretisation, clock: Clock) -> dict[str, float]:
    """The fields, the tables, and one of the checkpoints."""
    size, names = work.levels[0].size, len(job.observables or default_observables(step.problem))
    count = len(step.parts)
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
    rows, paths = -(-clock.steps // stride) + 1, _paths_under_way(work, len(step.parts))
    saved = paths * ((count + len(step.solves)) * size.nodes + rows * names)
    fields, numbers = 0.0, rows * (1 + names)
    if work.study == "run":
        apart = clock.stride(job.fields_every, "output.fields_every", clock.frame_stride)
        frames = -(-clock.steps // apart) + 1
        fields = _field_file(size, job.format, count * frames)
        fields += _field_file(size, job.format, len(step.drivers) * frames) * job.increments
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
    lanes = width(level, work.paths)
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


def _fields(step: Discretisation, size: MeshSize) -> float:
    """What those after the first add to `base_bytes`."""
    parts = step.parts
    numberings = len({id(part.nodes) for part in parts}) - 1
    solved = sum(not part.is_pointwise for part in parts[1:])
    nodes = (
        BYTES["further field, a node"] * (len(parts) - 1)
        + BYTES["further numbering, a node"] * numberings
    )
    nonzeros = (
        BYTES["further diffusion, a nonzero"] * solved
        + BYTES["further numbering, a nonzero"] * numberings
    )
    return nodes * size.nodes + nonzeros * size.nonzeros


def _noises(step: Discretisation, size: MeshSize) -> float:
    """Independent copies of one noise share its tables."""
    distinct = {id(noise): noise for noise in step.noises if noise}
    return sum(_noise(noise, step.scheme.lumped, size) for noise in distinct.values())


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


def _stepper(step: Discretisation, level: Level) -> float:
    size = level.size
    total = BYTES["further solve, a node"] * max(len(step.solves) - 1, 0) * size.nodes
    total += BYTES["implicit, a nonzero"] * size.nonzeros * step.is_implicit
    if step.quadrature:
        total += BYTES["quadrature, a cell's node"] * size.cells * size.nodes_of_a_cell
    if level.stepper == "batched":
        # The fill of nested dissection.
        solved = sum(not part.is_pointwise for part in step.parts)
        factors = min(solved, 1) + _KEPT * max(solved - 1, 0)
        fill = (size.degree + 1, 3 * math.log2(size.nodes + 1), 8 * size.nodes ** (1 / 3))
        total += size.nodes * BYTES["factor, a nonzero"] * fill[size.dim - 1] * factors
        total += size.nodes * BYTES["batch, a node"] * len(step.parts)
        total += BYTES["quadrature in batches, a point"] * quadrature_points(step, size)
    return total
