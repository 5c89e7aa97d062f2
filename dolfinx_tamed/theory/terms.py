"""Each field's own part of a discretisation, whose `taming` and `noise` are one field's alone."""

from dataclasses import dataclass

import numpy as np
import sympy
from numpy.typing import NDArray

from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.drivers import Driver, drivers_of
from dolfinx_tamed.discretisation.field import DiscreteField
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.model.taming import Taming
from dolfinx_tamed.noise.base import Noise


@dataclass(frozen=True)
class FieldTerms:
    """One field's.

    Attributes:
        driver: Of the Brownian motions that it gets, which may be another field's.
    """

    name: str
    part: DiscreteField
    taming: Taming
    driver: Driver | None

    @property
    def noise(self) -> Noise | None:
        return self.driver.noise if self.driver else None

    @property
    def diffuses(self) -> bool:
        return self.part.kappa_range[1] > 0

    @property
    def has_material(self) -> bool:
        """Whether κ varies or is a tensor."""
        return self.part.problem.equation.material is not None

    @property
    def has_flux(self) -> bool:
        """Whether some face has a flux or a transfer."""
        return bool(self.part.problem.conditions.fluxes)

    @property
    def fixed(self) -> NDArray[np.integer]:
        """The places of its Dirichlet nodes in a field of a state."""
        return np.arange(self.part.nodes.count)[self.part.fixed]


def terms_of(discr: Discretisation) -> list[FieldTerms]:
    drivers = drivers_of(discr.fields, discr.noises, driven=False)
    rows = zip(discr.problem.fields, discr.fields, discr.tamings, drivers, strict=True)
    return [
        FieldTerms(name, field, taming, None if drivers[1:] and taming.g.is_zero else driver)
        for name, field, taming, driver in rows
    ]


def coefficients(discr: Discretisation) -> sympy.Tuple:
    """Every f and g, to ask what they depend on."""
    return sympy.Tuple(*(tree for taming in discr.tamings for tree in (taming.f, taming.g)))


def is_multiplicative(discr: Discretisation) -> bool:
    return any(s.fields_in(taming.g) for taming in discr.tamings)


def has_bounds(discr: Discretisation) -> bool:
    return any(field.problem.equation.bounds for field in discr.fields)


def is_surface(discr: Discretisation) -> bool:
    return len(discr.problem.geometry.axes) > discr.problem.geometry.dim
