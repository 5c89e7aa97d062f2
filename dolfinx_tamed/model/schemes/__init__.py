"""The time-stepping methods. Each states its stages, stability and orders in a file of its own."""

from dolfinx_tamed.model.schemes.backward_euler import BackwardEuler
from dolfinx_tamed.model.schemes.base import Scheme
from dolfinx_tamed.model.schemes.euler import TamedEuler
from dolfinx_tamed.model.schemes.milstein import TamedMilstein
from dolfinx_tamed.model.schemes.strang import TamedStrang

METHODS = {kind.method: kind for kind in (TamedEuler, TamedMilstein, TamedStrang, BackwardEuler)}

__all__ = ["METHODS", "BackwardEuler", "Scheme", "TamedEuler", "TamedMilstein", "TamedStrang"]
