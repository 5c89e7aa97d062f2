"""An equation on a mesh, with its noise, its boundary conditions and its initial data."""

from collections.abc import Iterator, Mapping
from copy import copy
from inspect import signature
from types import MappingProxyType
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import InputError, shorten, suggest
from dolfinx_tamed.meshes.refine import Refinement
from dolfinx_tamed.model.boundary import Boundary
from dolfinx_tamed.model.equation import Equation
from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.model.initial import Initial
from dolfinx_tamed.model.inputs.settings import copy_of, is_unedited
from dolfinx_tamed.model.inputs.stored import for_each
from dolfinx_tamed.model.system import System
from dolfinx_tamed.model.values import whole
from dolfinx_tamed.model.wiener import QWiener
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.dofs import DEGREES, Dofs
from dolfinx_tamed.space.geometry import Geometry
from dolfinx_tamed.space.matrices import Matrices

_EDITABLE = ("equation", "noise", "initial", "boundary")
_FIXED = ("mesh", "facet_tags", "cell_tags", "degree", "V", "comm")
_OF_THE_EQUATION = signature(Equation).parameters


def element_degree(value: Any) -> int:
    if (degree := whole(value, "mesh.degree")) not in DEGREES:
        raise InputError(f"mesh.degree = {degree}: Lagrange elements have degree 1, 2 or 3.")
    return degree


