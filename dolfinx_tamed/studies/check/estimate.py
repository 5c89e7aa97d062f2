"""What each study of a job will cost."""

import os
import shutil
import warnings
from dataclasses import dataclass, replace
from typing import Any

from dolfinx_tamed.backends.choice import choose
from dolfinx_tamed.backends.interface import Backend
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.parallel import on_root, together
from dolfinx_tamed.sampling.clock import Clock
from dolfinx_tamed.space.footprint import MeshSize
from dolfinx_tamed.space.memory import host_memory
from dolfinx_tamed.studies.check import storage
from dolfinx_tamed.studies.check.job import Job, Level, Work, plan
from dolfinx_tamed.studies.check.pilot import Pilot, run_pilot

type Range = tuple[float, float]

_MLMC = "mlmc: it chooses its levels and samples as it goes, so its cost is not known beforehand."
_START_S = (0.5, 8.0)  # Python's imports, and compiling the kernels if they are not cached


@dataclass(frozen=True)
class Cost:
    """One study's. Disk and time are None without an end, and time also if the pilot failed.

    Attributes:
        stepper: That of the finest level.
        memory_bytes: The peak of a rank.
        disk_bytes: The most at any time, when a third checkpoint is being written.
        disk_parts: The bytes of the `fields`, the `tables`, and one `checkpoint`.
        time_s: The least and the most wall time, `setup_s` included.
    """

    paths: int
    ranks_per_path: int
    stepper: str
    memory_bytes: float
    memory_rank_0_bytes: float
    disk_bytes: float | None = None
    disk_parts: dict[str, float] | None = None
    time_s: Range | None = None
    setup_s: Range | None = None


@dataclass(frozen=True)
class JobEstimate:
    """The cost of a job on so many ranks.

    Attributes:
        studies: By command. None where the cost is not known beforehand.
        machine_memory_bytes: Of the machine that made the estimate.
        free_disk_bytes: Where the results would go, if that was given.
    """

    ranks: int
    nodes: int
    cells: int
    steps: int | None
    studies: dict[str, Cost | None]
    machine_memory_bytes: float
    free_disk_bytes: float | None
    notes: list[str]

    def lines(self) -> list[str]:
        lines = [f"{name}: {_sentence(cost)}." for name, cost in self.studies.items() if cost]
        here = f"This machine has {_bytes(self.machine_memory_bytes)} of memory"
        if self.free_disk_bytes is not None:
            here += f", and {_bytes(self.free_disk_bytes)} are free where the results go"
        return [*lines, *self.notes, f"{here}."]

    @property
    def title(self) -> str:
        steps = f", {self.steps:,} steps" if self.steps else ""
        ranks = f"{self.ranks:,} rank{'s' * (self.ranks > 1)}"
        return f"Estimated cost of {self.nodes:,} nodes{steps}, on {ranks}"


def estimate(discr: Discretisation, job: Job, setup_s: float) -> JobEstimate:
    """`setup_s` is the CPU time that this rank took to make `step`. Collective."""
    comm, size = discr.comm, job.size or MeshSize.of(discr.nodes)
    machine, cores, free = on_root(comm, lambda: (host_memory(), os.cpu_count() or 1, _free(job)))
    timer = _Timer(discr, job, comm.allreduce(setup_s + job.built_s))
    studies: dict[str, Cost | None] = {}
    with warnings.catch_warnings():  # the job itself will warn, and the pilot is not the job
        warnings.simplefilter("ignore")
        clock = None
        try:
            clock = None if job.t_end is None else Clock.fit(discr.scheme, job.t_end)[0]
        except InputError as error:  # the verdicts have no use for it
            timer.notes[str(error)] = None
        for name in ("run", *job.studies):
            studies[name] = None
            if name == "mlmc":
                timer.notes[_MLMC] = None
                continue
            try:
                work = plan(name, job, discr, size, machine * max(job.ranks / cores, 1))
            except InputError as error:  # in a table that the user may not mean to run yet
                timer.notes[f"{name}: no estimate, since {error}"] = None
                continue
            stepper = work.levels[-1].backend.name
            cost = Cost(work.paths, work.group, stepper, *storage.memory(work, job, discr))
            if clock:
                parts = storage.disk(work, job, discr, clock)
                peak = parts["fields"] + parts["tables"] + 3 * parts["checkpoint"]
                cost = replace(cost, disk_bytes=peak, disk_parts=parts, **timer.times(work, clock))
            studies[name] = cost
    notes = list(timer.notes)
    if job.t_end is None:
        notes.append("Disk space and time need run.t_end.")
    elif any(cost and cost.time_s for cost in studies.values()):
        notes.append(
            f"Times are scaled from a few steps on {discr.nodes.total:,} nodes. They assume this "
            "processor and a core a rank, and leave out memory bandwidth, a slow network and "
            "writing files."
        )
    steps = clock.steps if clock else None
    return JobEstimate(job.ranks, size.nodes, size.cells, steps, studies, machine, free, notes)


