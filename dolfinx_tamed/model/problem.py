"""An equation on a mesh, with its noise, its boundary conditions and its initial data."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points, evaluate
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.boundary import Boundary
from dolfinx_tamed.model.equation import Equation
from dolfinx_tamed.model.initial import Initial
from dolfinx_tamed.model.inputs.data import Data
from dolfinx_tamed.model.inputs.settings import copy_of, is_unedited
from dolfinx_tamed.model.inputs.ufl_data import is_ufl, require_mesh
from dolfinx_tamed.model.system import System
from dolfinx_tamed.model.values import function_tree, whole
from dolfinx_tamed.model.wiener import QWiener
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.dofs import DEGREES, Dofs
from dolfinx_tamed.space.geometry import Geometry
from dolfinx_tamed.space.matrices import Matrices
from dolfinx_tamed.space.nodes import Nodes
from dolfinx_tamed.space.refinement import Refinement

_EDITABLE = ("equation", "noise", "initial", "boundary")
_FIXED = ("mesh", "facet_tags", "cell_tags", "degree", "V", "comm")
_OF_THE_EQUATION = ("f", "g", "parameters", "kappa", "q", "source", "calculus")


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

    _coarser: tuple[Problem, sp.csr_array] | None = None
    _home: Mesh | None = None  # where a refined problem's `fem.Function`s live
    _files: dict[Any, Any]  # what has been read for `initial`, which refined problems share
    _siblings: Sequence[Problem] = ()  # earlier fields of a system, whose nodes may serve
    parameters_seen: Mapping[str, float] = MappingProxyType({})

    def __new__(cls, mesh: Any = None, equation: Any = None, *_: Any, **__: Any) -> Problem:
        from dolfinx_tamed.model.system_problem import SystemProblem  # which builds on this class

        is_system = cls is Problem and isinstance(equation, System)
        return object.__new__(SystemProblem if is_system else cls)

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
        self.equation: Any = equation
        self.noise, self.initial, self.boundary = noise, initial, boundary
        self.degree = element_degree(degree)
        self.geometry = Geometry(mesh, facet_tags, cell_tags)
        self.mesh, self.comm = mesh, self.geometry.comm
        self.dofs = Dofs(self.geometry, self.degree)
        self.V: fem.FunctionSpace = self.dofs.V
        self.revision = 0  # counts the changes that have been followed
        self._points, self._seen = self._checksum(), self._some_points()
        self._read()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIXED and hasattr(self, "revision"):
            raise InputError(f"problem.{name} cannot be replaced. Make a new Problem.")
        if name in _OF_THE_EQUATION and type(self) is Problem:
            raise InputError(
                f"{name} belongs to the equation. Assign dataclasses.replace(problem.equation, "
                f"{name}=...) to problem.equation."
            )
        kinds: Any = {"equation": Equation | System, "noise": QWiener | None}
        if not isinstance(value, kinds.get(name, object)):
            raise InputError("Give Problem a mesh, an Equation, and a QWiener or None, in order.")
        if name == "equation" and isinstance(value, System) != hasattr(self, "by_name"):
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
        vars(twin).update(vars(self), data=Data(), _reading=None)
        twin.boundary = self.boundary
        return twin

    def refresh(self) -> None:
        """Follow assignments, and the DOLFINx objects among the data. Cheap, and collective."""
        with together(self.comm):
            if self._checksum() != self._points:
                raise InputError(
                    "The points of the mesh have moved since the Problem was made. Make a new one."
                )
            stale = self.equation.refresh() is not self._reading or (
                isinstance(self.boundary, dict) and not is_unedited(self.boundary, self._table)
            )
            stale = stale or any(field.conditions.is_stale for field in self.fields.values())
        if self.comm.allreduce(stale, MPI.LOR):
            self._read()
        for key in self._stepped:
            self.data.share(key, self.nodes)

    def looks_fresh(self) -> bool:
        """Whether `refresh` would do nothing on this rank, by some points and all else but data."""
        return (
            self.equation.refresh() is self._reading
            and (not isinstance(self.boundary, dict) or is_unedited(self.boundary, self._table))
            and self._some_points() == self._seen
        )

    def prepare(self) -> None:
        """`refresh`, and try the callables, as each study does first."""
        self.refresh()
        for key in self._stepped:
            self.data.examine(key, self.nodes)

    def admit(self, value: Any, tree: Tree, key: str) -> None:
        """Check and try the data of a study, or of the noise. Collective."""
        self._register(value, tree, key)
        self.data.examine(key, self.nodes)

    @cached_property
    def matrices(self) -> Matrices:
        alike = [other for other in self._siblings if other.nodes is self.nodes]
        return alike[0].matrices if alike else Matrices(self.nodes)

    @property
    def fields(self) -> dict[str, Problem]:
        """By name, a problem for each field. In its trees u is that field."""
        return {"u": self}

    def split(self, states: NDArray[np.float64]) -> NDArray[np.float64]:
        """A view with an axis for the fields, before that of the nodes."""
        return states.reshape(*states.shape[:-1], len(self.fields), self.nodes.count)

    def as_saved(self, states: NDArray[np.float64]) -> NDArray[np.float64]:
        """As checkpoints hold them: with that axis only if there are several fields."""
        return self.split(states) if len(self.fields) > 1 else states

    def to_functions(self, state: NDArray[np.float64], u: Any = None) -> Any:
        """A state as users get it: a function, or for a system one for each name. Collective."""
        return self.nodes.to_function(state, u)

    @property
    def is_random(self) -> bool:
        self.refresh()
        self.admit(self.start.value, self.start.tree, self.start.key)
        return self.noise is not None or bool(self.start.draws) or self.start.draws_by_itself

    def parse_initial(self, value: Any, key: str) -> Initial:
        self.refresh()
        start = Initial.of(value, key, self.parameters_seen, self.equation, self.dofs, {})
        self._register(start.value, start.tree, key)
        return start

    def check_axes(self, tree: Tree, key: str) -> None:
        """Refuse a coordinate that the mesh lacks, which would silently be 0."""
        dimension = self.mesh.geometry.dim
        lacking = tree.free_symbols & set(s.POSITION[dimension:])
        if lacking and not s.uses_python(tree):
            name = min(map(str, lacking))
            raise InputError(f"{key} uses {name}, but the mesh is {dimension}D. Remove {name}.")

    def refined(self) -> Problem:
        """The same problem, with every edge halved."""
        self.refresh()
        refinement = Refinement(self.geometry)
        finer = Problem.__new__(Problem, refinement.mesh, self.equation)
        finer._home, finer.parameters_seen = self.root.mesh, self.parameters_seen
        finer._files = self._files
        given = self.equation, self.noise, self.initial
        Problem.__init__(finer, refinement.mesh, *given, boundary=self.boundary, degree=self.degree)
        finer._link(self, refinement)
        return finer

    def _link(self, coarse: Problem, refinement: Refinement) -> None:
        self._coarser = coarse, refinement.prolongation(coarse.nodes, self.nodes)

    @property
    def root(self) -> Problem:
        """The user's problem, from which this one may have been refined."""
        return self._coarser[0].root if self._coarser else self

    def prolongation(self, coarse: Problem) -> sp.csr_array:
        """The interpolation from an ancestor's nodes, with ghosts on both sides."""
        if self._coarser is None or coarse is self:
            return sp.eye_array(len(self.nodes.with_ghosts(self.nodes.x[0])), format="csr")
        if id(coarse) not in self._prolongations:
            parent, matrix = self._coarser
            self._prolongations[id(coarse)] = matrix @ parent.prolongation(coarse)
        return self._prolongations[id(coarse)]

    def prolong(self, coarse: Problem, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """An ancestor's nodal values, or rows of them, on this problem's nodes."""
        if coarse is self:
            return values
        count = len(self.fields) * (len(values) if values.ndim == 2 else 1)
        rows = values.reshape(count, coarse.nodes.count)
        if self.comm.size > 1:
            rows = np.array([coarse.nodes.with_ghosts(row).copy() for row in rows])
        fine = (self.prolongation(coarse) @ rows.T)[: self.nodes.count].T
        return fine.reshape(*values.shape[:-1], len(self.fields) * self.nodes.count)

    def nodal_values(self, function: fem.Function, key: str) -> NDArray[np.float64]:
        """A user's function at this problem's nodes."""
        root, space = self.root, function.function_space
        if space == self.V and function.dtype == np.float64:
            return self.nodes.from_function(function)
        if space == root.V and function.dtype == np.float64:
            return self.prolong(root, root.nodes.from_function(function))
        tree = function_tree(function, key, [s.x], {})
        require_mesh(function, root.mesh, key)
        if root is self and function.ufl_element().sobolev_space <= ufl.H1:
            own = fem.Function(self.V)  # much quicker than a search for the points
            own.interpolate(function)
            return self.nodes.from_function(own)
        self.admit(function, tree, key)
        return np.array(evaluate(tree, **at_points(self.nodes.x)))

    def _read(self) -> None:
        """Parse what the user gave, and number the nodes anew if the boundary asks for it."""
        equation, reading = self.equation, self.equation.refresh()
        # Initial and boundary data keep a parameter that a later equation has no use for.
        known = {**self.parameters_seen, **equation.parameters}
        conditions = Boundary.parse(self.boundary, known)
        start = Initial.of(
            self.initial, "equation.initial", known, equation, self.dofs, self._files
        )
        self.data, names = Data(), ("f", "g", "source")
        stepped = {
            f"equation.{k}": (getattr(equation, k), getattr(equation, f"{k}_tree")) for k in names
        }
        for name, tree in conditions.parts.items():
            if tree is not None:
                stepped[f"boundary.{name}"] = conditions.given[name], tree
        stepped |= conditions.flux_data | (equation.material.entries if equation.material else {})
        for key, (value, tree) in ({start.key: (start.value, start.tree)} | stepped).items():
            self._register(value, tree, key)
        parts, old = conditions.facet_parts(self.geometry), vars(self).get("nodes", ())
        for nodes in [*(other.nodes for other in self._siblings), old]:
            same = nodes and nodes.periodic == conditions.periodic
            if self.comm.allreduce(
                bool(same) and np.array_equal(nodes.facet_part, parts), MPI.LAND
            ):
                break
        else:
            nodes = Nodes(self.dofs, parts, conditions.periodic)
        if nodes is not old:
            if nodes.total_free == 0:
                raise InputError(
                    f"The mesh has no free node: all {nodes.total} of its nodes have a "
                    'Dirichlet value. Use a finer mesh, or set boundary.default = "neumann".'
                )
            self.nodes: Nodes = nodes
            self._prolongations: dict[int, sp.csr_array] = {}
            vars(self).pop("matrices", None)
        self.conditions, self.start, self._stepped = conditions, start, list(stepped)
        self.parameters_seen, self._reading, self.revision = known, reading, self.revision + 1
        self._table: dict[Any, Any] = (
            copy_of(self.boundary) if isinstance(self.boundary, dict) else {}
        )

    def _register(self, value: Any, tree: Tree, key: str) -> None:
        self.check_axes(tree, key)
        if is_ufl(value):
            require_mesh(value, self._home or self.mesh, key)
        self.data[key] = value, tree

    def _some_points(self) -> bytes:
        x = self.mesh.geometry.x
        return bytes(x[:: len(x) // 16 + 1].tobytes())

    def _checksum(self) -> tuple[float, float]:
        x = self.mesh.geometry.x
        return float(x.sum()), float(np.einsum("ij,ij", x, x))
