"""The flux condition of a stage whose state a splitting has moved, from u to u + c(u, x).

That state has κ ∂/∂n + transfer equal to flux + κ ∂c/∂n + transfer · c. With the flux alone,
Strang's order falls to 3/2. The conormal derivative is a difference to a point just inside. The two
values of u meet the boundary condition, since the state's own gradient would feed its noise back
in. The outer one tends to flux / transfer as the transfer grows, as a Dirichlet value would.
"""

import numpy as np
import scipy.sparse as sp

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.field import DiscreteField
from dolfinx_tamed.discretisation.formula import Formula
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points, evaluate
from dolfinx_tamed.model.schemes.stages import Solve
from dolfinx_tamed.parallel import together

_JUMPS = (s.less, s.sign, s.floor, s.mod)


def needs_shift(field: DiscreteField, stage: Solve) -> bool:
    """Not where f jumps, nor under bounds, which the point inside might leave."""
    equation = field.problem.equation
    if field.fluxes is None or stage.boundary == s.u or equation.bounds is not None:
        return False
    jumps = any(call.has(s.u) for call in equation.f_tree.atoms(*_JUMPS))
    return not jumps and not (equation.f_tree.is_zero and equation.source_tree.is_zero)


class FluxShift:
    """The load is `load` @ (`combine` @ c), with 0 for what is not finite in the bracket.

    Attributes:
        move: c, which is taken at `fields`: the faces' points, and then those inside.
        states: Gives u there, from the state with its ghosts followed by the flux at the points.
    """

    def __init__(self, field: DiscreteField, stage: Solve) -> None:
        assert field.fluxes
        self._field, self.faces = field, field.fluxes.faces
        moved = stage.boundary.args[0] if stage.boundary.func is s.or_else else stage.boundary
        self.move = moved - s.u
        E = sp.csr_array(sp.vstack([face.rule.interpolation for face in self.faces]))
        x = np.hstack([face.rule.x for face in self.faces])
        h = np.concatenate([face.transfer for face in self.faces])
        conormals = np.vstack([face.conormals for face in self.faces])
        reach = np.concatenate([face.rule.reach(face.conormals) for face in self.faces])
        others = [np.tile(E @ field.nodes.with_ghosts(row), 2) for row in field.nodal_fields[3:]]
        self.fields = np.vstack([np.hstack([x, x - reach * conormals.T]), *others])
        diagonal, inverse = sp.diags_array, np.divide(1, reach, 0 * reach, where=reach > 0)
        share = 1 / (1 + reach * h)
        outer = [diagonal(share) @ E, diagonal(share * reach)]
        self.states = sp.block_array([outer, [E, None]], format="csr")
        self.combine = sp.hstack([diagonal(h + inverse), diagonal(-inverse)], format="csr")
        weights = np.concatenate([face.rule.weights for face in self.faces])
        self.load = sp.csr_array(E.T @ diagonal(weights))
        self._formula: Formula | None = None

    def __call__(self, t: float, z: Array) -> Array:
        """At the owned nodes, for the state at the time t. Collective."""
        nodes, c = self._field.nodes, np.empty(self.fields.shape[1])
        z = nodes.with_ghosts(z)
        with together(nodes.comm):
            accelerate = self._field.scheme.accelerate
            self._formula = self._formula or Formula(self.move, self.fields, 1, accelerate)
            fluxes = [evaluate(k.flux, t=t, **at_points(k.rule.x)) for k in self.faces]
            self._formula(t, {s.u: self.states @ np.concatenate([z, *fluxes])}, c)
        return nodes.sum_ghosts(self.load @ np.nan_to_num(self.combine @ c, posinf=0, neginf=0))
