"""The problem and the scheme that a case describes."""

import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx.mesh import Mesh

from dolfinx_tamed.case import schema
from dolfinx_tamed.errors import InputError, prefixed
from dolfinx_tamed.meshes import create_shape, estimate_size, read_mesh
from dolfinx_tamed.meshes.refine import checked_refinements
from dolfinx_tamed.model.equation import Equation
from dolfinx_tamed.model.problem import element_degree
from dolfinx_tamed.model.schemes import METHODS, Scheme
from dolfinx_tamed.model.system import Field, System, naming
from dolfinx_tamed.model.values import choice
from dolfinx_tamed.model.wiener import QWiener
from dolfinx_tamed.parallel import on_root
from dolfinx_tamed.sampling.groups import group_size
from dolfinx_tamed.space.footprint import MeshSize, base_bytes
from dolfinx_tamed.space.memory import available, require_memory

_FILE_BYTES_PER_VERTEX = 150  # of a typical mesh file


def equation_of(case: schema.Case) -> Equation | System:
    if case.equation:
        given = case.equation.model_dump(exclude={"initial"}, exclude_unset=True)
        return Equation(**given, parameters=case.parameters)
    fields = {}
    for name, table in (case.fields or {}).items():
        with naming(f"fields.{name}"):
            noise = noise_of(table) if isinstance(table.noise, schema.Noise) else table.noise
        fields[name] = Field(**table.model_dump(exclude={"noise"}, exclude_unset=True), noise=noise)
    return System(fields, case.parameters)


def initial_of(case: schema.Case) -> Any:
    """A system's fields have their own."""
    return case.equation.initial if case.equation else 0


def noise_of(case: schema.Case | schema.Fields) -> QWiener | None:
    if not isinstance(case.noise, schema.Noise):
        return None
    given = case.noise.model_dump()
    if (functions := given.pop("functions")) is not None:
        if given["basis"] != "auto":
            raise InputError("noise.functions takes the place of noise.basis. Remove one.")
        given["basis"] = functions
    return QWiener(**given)


def scheme_of(case: schema.Case) -> Scheme:
    method = METHODS[choice(case.scheme.method, "scheme.method", list(METHODS))]
    return method(**case.scheme.model_dump(exclude={"method"}))


class MeshSource:
    """A case's mesh before it is built: enough to tell its size, and to refuse it."""

    def __init__(self, spec: schema.Mesh, folder: Path, comm: MPI.Comm) -> None:
        self._comm, self._path, self._shape = comm, None, spec.shape or ""
        self._sizes = spec.model_dump(
            exclude={"shape", "file", "degree", "refine", "surface"}, exclude_none=True
        )
        self._degree = element_degree(spec.degree)
        self._refine = checked_refinements(spec.refine)
        if (spec.shape is None) == (spec.file is None):
            raise InputError("Under [mesh], give either shape or file.")
        self._surface = bool(spec.surface)
        if spec.file is None:
            self.dim, vertices = estimate_size(self._shape, **self._sizes, refine=self._refine)
            if spec.surface not in (None, self._shape.strip().lower() == "sphere"):
                raise InputError(
                    f"mesh.surface = {str(spec.surface).lower()} does not suit the {self._shape}. "
                    'Remove it: shape = "sphere" is a surface, and no other shape is.'
                )
            self.vertices = min(vertices, 10**99)  # within the range of a float
            return
        if self._sizes or "\0" in spec.file:
            raise InputError(
                f"mesh.{next(iter(self._sizes), 'file')} does not suit a mesh file. Remove it."
            )
        as_given, from_windows = (
            folder / Path(name).expanduser() for name in (spec.file, spec.file.replace("\\", "/"))
        )
        self._path = path = on_root(
            comm, lambda: as_given if os.path.exists(as_given) else from_windows
        )
        size = on_root(comm, lambda: path.stat().st_size if os.path.isfile(path) else 0)
        self.dim, self.vertices = 3 - self._surface, size // _FILE_BYTES_PER_VERTEX
        self.vertices *= 2**self._refine  # at least: `read_mesh` looks again once it knows more

    def group_size(self, scheme: Scheme, fields: int, paths: int | None, wanted: int | None) -> int:
        memory = available(self._comm)
        return group_size(scheme, self._size, fields, paths, self._comm.size, memory, wanted)

    def build(self, comm: MPI.Comm) -> Mesh:
        """On one group of ranks. All groups call it together."""
        key = "mesh.file" if self._path else "mesh.size" if "size" in self._sizes else "mesh.cells"
        key += f" with mesh.refine = {self._refine}" if self._refine else ""
        what = f"{key}: a mesh of about {self.vertices:.2g} vertices"
        what += f", with mesh.degree = {self._degree}," if self._degree > 1 else ""
        needed = self.bytes * (self._comm.size // comm.size)
        require_memory(self._comm, needed, what, "Use a coarser mesh, or more machines.")
        options: dict[str, Any] = {"degree": self._degree, "refine": self._refine}
        if self._path is None:
            return create_shape(self._shape, comm, **self._sizes, **options)
        with prefixed("mesh.file = "):
            return read_mesh(self._path, comm, **options, surface=self._surface)

    @property
    def bytes(self) -> float:
        return base_bytes(self._size)

    @property
    def _size(self) -> MeshSize:
        if self._path:  # which may be 2D, or hold the further points of curved cells already
            return MeshSize.of_vertices(self.dim, 1, self.vertices * self._degree**2)
        return MeshSize.of_vertices(self.dim, self._degree, self.vertices)
