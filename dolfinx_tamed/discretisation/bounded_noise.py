"""The formulas that keep one field inside its bounds: the draw of the noise, and the repair."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.drivers import Driver
from dolfinx_tamed.discretisation.field import DiscreteField
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.draw import FAR, NEAR
from dolfinx_tamed.expressions.symbols import Tree
from dolfinx_tamed.model.bounds import Bounds, clipped
from dolfinx_tamed.model.taming import Taming

type Constants = dict[sympy.Symbol, Array]

_NO_END = 1e300


@dataclass(frozen=True)
class Keeper:
    """Noise that vanishes on a bound keeps its mean and variance. Any other is reflected.

    Attributes:
        deviation: That of ΔW at a node, or None if g does not depend on the field itself.
        is_free: 0 at the Dirichlet nodes, and 1 at the others.
        measure: Its integral.
        reflects: In the field's own symbols, whether g stays away from 0 on the nearer bound.
        tally: The array to which each step adds the share that its repair took.
    """

    bounds: Bounds
    deviation: Tree | None
    is_free: Tree
    measure: float
    reflects: Tree
    tally: sympy.Symbol

    @classmethod
    def of(
        cls, field: DiscreteField, taming: Taming, driver: Driver | None, constants: Constants
    ) -> Keeper | None:
        """Adds the arrays that it needs to `constants`."""
        if (bounds := taming.equation.bounds) is None:
            return None
        nodes, deviation, is_free = field.nodes, None, sympy.S.One
        if nodes.total_free < nodes.total:
            is_free = sympy.Symbol(f"free_{field.state}")
            constants[is_free] = np.zeros(nodes.count)
            constants[is_free][field.free] = 1
        g = taming.g
        means = {k: k for k in g.atoms(*s.REDUCTIONS)}
        on_bound = g.xreplace({s.u: _nearer(bounds)} | means)
        if driver and driver.noise and on_bound != g:
            deviation = sympy.Symbol(f"deviation{driver.number}")
            if deviation not in constants:
                constants[deviation] = np.sqrt(field.dt * driver.placed(_variance(driver, field)))
        reflects = s.less(1e-3 * s.absolute(s.or_else(g, 0)), s.absolute(s.or_else(on_bound, 0)))
        measure = field.comm.allreduce(float(field.matrices.weights[: nodes.free].sum()))
        tally = sympy.Symbol(f"tally_{field.state}")
        reflects = reflects if deviation else sympy.S.One
        return cls(bounds, deviation, is_free, measure, reflects, tally)

    def draw(self, mean: Tree, g: Tree, dW: Tree, extra: Tree, reflects: Tree) -> Tree:
        """What stands for mean + g ΔW + extra."""
        folded = clipped(mean, self.bounds) + g * dW + extra
        for farther, end in zip((s.maximum, s.minimum), self.bounds, strict=True):
            folded = farther(folded, 2 * end - folded) if math.isfinite(end) else folded
        folded = clipped(folded, self.bounds)
        if self.deviation is None:
            return folded
        spread = s.absolute(g) * self.deviation
        return s.where(reflects, folded, s.inside(mean, g * dW, spread, extra, *self._ends))

    def gaussian_share(self, mean: Tree, g: Tree, reflects: Tree) -> Tree:
        """1 where `draw` is far from a bound on which g vanishes, and 0 where it is near one."""
        if self.deviation is None:
            return sympy.S.One
        low, high = self._ends
        room, spread = s.minimum(mean - low, high - mean), s.absolute(g) * self.deviation
        share = s.or_else(clipped((room / spread - NEAR) / (FAR - NEAR), (0, 1)), 0)
        return s.maximum(share, reflects)

    def repaired(
        self, solved: Tree, before: Tree, integral: Callable[[Tree], Tree]
    ) -> tuple[Tree, Tree]:
        """Inside the bounds, with the same mass if that is possible, and the share that this took.

        The mass that clipping adds is taken from the nodes by their distance from the bounds. So a
        node on a bound stays there, and the empty land ahead of a front stays empty.
        """
        (low, high), value = self.bounds, clipped(solved, self.bounds)

        def total(tree: Tree) -> Tree:
            return integral(self.is_free * tree)

        added, span = total(value - solved), high - low
        rounding = 1e-10 * total(s.absolute(before))  # of the solve, even as the field dies out
        excess = added - s.minimum(s.maximum(added, -rounding), rounding)
        if math.isinf(span):
            room = value - (low if math.isfinite(low) else high)
        else:
            room = (value - low) * (high - value) * (1 / span)
        rooms = total(room)
        taken = s.or_else(clipped(s.quotient(excess, rooms), (-1, 1)), 0)
        if math.isinf(span):
            return clipped(value - _share(added, rooms) * room, self.bounds), taken
        share = clipped(_share(added, rooms), (-1, 1))
        # If nearly all nodes are on the bounds, those on the other one give what is left.
        left = s.where(s.less(s.absolute(share), 1), 0, added - share * rooms)
        below, value = total(value - low) - share * rooms, value - share * room
        down = _share(left, below) * (value - low)
        up = _share(left, span * self.measure - below) * (high - value)
        return clipped(value - s.where(s.less(0, left), down, up), self.bounds), taken

    @property
    def _ends(self) -> list[Tree]:
        return [sympy.Float(min(max(end, -_NO_END), _NO_END)) for end in self.bounds]


def _share(part: Tree, whole: Tree) -> Tree:
    """Not by 1/whole, which overflows for the last traces of a population."""
    return s.or_else(s.quotient(part, whole), 0)


def _nearer(bounds: Bounds) -> Tree:
    """Never a plain number, with which SymPy would work out roots and quotients by itself."""
    low, high = bounds
    if math.isinf(high - low):
        return s.minimum(s.u, low) if math.isfinite(low) else s.maximum(s.u, high)
    return s.where(s.less(s.u, (low + high) / 2), low, high)


def _variance(driver: Driver, field: DiscreteField) -> Array:
    noise, key = driver.noise, f"{field.problem.key}.bounds"
    assert noise is not None
    if noise.name != "white":
        try:
            return noise.variance()
        except InputError as error:
            raise InputError(
                f'{key} needs the variance of noise.basis = "{noise.name}" at each node, '
                f"which costs too much on {field.nodes.total} nodes. Use a coarser mesh, or "
                'basis = "kernel", or a noise with modes.'
            ) from error
    if not field.scheme.lumped:
        raise InputError(
            f"{key}, with white noise and a g that depends on u, needs scheme.assembly = "
            '"lumped", which alone leaves the nodes independent. Leave assembly out. To compare '
            "meshes on one path, use a noise with modes."
        )
    return 1 / noise.problem.matrices.weights
