"""Milstein's correction of the tamed Euler scheme."""

from dataclasses import dataclass
from typing import Any, ClassVar

import sympy

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.growth import Growth
from dolfinx_tamed.model.schemes.base import FarOut, Scheme
from dolfinx_tamed.model.schemes.euler import euler_gain, euler_step
from dolfinx_tamed.model.schemes.stages import Solve, Stage
from dolfinx_tamed.model.taming import Taming


@dataclass(frozen=True)
class TamedMilstein(Scheme):
    """`TamedEuler` plus ½ g g′ (ΔW² − τ Σ q_m e_m²): order 1 for g of linear growth."""

    method: ClassVar[str] = "tamed-milstein"
    keeps_bounds: ClassVar[bool] = True
    needs_variance: ClassVar[bool] = True
    multiplicative_order: ClassVar[float] = 1.0

    def stages(self, taming: Taming, dW: Tree) -> list[Stage]:
        tau, term = self.dt, sympy.S.Zero
        if taming.g != 0:
            term = taming.equation.g_slope * (dW**2 - tau * s.variance) / 2 * taming.factor(tau)
        return [Solve(s.u, euler_step(taming, tau, dW, term))]

    def settle_taming(self, kind: str, g_growth: Growth) -> str:
        if kind == "both" or not g_growth.at_most_linear:
            raise InputError(
                'scheme.method = "tamed-milstein" needs g of linear growth, left untamed. '
                'Use "tamed-euler" for a superlinear g or for taming = "both". If u stays in a '
                "range, give bounds beside g."
            )
        return kind

    def far_gain(self, far: FarOut, tau: float) -> Any:
        move, noise = far(tau)
        return move * (2 + move) + noise + noise * noise / 2

    def square_gain(self, taming: Taming, s2: float) -> Tree:
        term = self.dt * s2 * taming.equation.g_slope * taming.factor(self.dt)
        return euler_gain(taming, self.dt, s2) + term**2 / 2
