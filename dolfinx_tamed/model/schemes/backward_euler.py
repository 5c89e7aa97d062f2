"""The drift-implicit scheme, to compare the tamed ones with."""

from dataclasses import dataclass
from typing import ClassVar

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.growth import Growth
from dolfinx_tamed.model.schemes.base import Scheme
from dolfinx_tamed.model.schemes.stages import Solve, Stage
from dolfinx_tamed.model.taming import Taming


@dataclass(frozen=True)
class BackwardEuler(Scheme):
    """The drift-implicit scheme, by PETSc's SNES. It takes `TamedEuler`'s arguments, untamed."""

    method: ClassVar[str] = "backward-euler"
    is_implicit: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.taming not in ("auto", "none"):
            raise InputError(
                f'scheme.taming = "{self.taming}": backward-euler tames nothing. Leave taming out.'
            )

    def stages(self, taming: Taming, dW: Tree) -> list[Stage]:
        r = s.u + self.dt * taming.equation.source_tree + taming.g * dW
        return [Solve(s.u, r, implicit=self.dt * taming.f.xreplace({s.t: s.t + self.dt}))]

    def settle_taming(self, kind: str, g_growth: Growth) -> str:
        return "none"
