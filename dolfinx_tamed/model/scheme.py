"""The time-stepping methods and their options."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.model.values import choice, positive, settle

TAMINGS = ["auto", "slope", "both", "drift", "none"]


@dataclass(frozen=True)
class Scheme:
    """What the methods share. See `TamedEuler` for the arguments."""

    dt: float
    taming: str = "auto"
    taming_scale: float | str = 1.0
    assembly: str = "nodal"
    petsc_options: Mapping[str, Any] | None = None
    stepper: str = "auto"

    method: ClassVar[str]

    def __post_init__(self) -> None:
        scale = self.taming_scale
        automatic = isinstance(scale, str) and scale.strip().lower() == "auto"
        if not isinstance(self.petsc_options or {}, Mapping):
            raise InputError(
                f"scheme.petsc_options = {shorten(self.petsc_options)}: give names with values, "
                'such as {"ksp_rtol": 1e-10}.'
            )
        settle(
            self,
            dt=positive(self.dt, "scheme.dt"),
            taming=choice(self.taming, "scheme.taming", TAMINGS),
            taming_scale="auto" if automatic else positive(scale, "scheme.taming_scale"),
            assembly=choice(self.assembly, "scheme.assembly", ["nodal", "lumped", "quadrature"]),
            petsc_options={str(k).lstrip("-"): v for k, v in (self.petsc_options or {}).items()},
            stepper=choice(self.stepper, "scheme.stepper", ["auto", "batched", "distributed"]),
        )

    @property
    def lumped(self) -> bool:
        return self.assembly == "lumped"


@dataclass(frozen=True)
class TamedEuler(Scheme):
    """Liu and Shen's tamed schemes: one linear solve a step.

    Args:
        dt: The step τ.
        taming: "slope" tames by f′, and is right in any units. The paper's "both" tames f and g,
            and its "drift" only f. "none" tames nothing. "auto" is the paper's, unless that is
            impossible or the problem's units defeat it, and then "slope".
        taming_scale: α in the paper's taming factors. 1 is the paper's; "auto" is max(1, τL²),
            which lifts the limit on the step.
        assembly: "nodal", "lumped" or "quadrature".
        petsc_options: Options for the distributed stepper's solver, with no prefix.
        stepper: "batched", "distributed", or "auto" for the faster.
    """

    method: ClassVar[str] = "tamed-euler"


@dataclass(frozen=True)
class TamedMilstein(Scheme):
    """`TamedEuler` plus ½ g g′ (ΔW² − τ Σ q_m e_m²): order 1 for g of linear growth."""

    method: ClassVar[str] = "tamed-milstein"


@dataclass(frozen=True)
class BackwardEuler(Scheme):
    """The drift-implicit scheme, by PETSc's SNES. It takes `TamedEuler`'s arguments, untamed."""

    method: ClassVar[str] = "backward-euler"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.taming not in ("auto", "none"):
            raise InputError(
                f'scheme.taming = "{self.taming}": backward-euler tames nothing. Leave taming out.'
            )


METHODS = {kind.method: kind for kind in (TamedEuler, TamedMilstein, BackwardEuler)}