class Problem:
    """What is to be solved.

    You may assign to `equation`, `noise`, `initial` and `boundary`, or edit `equation.parameters`,
    on all ranks alike. Tables are copied when they are given.

    Args:
        mesh: Any DOLFINx mesh of intervals, triangles or tetrahedra.
        equation: The coefficients: an `Equation`, or a `System` of several fields.
        noise: The Wiener process, or None for a deterministic problem.
        initial: A number, an expression, a callable of x, a `fem.Function` on the mesh, or an
            expression of UFL. Also an array over the bounding box, a `Path`, or a mapping like
            `{"file": "u0.npy"}`, whose file is read now. In text, `rand()` and `randn()` are
            independent at each node.
            For a system, a mapping of those by field, in place of the fields' own.
        boundary: "neumann", a Dirichlet value, or a mapping like the case file's `[boundary]`.
        facet_tags: Parts of the boundary that `boundary` may name by number.
        cell_tags: Sets of cells that `region("7")` may name by number.
        degree: Of the Lagrange elements: 1, 2 or 3.

    Attributes:
        V: The Lagrange space of the solution.
    """

    # An `Equation` is one field, named u. A state is the fields' values one after another, all in
    # the order of `nodes`, which is that of the `first`.
    fields: Mapping[str, FieldProblem] = MappingProxyType({})
    is_system = False
    _home: Mesh | None = None  # where a refined problem's `fem.Function`s live
    _files: dict[Any, Any]  # what has been read for `initial`, which refined problems share
    _parameters_seen: Mapping[str, float] = MappingProxyType({})

    def __init__(
        self,
        mesh: Mesh,
        equation: Equation | System,
        noise: QWiener | None = None,
        initial: Any = 0,
        *,
        boundary: Any = 0,
        facet_tags: MeshTags | None = None,
        cell_tags: MeshTags | None = None,
        degree: int = 1,
    ) -> None:
        self.is_system = isinstance(equation, System)
        self.equation: Any = equation
        self.noise, self.initial, self.boundary = noise, initial, boundary
        self.degree = element_degree(degree)
        self.geometry = Geometry(mesh, facet_tags, cell_tags)
        self.mesh, self.comm = mesh, self.geometry.comm
        self.dofs = Dofs(self.geometry, self.degree)
        self.V: fem.FunctionSpace = self.dofs.V
        self.revision = 0  # counts the changes that have been followed
        self._points, self._seen = self._checksum(), self._some_points()
        self._table: dict[Any, Any] = {}  # the boundary, when it was last parsed
        self._read()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIXED and hasattr(self, "revision"):
            raise InputError(f"problem.{name} cannot be replaced. Make a new Problem.")
        if name in _OF_THE_EQUATION and type(self) is Problem and not self.is_system:
            raise InputError(
                f"{name} belongs to the equation. Assign dataclasses.replace(problem.equation, "
                f"{name}=...) to problem.equation."
            )
        kinds: Any = {"equation": Equation | System, "noise": QWiener | None}
        if not isinstance(value, kinds.get(name, object)):
            raise InputError("Give Problem a mesh, an Equation, and a QWiener or None, in order.")
        if name == "equation" and isinstance(value, System) != self.is_system:
            raise InputError(
                "An Equation and a System cannot replace each other. Make a new Problem."
            )
        if name in ("boundary", "initial") and isinstance(value, Mapping):
            value = copy_of(value)
        if name == "initial" and self._home is None:
            self._files = {}
        if name in _EDITABLE:
            self._reading: object = None  # of the equation, when all was last parsed
        super().__setattr__(name, value)

    def __copy__(self) -> Problem:
        twin = object.__new__(type(self))
        fields = {name: copy(field) for name, field in self.fields.items()}
        vars(twin).update(vars(self), fields=fields)
        twin.boundary = self.boundary  # a table of its own, and all is read again
        return twin

    def refresh(self) -> None:
        """Follow assignments, and the DOLFINx objects among the data. Cheap, and collective."""
        with together(self.comm):
            if self._checksum() != self._points:
                raise InputError(
                    "The points of the mesh have moved since the Problem was made. Make a new one."
                )
            stale = self._is_edited() or any(k.conditions.is_stale for k in self.fields.values())
        if self.comm.allreduce(stale, MPI.LOR):
            self._read()
        for field in self.fields.values():
            for key in field.stepped:
                field.data.share(key, field.nodes)

    def looks_fresh(self) -> bool:
        """Whether `refresh` would do nothing on this rank, by some points and all else but data."""
        return not self._is_edited() and self._some_points() == self._seen

    def prepare(self) -> None:
        """`refresh`, and try the callables, as each study does first."""
        self.refresh()
        for field in self.fields.values():
            with field.naming():
                for key in field.stepped:
                    field.data.examine(key, field.nodes)

    @property
    def first(self) -> FieldProblem:
        return next(iter(self.fields.values()))

    @property
    def matrices(self) -> Matrices:
        return self.first.matrices

    def split(self, states: Array) -> Array:
        """A view with an axis for the fields, before that of the nodes."""
        return states.reshape(*states.shape[:-1], len(self.fields), self.nodes.count)

    def as_saved(self, states: Array) -> Array:
        """As checkpoints hold them: with that axis only if there are several fields."""
        return self.split(states) if len(self.fields) > 1 else states

    def to_functions(self, state: Array, u: Any = None) -> Any:
        """A state as users get it: a function, or for a system one for each name. Collective."""
        if not self.is_system:
            return self.nodes.to_function(state, u)
        u = {name: fem.Function(self.V, name=name) for name in self.fields} if u is None else u
        for name, values in zip(self.fields, self.split(state), strict=True):
            self.nodes.to_function(values, u[name])
        return u

    @property
    def is_random(self) -> bool:
        self.refresh()
        for field in self.fields.values():
            field.admit(field.start.value, field.start.tree, field.start.key)
        is_noisy = any(field.noise for field in self.fields.values())
        return is_noisy or bool(self.start.draws) or self.start.draws_by_itself

    def by_name(self, value: Any, key: str) -> Mapping[str, Any]:
        """Values for some of the fields. For a system they are given as a table."""
        if not self.is_system:
            return {"u": value}
        names = list(self.equation.fields)
        if not isinstance(value, Mapping):
            raise InputError(
                f"{key} = {shorten(value)}: give a value for each field by name, like "
                f"{{{names[0]} = 0}}."
            )
        for name in set(value) - set(names):
            raise InputError(f"{key}.{name}: there is no such field. {suggest(str(name), names)}")
        return value

    def parse_initial(self, value: Any, key: str) -> Initial:
        """A field that `value` leaves out starts as it does in the problem."""
        self.refresh()
        given = self.by_name(for_each(value, self.fields) if self.is_system else value, key)
        return Initial.joined(
            field.parse_initial(given[name], key + field.suffix, {})
            if name in given
            else field.start
            for name, field in self.fields.items()
        )

    def refined(self) -> Problem:
        """The same problem, with every edge halved."""
        self.refresh()
        refinement, finer = Refinement(self.geometry), object.__new__(Problem)
        vars(finer).update(_files=self._files, _parameters_seen=self._parameters_seen)
        finer._home, given = self._home or self.mesh, (self.equation, self.noise, self.initial)
        Problem.__init__(finer, refinement.mesh, *given, boundary=self.boundary, degree=self.degree)
        for name, field in finer.fields.items():
            field.link(self.fields[name], refinement)
        return finer

    def prolong(self, coarse: Problem, states: Array) -> Array:
        """An ancestor's state, or rows of them, on this problem's nodes."""
        return self.first.prolong(coarse.first, states, len(self.fields))

    def _is_edited(self) -> bool:
        return self.equation.refresh() is not self._reading or (
            isinstance(self.boundary, dict) and not is_unedited(self.boundary, self._table)
        )

    def _read(self) -> None:
        """Parse what the user gave. A field stays the same object, and so keeps its noise."""
        self._reading, reading, fields = None, self.equation.refresh(), dict[str, FieldProblem]()
        # Initial and boundary data keep a parameter that a later equation has no use for.
        known, home = {**self._parameters_seen, **self.equation.parameters}, self._home or self.mesh
        for name, equation, noise, driver, initial, boundary in self._given():
            field = self.fields.get(name) or FieldProblem(name, equation.key, self.dofs, home)
            field.equation, field.parameters_seen = equation, known
            field.noise, field.driver = noise, driver
            with field.naming():
                field.read(initial, boundary, self._files, list(fields.values()))
            fields[name] = field
            if field.nodes.periodic != next(iter(fields.values())).nodes.periodic:
                raise InputError(
                    f"{field.key}.boundary.periodic differs from another field's. Set periodic "
                    "under [boundary] alone, for all of them."
                )
        self.fields, self.start = fields, Initial.joined(k.start for k in fields.values())
        self.nodes, self._parameters_seen = self.first.nodes, known
        self._table = copy_of(self.boundary) if isinstance(self.boundary, dict) else {}
        self._reading, self.revision = reading, self.revision + 1

    def _given(self) -> Iterator[tuple[str, Equation, QWiener | None, int, Any, Any]]:
        """Each field's name, equation, noise, driver, initial data and boundary."""
        if not isinstance(system := self.equation, System):
            yield "u", self.equation, self.noise, 0, self.initial, self.boundary
            return
        is_unset = isinstance(self.initial, int) and self.initial == 0
        starts = {} if is_unset else self.by_name(for_each(self.initial, system.fields), "initial")
        for k, (name, own) in enumerate(system.fields.items()):
            noise = None if isinstance(own.noise, str) else own.noise or self.noise
            boundary = Boundary.replaced(self.boundary, own.boundary)
            initial = starts.get(name, own.initial)
            yield name, system.equations[k], noise, system.drivers[k], initial, boundary

    def _some_points(self) -> bytes:
        x = self.mesh.geometry.x
        return bytes(x[:: len(x) // 16 + 1].tobytes())

    def _checksum(self) -> tuple[float, float]:
        x = self.mesh.geometry.x
        return float(x.sum()), float(np.einsum("ij,ij", x, x))
