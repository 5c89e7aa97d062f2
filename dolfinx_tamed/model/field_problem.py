"""What a problem holds for each of its fields."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points, evaluate
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.meshes.refine import Refinement
from dolfinx_tamed.model.boundary import Boundary
from dolfinx_tamed.model.equation import Equation
from dolfinx_tamed.model.initial import Initial
from dolfinx_tamed.model.inputs.data import Data
from dolfinx_tamed.model.inputs.stored import is_stored, stored
from dolfinx_tamed.model.inputs.ufl_data import is_ufl, require_mesh
from dolfinx_tamed.model.system import naming
from dolfinx_tamed.model.values import function_tree
from dolfinx_tamed.model.wiener import QWiener
from dolfinx_tamed.space.dofs import Dofs
from dolfinx_tamed.space.matrices import Matrices
from dolfinx_tamed.space.nodes import Nodes


class FieldProblem:
    """One field on the mesh, as of the last `Problem.refresh`. In its trees u is that field.

    It does not refer to its `Problem`, since a cycle would hold on to MPI communicators.

    Attributes:
        key: Its table in a case file: "equation", or for a system such as "fields.v".
        suffix: What follows a key that is given field by field: nothing, or such as ".v".
        noise: None if it has none, or shares another's.
        driver: The number of the field whose Brownian motions it has.
        parameters_seen: Those of the equation, and of the equations that it has replaced.
    """

    equation: Equation
    noise: QWiener | None
    driver: int
    parameters_seen: Mapping[str, float]
    _coarser: tuple[FieldProblem, sp.csr_array] | None = None

    def __init__(self, name: str, key: str, dofs: Dofs, home: Mesh) -> None:
        """The user's `fem.Function`s live on `home`, from which this mesh may have been refined."""
        self.name, self.key, self.suffix = name, key, "" if key == "equation" else f".{name}"
        self.dofs, self.geometry, self.degree, self.V = dofs, dofs.geometry, dofs.degree, dofs.V
        self.mesh, self.comm, self._home = self.geometry.mesh, self.geometry.comm, home

    def naming(self) -> AbstractContextManager[None]:
        """Errors in the block name this field, if it is a system's."""
        return naming(self.key) if self.suffix else nullcontext()

    def read(
        self, initial: Any, boundary: Any, files: dict[Any, Any], earlier: Sequence[FieldProblem]
    ) -> None:
        """Parse these, and number the nodes anew unless the old or an earlier field's serve."""
        conditions, self.data = Boundary.parse(boundary, self.parameters_seen), Data()
        start = self.parse_initial(initial, f"{self.key}.initial", files)
        stepped = self.equation.data | conditions.data
        for key, (value, tree) in stepped.items():
            self._register(value, tree, key)
        parts, old = conditions.facet_parts(self.geometry), vars(self).get("nodes", ())
        for nodes in [*(other.nodes for other in earlier), old]:
            same = bool(nodes) and nodes.periodic == conditions.periodic
            if self.comm.allreduce(same and np.array_equal(nodes.facet_part, parts), MPI.LAND):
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
        self.conditions, self.start, self.stepped = conditions, start, list(stepped)
        self._alike = next((other for other in earlier if other.nodes is nodes), None)

    @cached_property
    def matrices(self) -> Matrices:
        return self._alike.matrices if self._alike else Matrices(self.nodes)

    def parse_initial(self, value: Any, key: str, files: dict[Any, Any]) -> Initial:
        """An array or a file is read unless it is among `files`. Collective."""
        if is_stored(value):
            data = stored(value, key, self.dofs, self.name if self.suffix else None, files)
            start = Initial(data, key, *data.on(self.dofs))
        else:
            start = Initial.parse(value, key, self.parameters_seen)
        self._register(start.value, start.tree, key)
        return start

    def admit(self, value: Any, tree: Tree, key: str) -> None:
        """Check and try a datum, such as one of a study or of the noise. Collective."""
        self._register(value, tree, key)
        is_start = key.startswith((self.start.key, "ergodic.starts"))
        self.data.examine(key, self.nodes, may_draw=is_start)  # `Start` deals with those that do

    def check_axes(self, tree: Tree, key: str) -> None:
        """Refuse a coordinate that the mesh lacks, which would silently be 0."""
        dimension = self.mesh.geometry.dim
        lacking = tree.free_symbols & set(s.POSITION[dimension:])
        if lacking and not s.uses_python(tree):
            name = min(map(str, lacking))
            raise InputError(f"{key} uses {name}, but the mesh is {dimension}D. Remove {name}.")

    def link(self, coarse: FieldProblem, refinement: Refinement) -> None:
        """Note that this field was refined from that one."""
        self._coarser = coarse, refinement.prolongation(coarse.nodes, self.nodes)

    @property
    def root(self) -> FieldProblem:
        """The field of the user's problem, from which this one may have been refined."""
        return self._coarser[0].root if self._coarser else self

    def prolongation(self, coarse: FieldProblem) -> sp.csr_array:
        """The interpolation from an ancestor's nodes, with ghosts on both sides."""
        if self._coarser is None or coarse is self:
            return sp.eye_array(len(self.nodes.with_ghosts(self.nodes.x[0])), format="csr")
        if id(coarse) not in self._prolongations:
            parent, matrix = self._coarser
            self._prolongations[id(coarse)] = matrix @ parent.prolongation(coarse)
        return self._prolongations[id(coarse)]

    def prolong(self, coarse: FieldProblem, values: Array, fields: int = 1) -> Array:
        """An ancestor's nodal values, or rows of them, on these nodes. A row has so many fields."""
        if coarse is self:
            return values
        rows = values.reshape(fields * (len(values) if values.ndim == 2 else 1), coarse.nodes.count)
        if self.comm.size > 1:
            rows = np.array([coarse.nodes.with_ghosts(row).copy() for row in rows])
        fine = (self.prolongation(coarse) @ rows.T)[: self.nodes.count].T
        return fine.reshape(*values.shape[:-1], fields * self.nodes.count)

    def nodal_values(self, function: fem.Function, key: str) -> Array:
        """A user's function at this field's nodes."""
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

    def _register(self, value: Any, tree: Tree, key: str) -> None:
        self.check_axes(tree, key)
        if is_ufl(value):
            require_mesh(value, self._home, key)
        self.data[key] = value, tree
