"""What a step is made of. Every back end runs a scheme's list of these.

A formula may use u, dW, x, y, z, the step's first time t, and the targets of earlier stages. The
last stage's target is u, and no other's is. `discretisation/field_stages.py` repeats the
list for each `field` of a system.
"""

from dataclasses import dataclass

import sympy

from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.symbols import Tree


@dataclass(frozen=True, eq=False)
class AtNodes:
    """target = formula, at every node. As the last stage, it keeps the Dirichlet values."""

    target: sympy.Symbol
    formula: Tree
    field: int = 0


@dataclass(frozen=True, eq=False)
class Integrate:
    """target = the integral of formula over the domain, the same number at every node.

    Attributes:
        at_points: Whether it is a sum over the points of the quadrature, or over the nodes.
    """

    target: sympy.Symbol
    formula: Tree
    field: int = 0
    at_points: bool = False


@dataclass(frozen=True, eq=False)
class Solve:
    """(M + θτA) target = b on the free nodes, where b is M formula, or ∫ formula v dx.

    Attributes:
        time: The Dirichlet nodes take their values at t + `time` · τ.
        boundary: What they then hold: a formula in t, x, y, z, and that value as u.
        implicit: A formula in u that is added to `formula`, with the target in the place of u.
        shift: An earlier target, which is added to the Dirichlet values.
        inner: The stages that give the means in `implicit`, anew for each trial of the target.
    """

    target: sympy.Symbol
    formula: Tree
    theta: float = 1.0
    time: float = 1.0
    boundary: Tree = s.u
    implicit: Tree | None = None
    shift: sympy.Symbol | None = None
    field: int = 0
    inner: tuple[Stage, ...] = ()


type Stage = AtNodes | Integrate | Solve
