"""An equation on a mesh, with its noise, its boundary conditions and its initial data."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.model import symbols as s
from dolfinx_tamed.model.boundary import Boundary
from dolfinx_tamed.model.equation import Equation
from dolfinx_tamed.model.initial import Initial
from dolfinx_tamed.model.symbols import Tree
from dolfinx_tamed.model.wiener import QWiener
from dolfinx_tamed.space.geometry import Geometry
from dolfinx_tamed.space.matrices import Matrices
from dolfinx_tamed.space.nodes import Nodes
from dolfinx_tamed.space.refinement import Refinement


class Problem:
    """What is to be solved.

    Args:
        mesh: Any DOLFINx mesh of intervals, triangles or tetrahedra.
        equation: The coefficients.
        noise: The Wiener process, or None for a deterministic problem.
        initial: A number, an expression, a callable of x, or a `fem.Function` on the mesh.
            In an expression, `rand()` and `randn()` are independent at each node.
        boundary: "neumann", a Dirichlet value, or a mapping like the case file's `[boundary]`.
        facet_tags: Parts of the boundary that `boundary` may name by number.

    Attributes:
        V: The P1 space of the solution.
    """

    def __init__(
        self,
        mesh: Mesh,
        equation: Equation,
        noise: QWiener | None = None,
        initial: Any = 0,
        *,
        boundary: Any = 0,
        facet_tags: MeshTags | None = None,
    ) -> None:
        if not isinstance(equation, Equation) or not isinstance(noise, QWiener | None):
            raise InputError("Give Problem a mesh, an Equation, and a QWiener or None, in order.")
        self.mesh, self.equation, self.noise = mesh, equation, noise
        self.initial, self.boundary = initial, boundary
        self.conditions = Boundary.parse(boundary, equation.parameters)
        self.geometry = Geometry(mesh, facet_tags)
        self.V: fem.FunctionSpace = self.geometry.V
        self.comm = self.geometry.comm
        self.start = self.parse_initial(initial, "equation.initial")
        for name in ("f", "g", "source"):
            self.check_axes(getattr(equation, f"{name}_tree"), f"equation.{name}")
        for name, value in self.conditions.parts.items():
            if value is not None:
                self.check_axes(value, f"boundary.{name}")
        parts = self.conditions.facet_parts(self.geometry)
        self.nodes = Nodes(self.geometry, parts, self.conditions.periodic)
        if self.nodes.total_free == 0:
            raise InputError(
                f"The mesh has no free node: all {self.nodes.total} of its vertices have a "
                'Dirichlet value. Use a finer mesh, or set boundary.default = "neumann".'
            )
        self.cache: dict[Any, Any] = {}  # what later layers build once for this problem
        self._coarser: tuple[Problem, sp.csr_array] | None = None

    @cached_property
    def matrices(self) -> Matrices:
        return Matrices(self.nodes)

    @property
    def is_random(self) -> bool:
        return self.noise is not None or bool(self.start.draws)

    def parse_initial(self, value: Any, key: str) -> Initial:
        start = Initial.parse(value, key, self.equation.parameters)
        self.check_axes(start.tree, key)
        return start

    def check_axes(self, tree: Tree, key: str) -> None:
        """Refuse a coordinate that the mesh lacks, which would silently be 0."""
        dimension = self.mesh.geometry.dim
        lacking = tree.free_symbols & set(s.POSITION[dimension:])
        if lacking and not s.uses_python(tree):
            name = min(map(str, lacking))
            raise InputError(f"{key} uses {name}, but the mesh is {dimension}D. Remove {name}.")

    def refined(self) -> "Problem":
        """The same problem, with every edge halved."""
        refinement = Refinement(self.geometry)
        finer = Problem(refinement.mesh, self.equation, self.noise, boundary=self.boundary)
        finer.initial, finer.start = self.initial, self.start
        finer._coarser = (self, refinement.prolongation(self.nodes, finer.nodes))
        return finer

    @property
    def root(self) -> "Problem":
        """The user's problem, from which this one may have been refined."""
        return self._coarser[0].root if self._coarser else self

    def prolongation(self, coarse: "Problem") -> sp.csr_array:
        """The interpolation from an ancestor's nodes, with ghosts on both sides."""
        if self._coarser is None or coarse is self:
            return sp.eye_array(len(self.nodes.with_ghosts(self.nodes.x[0])), format="csr")
        if ("prolongation", id(coarse)) not in self.cache:
            parent, matrix = self._coarser
            self.cache["prolongation", id(coarse)] = matrix @ parent.prolongation(coarse)
        return self.cache["prolongation", id(coarse)]

    def prolong(self, coarse: "Problem", values: NDArray[np.float64]) -> NDArray[np.float64]:
        """An ancestor's nodal values, or rows of them, on this problem's nodes."""
        if coarse is self:
            return values
        rows = np.atleast_2d(values)
        if self.comm.size > 1:
            rows = np.array([coarse.nodes.with_ghosts(row).copy() for row in rows])
        fine = (self.prolongation(coarse) @ rows.T)[: self.nodes.count].T
        return fine if values.ndim == 2 else fine[0]

    def nodal_values(self, function: fem.Function, key: str) -> NDArray[np.float64]:
        """A user's function at this problem's nodes."""
        root, space = self.root, function.function_space
        if space.mesh._cpp_object is not root.mesh._cpp_object or function.ufl_shape:
            raise InputError(f"{key}: give a scalar fem.Function on the problem's own mesh.")
        if space != root.V:
            given, function = function, fem.Function(root.V)
            function.interpolate(given)
        return self.prolong(root, root.nodes.from_function(function))
