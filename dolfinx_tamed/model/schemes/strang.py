"""Strang splitting: half a step of reaction, a step of diffusion with the noise, and half again."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import sympy

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.growth import Growth
from dolfinx_tamed.model.schemes.base import FarOut, Scheme
from dolfinx_tamed.model.schemes.stages import AtNodes, Solve, Stage
from dolfinx_tamed.model.taming import PAPER, Taming

GAMMA = 1 - math.sqrt(0.5)  # makes the two solves L-stable and of order 2

_Y, _Y1, _Y2 = sympy.symbols("Y Y1 Y2")


@dataclass(frozen=True)
class TamedStrang(Scheme):
    """Order 2 without noise, and weak order 2 with a smooth additive one. Two solves a step.

    It takes `TamedEuler`'s arguments. Its taming is "slope", unless you ask for "none".
    """

    method: ClassVar[str] = "tamed-strang"
    keeps_bounds: ClassVar[bool] = True
    order: ClassVar[float] = 2.0
    reaction_share: ClassVar[float] = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.taming in PAPER:
            raise InputError(
                f'scheme.taming = "{self.taming}" would lower the order of tamed-strang to 1. '
                'Leave taming out, or use method = "tamed-euler".'
            )

    def stages(self, taming: Taming, dW: Tree) -> list[Stage]:
        tau, F = self.dt, taming.f_tau(self.dt / 2)

        def drift(u: Tree, time: float) -> Tree:
            return F.xreplace({s.u: u, s.t: s.t + time * tau if time else s.t})

        def react(u: Tree, start: float, end: float) -> Tree:
            """By Heun's method, between two times that are given as shares of the step."""
            span, first = (end - start) * tau, drift(u, start)
            return u + span / 2 * (first + drift(u + span * first, end))

        def solve(target: sympy.Symbol, formula: Tree, time: float) -> Solve:
            # Between the half steps the reaction stands at the middle of the step. So must the
            # boundary, or the order falls wherever f is not 0 on it.
            boundary = s.or_else(react(s.u, time, 0.5), s.u)
            return Solve(target, formula, GAMMA, time, boundary)

        g = self.tamed_g(taming).xreplace({s.u: _Y, s.t: s.t + tau / 2})
        Y, w = taming.range.split(_Y, g, dW)
        return [
            AtNodes(_Y, taming.range.inside(react(s.u, 0, 0.5))),
            solve(_Y1, Y + GAMMA * w, GAMMA),
            solve(_Y2, Y + (1 - GAMMA) / GAMMA * (_Y1 - Y) + GAMMA * w, 1),
            AtNodes(s.u, taming.range.inside(react(_Y2, 0.5, 1))),
        ]

    def settle_taming(self, kind: str, g_growth: Growth) -> str:
        return kind if kind == "none" else "slope"

    def tamed_g(self, taming: Taming) -> Tree:
        return taming.g if taming.g_growth.at_most_linear else taming.g_tau(self.dt)

    def far_gain(self, far: FarOut, tau: float) -> Any:
        move, noise = far(tau / 2)[0], far(tau, linear_g_is_tamed=False)[1]
        return (1 + move + move * move / 2) ** 4 * (1 + noise) - 1

    def variance_kept(self, z: Any) -> Any:
        return 1 / (1 + (GAMMA * z) ** 2 / (2 + 2 * GAMMA**2 * z))

    def diffusion_gain(self, z: float) -> float:
        """The solves shrink the noise by this factor, and the state by it or by (√2 − 1)/2."""
        return min((1 + GAMMA * z) ** 2 / (1 + GAMMA**2 * z), 2 / (math.sqrt(2) - 1)) ** 2 - 1
