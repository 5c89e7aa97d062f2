"""A job that is yet to be queued, and the work that each of its studies will do."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from dolfinx_tamed.backends.choice import choose
from dolfinx_tamed.backends.interface import Backend
from dolfinx_tamed.backends.needs import Needs
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.errors import InputError, suggest
from dolfinx_tamed.model.values import choice, whole
from dolfinx_tamed.observables.observables import Wanted
from dolfinx_tamed.sampling.groups import group_size
from dolfinx_tamed.space.footprint import MeshSize
from dolfinx_tamed.studies.convergence.study import MAX_HALVINGS

MAX_RANKS = 10**7
STUDIES = ("ensemble", "ergodic", "convergence", "mlmc")


@dataclass(frozen=True)
class Job:
    """What a cost depends on, beside the problem and the scheme.

    Attributes:
        studies: The tables of those beside `run`, by name.
        format: That of the fields.
        size: Of the job's mesh, if the problem's only stands in for it.
        meshed_cells: Those that rank 0 reads or meshes alone.
        serial_s: The time that it takes for them.
        built_s: The CPU time that this rank took for the rest of the problem's mesh and nodes.
        increments: Whether `run` writes the noise too.
    """

    ranks: int
    t_end: float | None = None
    studies: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    observables: Wanted = None
    every: float | None = None
    fields_every: float | None = None
    format: str = "vtkhdf"
    ranks_per_path: int | None = None
    folder: Path | None = None
    size: MeshSize | None = None
    meshed_cells: int = 0
    serial_s: float = 0.0
    built_s: float = 0.0
    increments: bool = False

    def __post_init__(self) -> None:
        tables = self.studies.values() if isinstance(self.studies, Mapping) else [None]
        if not all(isinstance(table, Mapping) for table in tables):
            raise InputError('studies: give tables by name, like {"ensemble": {"samples": 64}}.')
        for name in self.studies:
            if name not in STUDIES:
                raise InputError(f"studies has no {name!r}. {suggest(str(name), STUDIES)}")


@dataclass(frozen=True)
class Level:
    """One mesh and one step of a study.

    Attributes:
        halvings: Of the job's mesh.
        substeps: To one step of the scheme's dt.
    """

    needs: Needs
    backend: type[Backend]
    halvings: int = 0
    substeps: int = 1

    @property
    def size(self) -> MeshSize:
        return self.needs.size

    @property
    def width(self) -> int:
        return self.backend.width_for(self.needs)


@dataclass(frozen=True)
class Work:
    """A study, as it will be shared out.

    Attributes:
        group: The ranks that share a mesh.
        passes: The least and the most times that its steps are taken, with those for the bias.
    """

    study: str
    paths: int
    ranks: int
    group: int
    levels: list[Level]
    passes: tuple[int, int] = (1, 1)

    @property
    def groups(self) -> int:
        return self.ranks // self.group


def plan(study: str, job: Job, discr: Discretisation, size: MeshSize, memory: float) -> Work:
    """The groups and back ends that a study would choose, on machines with so much memory."""
    table = job.studies.get(study, {})
    key, default = ("chains", 16) if study == "ergodic" else ("samples", 100)
    paths = 1 if study == "run" else whole(table.get(key, default), f"{study}.{key}", 1)
    needs, shared = Needs.of(discr), None if study == "run" else paths
    group = group_size(
        discr.scheme, size, needs.fields, shared, job.ranks, memory, job.ranks_per_path
    )
    if study == "convergence" and discr.noise is None and not discr.problem.start.draws:
        paths = 1
    levels = []
    for halvings, substeps in _levels(table) if study == "convergence" else [(0, 1)]:
        own = replace(needs, size=size.refined(halvings), paths=paths, is_split=group > 1)
        levels.append(Level(own, choose(own), halvings, substeps))
    return Work(study, paths, job.ranks, group, levels, (3, 9) if table.get("bias") else (1, 1))


def _levels(table: Mapping[str, Any]) -> list[tuple[int, int]]:
    vary = choice(table.get("vary", "dt"), "convergence.vary", ["dt", "h"])
    count = whole(table.get("levels", 4), "convergence.levels", 2, MAX_HALVINGS)
    halvings = list(range(count))
    if table.get("exact") is None:
        extra = table.get("reference")
        extra = {"dt": 3, "h": 2}[vary] if extra is None else extra
        halvings.append(count - 1 + whole(extra, "convergence.reference", 1, MAX_HALVINGS))
    return [(k, 1) if vary == "h" else (0, 2**k) for k in halvings]