class _Timer:
    """Runs each pilot once, for all the studies that it suits."""

    def __init__(self, discr: Discretisation, job: Job, setup_s: float) -> None:
        self._discr, self._job, self._setup_s = discr, job, setup_s
        self._cells = MeshSize.of(discr.nodes).cells
        self._pilots: dict[tuple[type[Backend], float, int, int], Pilot] = {}
        self.notes: dict[str, None] = {}

    def times(self, work: Work, clock: Clock) -> dict[str, Any]:
        try:
            with together(self._discr.comm):
                return self._times(work, clock)
        except Exception as error:  # whatever a user's callable raises, the verdicts stand
            reason = shorten(error, 200).rstrip(".")
            self.notes[f"No time is given where the trial steps failed ({reason})."] = None
            return {}

    def _times(self, work: Work, clock: Clock) -> dict[str, Range]:
        job, low, high, setup = self._job, 0.0, 0.0, 0.0
        default = clock.row_stride if work.study in ("run", "ensemble") else 1
        stride = clock.stride(job.every, "output.every", default)
        meshes = {level.halvings: level.size.nodes for level in work.levels}
        for level in work.levels:
            # The finest mesh of a stepper has most of its work.
            top = [other for other in work.levels if other.backend is level.backend][-1]
            pilot, lanes = self._pilot(top, min(level.width, work.paths), stride), level.width
            least, most = pilot.step_on(level.size.nodes, work.group)
            if pilot.backend is not level.backend:
                least, most = least / 2, most * min(lanes, work.paths)
                note = f"The {level.backend.name} stepper was not timed: run check on one rank "
                self.notes[f"{note}for closer times."] = None
            if work.study == "convergence":  # shorter steps take fewer iterations, and levels
                least, most = least / 1.5, most * 2  # also merge their noise and are compared
            count = -(-work.paths // (lanes * work.groups)) * clock.steps * level.substeps
            low, high = low + count * least, high + count * most
            setup += pilot.setup_s * self._growth(level.size.nodes)
        setup += self._setup_s * self._growth(sum(meshes.values()))
        first = _START_S[0] + job.serial_s / 3 + setup / work.group / 4
        last = _START_S[1] + 2 * (job.serial_s + setup / work.group)
        total = first + work.passes[0] * low, last + work.passes[1] * high
        return {"time_s": total, "setup_s": (first, last)}

    def _growth(self, nodes: int) -> float:
        """Of the set-up. A small mesh's is mostly algebra and loading, which do not grow."""
        return max(nodes / max(self._discr.nodes.total, 10_000), 1)

    def _pilot(self, level: Level, paths: int, stride: int) -> Pilot:
        discr, backend, cells = self._discr, level.backend, level.size.cells
        if discr.comm.size > 1:
            backend, paths = choose(level.needs, accelerate=False), 1
        finer = (cells / self._cells) ** (1 / discr.problem.geometry.dim)
        if (key := (backend, finer, paths, stride)) not in self._pilots:
            wanted = self._job.observables
            self._pilots[key] = run_pilot(discr, finer, backend, paths, wanted, stride)
        return self._pilots[key]


def _free(job: Job) -> float | None:
    if job.folder is None:
        return None
    nearest = next(path for path in (job.folder, *job.folder.absolute().parents) if path.exists())
    return float(shutil.disk_usage(nearest).free)


def _sentence(cost: Cost) -> str:
    text = f"{_bytes(cost.memory_bytes)} of memory a rank"
    if cost.memory_rank_0_bytes > 1.1 * cost.memory_bytes:
        text += f" ({_bytes(cost.memory_rank_0_bytes)} on rank 0, which makes the mesh)"
    if cost.disk_bytes is not None:
        text += f", up to {_bytes(cost.disk_bytes)} of disk"
    if cost.time_s:
        text += f", and {_duration(cost.time_s[0])} to {_duration(cost.time_s[1])}"
    paths = f"{cost.paths:,} paths, " * (cost.paths > 1)
    ranks = f"{cost.ranks_per_path:,} rank{'s' * (cost.ranks_per_path > 1)}"
    return f"{text} ({paths}{cost.stepper} stepper, {ranks} a path)"


def _bytes(count: float) -> str:
    return _in_units(count, {"kB": 1e3, "MB": 1e6, "GB": 1e9, "TB": 1e12})


def _duration(seconds: float) -> str:
    return _in_units(seconds, {"s": 1, "min": 60, "h": 3600, "days": 86400})


def _in_units(value: float, units: dict[str, float]) -> str:
    unit = [name for k, name in enumerate(units) if k == 0 or value >= units[name]][-1]
    return f"{float(f'{value / units[unit]:.2g}'):,g} {unit}"
