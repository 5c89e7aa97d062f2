"""The options of a scheme, and what a scheme must tell the rest of the package."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.growth import Growth
from dolfinx_tamed.model.schemes.stages import Stage
from dolfinx_tamed.model.taming import Taming
from dolfinx_tamed.model.values import choice, positive, settle

# For a step τ: τ f_τ/u and τ s² (g_τ/u)² at large u, for each way of being far out.
type FarOut = Callable[..., tuple[Any, Any]]

TAMINGS = ["auto", "slope", "both", "drift", "none"]
ASSEMBLIES = ["nodal", "lumped", "quadrature", "spectral"]


class Default(str):
    """A word that can be told from the same one given by a user."""


NODAL = Default("nodal")


@dataclass(frozen=True)
class Scheme:
    """What the methods share. See `TamedEuler` for the arguments.

    A new scheme needs only `method` and `stages`.

    Attributes:
        is_in_the_paper: Whether the paper's theorems are about it.
        is_implicit: Whether a solve of it is not linear.
        keeps_bounds: Whether its stages add the noise through `taming.range`.
        needs_variance: Whether its stages use Σ q_m e_m² where g depends on u.
        order: Its order in dt without noise, and its weak order with a smooth additive noise.
        reaction_share: The share of τ in each step of the reaction.
        multiplicative_order: Its strong order in dt where g depends on u.
    """

    dt: float
    taming: str = "auto"
    taming_scale: float | str = 1.0
    assembly: str = NODAL
    petsc_options: Mapping[str, Any] | None = None
    stepper: str = "auto"
    accelerate: bool = field(default=True, kw_only=True)  # the class's value serves older pickles

    method: ClassVar[str]
    is_in_the_paper: ClassVar[bool] = False
    is_implicit: ClassVar[bool] = False
    keeps_bounds: ClassVar[bool] = False
    needs_variance: ClassVar[bool] = False
    order: ClassVar[float] = 1.0
    reaction_share: ClassVar[float] = 1.0
    multiplicative_order: ClassVar[float] = 0.5

    def __post_init__(self) -> None:
        scale = self.taming_scale
        automatic = isinstance(scale, str) and scale.strip().lower() == "auto"
        if not isinstance(self.petsc_options or {}, Mapping):
            raise InputError(
                f"scheme.petsc_options = {shorten(self.petsc_options)}: give names with values, "
                'such as {"ksp_rtol": 1e-10}.'
            )
        if not isinstance(self.accelerate, bool | np.bool):
            raise InputError(f"scheme.accelerate = {shorten(self.accelerate)}: give true or false.")
        assembly = choice(self.assembly, "scheme.assembly", ASSEMBLIES)
        settle(
            self,
            dt=positive(self.dt, "scheme.dt"),
            taming=choice(self.taming, "scheme.taming", TAMINGS),
            taming_scale="auto" if automatic else positive(scale, "scheme.taming_scale"),
            assembly=NODAL if isinstance(self.assembly, Default) else assembly,
            petsc_options={str(k).lstrip("-"): v for k, v in (self.petsc_options or {}).items()},
            stepper=choice(self.stepper, "scheme.stepper", ["auto", "batched", "distributed"]),
            accelerate=bool(self.accelerate),
        )
        if self.stepper == "batched" and not self.accelerate:
            raise InputError(
                'scheme.stepper = "batched" is an accelerator, and scheme.accelerate = false turns '
                'those off. Use stepper = "auto", or leave accelerate out.'
            )
        if self.spectral and self.petsc_options:
            raise InputError(
                'scheme.assembly = "spectral" solves by transforms, and has no use for '
                "scheme.petsc_options. Remove them."
            )

    @property
    def lumped(self) -> bool:
        """Whether M is diagonal."""
        return self.assembly in ("lumped", "spectral")

    @property
    def spectral(self) -> bool:
        return self.assembly == "spectral"

    def stages(self, taming: Taming, dW: Tree) -> list[Stage]:
        """One step, for the noise's increment dW."""
        raise NotImplementedError

    def settle_taming(self, kind: str, g_growth: Growth) -> str:
        """The taming to use where the paper's rule or the user gives `kind`. It may refuse."""
        return kind

    def tamed_g(self, taming: Taming) -> Tree:
        """The noise's amplitude as the stages use it."""
        return taming.g_tau(self.dt)

    def diffusion_gain(self, z: float) -> float:
        """1/R² − 1, where the solves shrink each mode with τκλ ≥ z by the factor R at least."""
        return z * (2 + z)

    def variance_kept(self, z: Any) -> Any:
        """The variance at which a mode of the heat equation with τκλ = z settles, over the true."""
        return 1 / (1 + z / 2)

    def far_gain(self, far: FarOut, tau: float) -> Any:
        """E r²/u² − 1 at large u, before diffusion. None if the scheme states no stability."""
        return None

    def square_gain(self, taming: Taming, s2: float) -> Tree | None:
        """E r² − u² before diffusion, where the noise has the variance s2. None if unknown."""
        return None
