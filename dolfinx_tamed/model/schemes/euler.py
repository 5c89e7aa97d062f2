"""Liu and Shen's tamed schemes (arXiv:2502.19117, section 2.3)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import sympy

from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.schemes.base import FarOut, Scheme
from dolfinx_tamed.model.schemes.stages import Solve, Stage
from dolfinx_tamed.model.taming import Taming


@dataclass(frozen=True)
class TamedEuler(Scheme):
    """Liu and Shen's tamed schemes: one linear solve a step.

    Args:
        dt: The step τ.
        taming: "slope" tames by f′, and is right in any units. The paper's "both" tames f and g,
            and its "drift" only f. "none" tames nothing. "auto" is the paper's, unless that is
            impossible, unstable or harmful to the answer, and then "slope".
        taming_scale: α in the paper's taming factors. 1 is the paper's; "auto" is max(1, τL²),
            which lifts the limit on the step.
        assembly: "nodal", "lumped", "quadrature", or on a uniform box "spectral". With
            bounds the default is "lumped".
        petsc_options: Options for the distributed stepper's solver, with no prefix.
        stepper: "batched", "distributed", or "auto" for the faster.
        accelerate: False turns off every kernel that only saves time. The path stays the same.
    """

    method: ClassVar[str] = "tamed-euler"
    is_in_the_paper: ClassVar[bool] = True
    keeps_bounds: ClassVar[bool] = True

    def stages(self, taming: Taming, dW: Tree) -> list[Stage]:
        return [Solve(s.u, euler_step(taming, self.dt, dW))]

    def far_gain(self, far: FarOut, tau: float) -> Any:
        move, noise = far(tau)
        return move * (2 + move) + noise

    def square_gain(self, taming: Taming, s2: float) -> Tree:
        return euler_gain(taming, self.dt, s2)


def euler_step(taming: Taming, tau: float, dW: Tree, extra: Tree = sympy.S.Zero) -> Tree:
    """r = Z + τ f_τ(Z) + g_τ(Z) ΔW, plus `extra`."""
    return taming.range.noisy(s.u + tau * taming.f_tau(tau), taming.g_tau(tau), dW, extra)


def euler_gain(taming: Taming, tau: float, s2: float) -> Tree:
    """E r² − Z²."""
    drift = tau * taming.f_tau(tau)
    return drift * (2 * s.u + drift) + tau * s2 * taming.g_tau(tau) ** 2
