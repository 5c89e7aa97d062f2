"""How a coefficient grows as |u| → ∞: exactly for a polynomial, else from large samples."""

import math
from fractions import Fraction

from mpi4py import MPI

import numpy as np
import sympy

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import at_points, polynomial
from dolfinx_tamed.expressions.probing import attempt, in_u_alone
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.parallel import together

# Large enough to hide lower terms, and small enough for degree 18 not to overflow.
_SIZES = (1e8, 1e12, 1e16)
_SOME_TIME = sympy.Float(0.7390851332)


class Growth:
    """The growth of a function of u, at its worst over the nodes.

    Attributes:
        degree: It grows like |u|^degree at most. Infinite if it outgrows every power.
        is_power: Whether it does grow like a power, unlike u³ log|u|.
        exact: Whether all this is known, not estimated.
    """

    def __init__(self, tree: Tree, fields: Array, comm: MPI.Comm) -> None:
        tree = in_u_alone(tree).xreplace({s.t: _SOME_TIME})
        self._tree, self._comm = tree, comm
        self._fields = fields if tree.free_symbols - {s.u} else np.zeros((4, 1))
        self._limits: dict[float, tuple[float, float]] = {}
        self._polynomial = polynomial(tree)
        self.exact = self.is_power = self._polynomial is not None or not tree.has(s.u)
        if self.exact:
            self.degree = 0.0 if self._polynomial is None else float(self._polynomial.degree())
            return
        sizes = [max(map(abs, self._range(size, 0))) for size in _SIZES]
        if not all(map(math.isfinite, sizes)):
            self.degree = math.inf
            return
        slopes = np.diff(np.log(np.maximum(sizes, 1e-300))) / np.diff(np.log(_SIZES))
        self.is_power = bool(np.ptp(slopes) < 4e-3)
        simple = float(Fraction(slopes[-1]).limit_denominator(12))
        self.degree = simple if abs(simple - slopes[-1]) < 2e-3 else round(float(slopes[-1]), 4)

    @property
    def at_most_linear(self) -> bool:
        return self.degree <= 1

    def limits(self, power: float) -> tuple[float, float]:
        """The least and the greatest limit of value · sign(u) / |u|^power as |u| → ∞."""
        if power not in self._limits:
            self._limits[power] = self._find_limits(power)
        return self._limits[power]

    def _find_limits(self, power: float) -> tuple[float, float]:
        if self.degree < power - 1e-3:
            return 0.0, 0.0
        if self._polynomial is not None:
            lead = float(self._polynomial.coef[-1])
            low, high = (lead, lead) if self.degree % 2 else (-abs(lead), abs(lead))
        else:
            # Rounding makes these the same on any number of ranks.
            low, high = (float(f"{v:.12g}") for v in self._range(_SIZES[-1], power))
        if self.degree > power + 1e-3:
            return (-math.inf if low < 0 else 0.0), (math.inf if high > 0 else 0.0)
        return low, high

    def amplitude(self, power: float) -> float:
        """The c in |value| ~ c |u|^power; 0 for slower growth and infinite for faster."""
        return max(map(abs, self.limits(power)))

    def _range(self, size: float, power: float) -> tuple[float, float]:
        # A spread of values finds the peaks of a factor such as 2 + sin(u).
        spread = size * np.linspace(1, 1.001, 3 if self._tree.free_symbols - {s.u} else 500)
        u = np.concatenate([spread, -spread])[:, None]
        extremes = np.array([math.inf, math.inf])
        with together(self._comm), np.errstate(all="ignore"):
            values = attempt(self._tree, u=u, **at_points(self._fields)) * np.sign(u)
            values = (values / abs(u) ** power)[~np.isnan(values)]
            extremes[:] = values.min(initial=math.inf), -values.max(initial=-math.inf)
        self._comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MIN)
        return float(extremes[0]), float(-extremes[1])
