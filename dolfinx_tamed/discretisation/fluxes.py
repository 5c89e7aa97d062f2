"""The terms that κ ∂u/∂n = flux − transfer · u adds to the weak form."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.material import CellKappa
from dolfinx_tamed.discretisation.places import finite, not_finite, place
from dolfinx_tamed.errors import InputError, NumericalError
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points, evaluate
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.field_problem import FieldProblem
from dolfinx_tamed.parallel import together
from dolfinx_tamed.space.surface_rule import SurfaceRule


@dataclass(frozen=True)
class Face:
    """This rank's share of a part of the boundary, with values at the points of its `rule`.

    Attributes:
        conormals: κn, in a row for each point.
    """

    key: str
    rule: SurfaceRule
    flux: Tree
    transfer: Array
    conormals: Array

    @cached_property
    def is_shut(self) -> NDArray[np.bool_]:
        """Where κn and the transfer are both 0, so that a flux has nowhere to go."""
        return ~self.conormals.any(axis=1) & (self.transfer == 0)


class Fluxes:
    """Both data are taken at the same points, so that flux = transfer · c holds u = c exactly.

    Attributes:
        robin: R = ∮ transfer u v ds on the pattern of `Matrices`. If lumped, its row sums alone.
        leak: R 1.
        is_steady: Whether the load is the same at all times.
        touched: The nodes, with their ghosts, that have a share in this rank's faces.
    """

    def __init__(self, problem: FieldProblem, lumped: bool, kappa: CellKappa) -> None:
        self._problem, conditions, nodes = problem, problem.conditions, problem.nodes
        owners, names = conditions.facet_owners(problem.geometry), list(conditions.parts)
        self.faces: list[Face] = []
        with together(problem.comm):
            for name, (flux, transfer) in conditions.fluxes.items():
                key, rule = f"boundary.{name}", SurfaceRule(nodes, owners == names.index(name))
                values = self._checked_transfer(f"{key}.transfer", transfer, rule.x)
                conormals = kappa.times(rule.cells, rule.normals)
                self.faces.append(Face(key, rule, flux, values, conormals))
        shares = [face.rule.mass(face.transfer) for face in self.faces]
        share = sp.coo_array(sum(shares[1:], shares[0]))
        self.robin = problem.matrices.summed(sp.diags_array(share.sum(axis=1)) if lumped else share)
        self.leak: Array = self.robin.sum(axis=1)
        loads = [face.rule.interpolation.T * face.rule.weights for face in self.faces]
        load = sp.csr_array(sp.hstack(loads))
        self.touched = np.flatnonzero(np.diff(load.indptr))
        self._load, self._size = load[self.touched], load.shape[0]
        self.is_steady = not any(k.flux.has(s.t) or s.uses_python(k.flux) for k in self.faces)
        self._steady: Array | None = None
        if self.is_steady:
            self._steady = self.load(0.0)

    def load(self, t: float) -> Array:
        """∮ flux v ds at the owned nodes. Collective."""
        if self._steady is not None:
            return self._steady
        whole = np.zeros(self._size)
        with together(self._problem.comm):
            whole[self.touched] = self.shares(np.array([t]))[0]
        return self._problem.nodes.sum_ghosts(whole)

    def shares(self, times: Array) -> Array:
        """This rank's share of the load at `touched`, in a row for each time."""
        values = np.hstack([self._flux(face, times) for face in self.faces])
        return (self._load @ values.T).T

    def work(self, t: float, z: Array) -> float:
        """This rank's share of ∮ flux u ds, from the nodal values with their ghosts."""
        total = 0.0
        for face in self.faces:
            flux = evaluate(face.flux, t=t, **at_points(face.rule.x))
            total += (flux * face.rule.weights) @ (face.rule.interpolation @ z)
        return float(total)

    def _flux(self, face: Face, times: Array) -> Array:
        x, key = face.rule.x, f"{face.key}.flux"
        values = evaluate(face.flux, t=times[:, None], **at_points(x))
        for row, point in np.argwhere(~np.isfinite(values))[:1]:
            if not times[row]:
                raise not_finite(key, x[:, point], self._problem)
            raise NumericalError(
                f"{key} is not finite at {place(x[:, point], self._problem)} when t = "
                f"{times[row]:g}. Change it so that it is."
            )
        for point in np.flatnonzero(face.is_shut & values.any(axis=0))[:1]:
            raise InputError(
                f"{key} is not 0 at {place(x[:, point], self._problem)}, where {self._problem.key}"
                ".kappa is 0 and cannot carry it. Make the flux 0 there, or kappa positive."
            )
        return values

    def _checked_transfer(self, key: str, tree: Tree, x: Array) -> Array:
        values = finite(evaluate(tree, **at_points(x)), key, x, self._problem)
        for point in np.flatnonzero(values < 0)[:1]:
            raise InputError(
                f"{key} is {values[point]:g} at {place(x[:, point], self._problem)}, and must not "
                "be negative. The condition is κ ∂u/∂n = flux − transfer · u, with n outward."
            )
        return values
